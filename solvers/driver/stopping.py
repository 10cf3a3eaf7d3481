"""Stopping rules, for `stop=`. A rule takes the state and returns a reason to stop, or None.

A run that a rule ends is `stopped`, unless its point passes the problem's own test.
"""

from collections.abc import Callable

import opdsl as od
from opdsl import Vector
from opdsl.solvers.interfaces.options import NOT_NEGATIVE
from opdsl.solvers.interfaces.state import State

Rule = Callable[[State], object]


def objective_below(target: float) -> Rule:
    """Stop once the objective is at most `target`."""
    return lambda state: state.objective <= target and f"the objective reached {target:g}"


def step_below(length: float) -> Rule:
    """Stop once an iteration moves the method's x by at most `length`, in the 2-norm."""
    NOT_NEGATIVE.check("the length of a step", length)
    last: Vector | None = None

    def rule(state: State) -> object:
        nonlocal last
        before, last = last, state.x.copy()
        is_short = state.iteration > 0 and before is not None and od.norm(last - before) <= length
        return is_short and f"the step fell to {length:g}"

    return rule
