"""Quantum jumps: trajectories that keep the coherences of molecules."""
