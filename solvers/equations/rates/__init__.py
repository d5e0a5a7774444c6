"""The rate equation of a circuit's molecules and islands, between set voltages."""
