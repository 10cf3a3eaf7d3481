"""The methods that take a program from each rank's share of it."""

from opdsl.problems.standard.form import StandardProgram
from opdsl.problems.standard.share import UsersShare
from opdsl.solvers.constrained import Constrained
from opdsl.solvers.interior.standard import Standard
from opdsl.solvers.protocols import Form, Method


def fits_a_share(method: Method) -> bool:
    return method.needs in (Standard, Constrained)


def posed(share: UsersShare, method: Method) -> Form:
    from opdsl.problems.standard.products import SpreadProgram

    return StandardProgram(share) if method.needs is Standard else SpreadProgram(share)
