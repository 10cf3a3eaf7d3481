"""The command line, plots, and adapters to other libraries."""

__all__: list[str] = []
