"""What the adapters to other libraries share."""

from typing import Any

from opdsl import solvers
from opdsl.solvers.interfaces import signals
from opdsl.solvers.interfaces.problem import Problem


def solve_or_raise(problem: Problem, **options: Any) -> solvers.Result:
    """Ctrl-C raises, as those libraries expect: their searches would go on to the next solve."""
    with signals.noting(False) as noted:
        result = solvers.solve(problem, **options)
        if noted.is_heeded:
            raise KeyboardInterrupt
    return result
