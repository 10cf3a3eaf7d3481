"""Counters, generated code and profiles."""
