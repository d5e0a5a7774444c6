"""The master equations: each is a linear generator with its jumps, behind one interface."""
