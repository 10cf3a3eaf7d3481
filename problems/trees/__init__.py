"""Multistage stochastic programs."""
