"""Generated models."""

from opdsl.problems.generators.random_lasso import random_dense, random_sparse

__all__ = ["random_dense", "random_sparse"]
