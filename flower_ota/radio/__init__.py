"""The linear model of the air, the privacy formula, the gate, the transmitters and the receiver."""
