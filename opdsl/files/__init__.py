"""Safe and parallel access to files."""
