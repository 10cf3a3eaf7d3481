"""Saving a run, and going on from it. docs/checkpoints.md has the format."""
