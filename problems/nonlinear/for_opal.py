"""A nonlinear program as OPAL sees it."""

from typing import TYPE_CHECKING

from opdsl.internal import InputError
from opdsl.problems.nonlinear.explicit import ExplicitForm
from opdsl.solvers.interfaces.constrained import Constrained
from opdsl.solvers.interfaces.problem import Settings

if TYPE_CHECKING:
    from opdsl.problems.nonlinear.problem import NonlinearProgram


def constrained_form(program: "NonlinearProgram", settings: Settings) -> Constrained:
    if fault := program.crossed_bounds():
        raise InputError(fault)
    return ExplicitForm(program.model, program.comm, settings, aims_absolute=True)
