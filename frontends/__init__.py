"""The command line, plots, and adapters to other libraries."""

import importlib
from types import ModuleType

__all__ = ["cvxpy", "scipy", "sklearn"]


def __getattr__(name: str) -> ModuleType:
    """An adapter imports its library, so it is itself imported only when used."""
    if name in __all__:
        return importlib.import_module(f"{__name__}.{name}")
    raise AttributeError(f"opdsl.frontends has no {name!r}")
