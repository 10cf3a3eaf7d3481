"""The methods that take a program from each rank's share of it."""

import math
from dataclasses import replace

from opdsl.problems.presolve.share import UsersShare
from opdsl.problems.standard.for_interior import StandardProgram
from opdsl.problems.standard.presolved import PresolvedProgram
from opdsl.solvers.interfaces.constrained import Constrained
from opdsl.solvers.interfaces.formulation import Form
from opdsl.solvers.interfaces.problem import Method, Settings
from opdsl.solvers.interior.standard_form import Standard


def fits_a_share(method: Method) -> bool:
    return method.needs in (Standard, Constrained)


def posed(share: UsersShare, method: Method, settings: Settings) -> Form:
    share = replace(share, norm=settings.norm or math.inf)
    if method.needs is Standard:
        return StandardProgram(share)
    return PresolvedProgram(share, settings.options.get("preconditioner", "auto"))
