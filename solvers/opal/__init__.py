"""OPAL, the augmented Lagrangian method (OPOS 4)."""
