"""Krylov methods and preconditioners."""
