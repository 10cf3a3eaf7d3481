"""From expressions to loops."""
