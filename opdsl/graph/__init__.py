"""Pending work, and when it runs."""
