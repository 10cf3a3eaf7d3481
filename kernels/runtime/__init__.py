"""Calling machine code, on threads; what the machine has."""
