"""The channel between the devices and the receivers: fading, path loss, traces and surfaces."""
