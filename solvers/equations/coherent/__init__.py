"""Lindblad's and Redfield's equations, which keep the coherences of molecules."""
