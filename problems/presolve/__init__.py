"""Making a program smaller and better scaled, and undoing that."""
