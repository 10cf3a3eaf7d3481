"""AMPL's .nl and .sol."""
