"""The planners: power policies, beams, the choice of devices and schemes. None is trusted."""
