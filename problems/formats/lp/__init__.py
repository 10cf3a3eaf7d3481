"""The LP format: a program written as formulas."""
