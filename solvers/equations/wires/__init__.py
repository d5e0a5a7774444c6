"""The rate equation with free wires, whose charges lie on a grid."""
