"""Nonlinear programs that are given as a graph of operations."""
