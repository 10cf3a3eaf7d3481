"""Optimisation methods, written in the language, and the driver that runs them."""

from opdsl.solvers.api import minimize, solve
from opdsl.solvers.approximate_wolfe import ApproximateWolfe
from opdsl.solvers.constraints import Constraint
from opdsl.solvers.line_search import Armijo
from opdsl.solvers.pcg import pcg
from opdsl.solvers.result import Halt, Result, Status
from opdsl.solvers.state import State
from opdsl.solvers.stopping import objective_below, step_below

__all__ = [
    "ApproximateWolfe",
    "Armijo",
    "Constraint",
    "Halt",
    "Result",
    "State",
    "Status",
    "minimize",
    "objective_below",
    "pcg",
    "solve",
    "step_below",
]
