"""The methods that take a program from each rank's share of it."""

from opdsl.internal import InputError
from opdsl.problems.standard.form import StandardProgram
from opdsl.problems.standard.share import UsersShare
from opdsl.solvers.constrained import Constrained
from opdsl.solvers.interior.standard import Standard
from opdsl.solvers.protocols import Form, Method, Settings


def fits_a_share(method: Method) -> bool:
    return method.needs in (Standard, Constrained)


def posed(share: UsersShare, method: Method, settings: Settings) -> Form:
    from opdsl.problems.standard.products import SpreadProgram

    if settings.reproducible and not share.rows.nesting.is_single:
        raise InputError(
            "reproducible=True is not possible here: the sums over a tree's nodes follow the "
            "ranks. Solve the assembled program instead"
        )
    return StandardProgram(share) if method.needs is Standard else SpreadProgram(share)
