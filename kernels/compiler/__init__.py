"""From a Python function to machine code. Only this folder imports Numba."""
