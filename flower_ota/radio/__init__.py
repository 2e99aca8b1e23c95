"""The radio: fading, traces, transmitters, the air and the receiver."""
