"""Reductions of a linear or quadratic program that add no entry (Andersen and Andersen 1995)."""
