"""Checks of whether the approximations behind the rates hold for a circuit."""
