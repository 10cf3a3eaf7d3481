"""NumPy's functions that are short compositions of the language's. So they are fused, distributed
and differentiable as their parts are. One that gives NotImplemented leaves the call to NumPy."""

from opdsl.composed import calculus, contractions, diagonals, places, shapes, statistics

__all__ = ["calculus", "contractions", "diagonals", "places", "shapes", "statistics"]
