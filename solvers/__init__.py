"""Optimisation methods, written in the language, and the driver that runs them."""

from opdsl.solvers.api import minimize, solve
from opdsl.solvers.driver.stopping import objective_below, step_below
from opdsl.solvers.interfaces.result import Halt, Result, Status
from opdsl.solvers.interfaces.state import State
from opdsl.solvers.linear.linear_solve import pcg
from opdsl.solvers.searches.approximate_wolfe import ApproximateWolfe
from opdsl.solvers.searches.armijo import Armijo
from opdsl.solvers.user.constrained_functions import Constraint
from opdsl.solvers.user.penalties import L1, Ball, GroupNorm, Simplex

__all__ = [
    "L1",
    "ApproximateWolfe",
    "Armijo",
    "Ball",
    "Constraint",
    "GroupNorm",
    "Halt",
    "Result",
    "Simplex",
    "State",
    "Status",
    "minimize",
    "objective_below",
    "pcg",
    "solve",
    "step_below",
]
