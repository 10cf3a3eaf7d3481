"""SMPS, for stochastic programs."""
