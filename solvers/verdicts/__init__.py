"""What is examined before a run on a smooth function is called optimal, or stalled."""
