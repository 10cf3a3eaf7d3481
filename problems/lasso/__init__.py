"""LASSO and its relatives: the problem, and the forms in which the methods see it."""

from opdsl.problems.lasso.problem import Lasso

__all__ = ["Lasso"]
