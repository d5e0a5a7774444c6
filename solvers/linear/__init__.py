"""Linear algebra that knows no circuit: elimination, multigrid and exponentials."""
