"""The page behind `solvers.explore`. Its widgets are in `page`, `tabs`, `controls` and `panels`."""
