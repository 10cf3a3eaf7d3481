"""Faces of a symmetric matrix, and the preconditioners that are built for them."""
