"""The methods that take a program from each rank's share of it."""

import math
from dataclasses import replace

from opdsl.problems.presolve.share import UsersShare
from opdsl.problems.standard.for_interior import StandardProgram
from opdsl.problems.standard.presolved import PresolvedProgram
from opdsl.solvers.interfaces.constrained import Constrained
from opdsl.solvers.interfaces.formulation import Formulation
from opdsl.solvers.interfaces.problem import Method, Settings
from opdsl.solvers.interior.standard_form import StandardForm


def fits_a_share(method: Method) -> bool:
    return method.needs in (StandardForm, Constrained)


def posed(share: UsersShare, method: Method, settings: Settings) -> Formulation:
    share = replace(share, norm=settings.norm or math.inf)
    if method.needs is StandardForm:
        return StandardProgram(share)
    return PresolvedProgram(share, settings.options.get("preconditioner", "auto"))
