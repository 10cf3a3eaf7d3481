"""What the adapters to other libraries share."""

import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from opdsl import solvers
from opdsl.mpi.comm import Communicator
from opdsl.solvers.interfaces import signals
from opdsl.solvers.interfaces.options import takes
from opdsl.solvers.interfaces.problem import Problem
from opdsl.solvers.registry import METHODS

ALONE = Communicator()  # under MPI too, another library's call belongs to the process that makes it


def solve_or_raise(problem: Problem, **options: Any) -> solvers.Result:
    """Ctrl-C raises, as those libraries expect: their searches would go on to the next solve."""
    with signals.noting(False) as noted:
        result = solvers.solve(problem, **options)
        if noted.is_heeded:
            raise KeyboardInterrupt
    return result


def known_options(
    method: str, options: Mapping[str, Any], names: Mapping[str, str], stacklevel: int
) -> dict[str, Any]:
    """With SciPy's `names` turned into ours. As in SciPy, unknown ones only draw a warning."""
    from scipy.optimize import OptimizeWarning

    own = {name: value for name, value in options.items() if name not in names}
    own |= {ours: options[name] for name, ours in names.items() if options.get(name) is not None}
    common = inspect.signature(solvers.solve).parameters.keys() - {"problem", "method", "options"}
    if method in METHODS:  # or else `solve` refuses it
        unknown = [k for k in own if k not in common and not takes(METHODS[method].iterate, k)]
        if unknown:
            message = f"Unknown solver options: {', '.join(unknown)}"
            warnings.warn(message, OptimizeWarning, stacklevel)
            return {name: value for name, value in own.items() if name not in unknown}
    return own


def admits_nothing(program: Mapping[str, Any]) -> bool:
    """Of a `QuadraticProgram`'s keywords: bounds that it refuses, and others call infeasible."""
    pairs = ((program.get(f"{of}lower", 0), program.get(f"{of}upper", 0)) for of in ("", "row_"))
    return any(np.any((low > high) | (low == np.inf) | (high == -np.inf)) for low, high in pairs)
