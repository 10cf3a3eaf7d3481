"""Quadratic programs."""

from opdsl.problems.quadratic.generator import random_quadratic
from opdsl.problems.quadratic.problem import QuadraticProgram

__all__ = ["QuadraticProgram", "random_quadratic"]
