"""Distributed matrices."""

from opdsl.matrices.matrix import Matrix

__all__ = ["Matrix"]
