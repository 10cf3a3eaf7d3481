"""Data sets and matrices."""
