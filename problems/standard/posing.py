"""Which methods take a program that is spread over a tree."""

from opdsl.problems.standard.form import StandardProgram
from opdsl.problems.standard.share import UsersShare
from opdsl.solvers.interior.standard import Standard
from opdsl.solvers.protocols import Form, Method, Settings


def fits_a_share(method: Method) -> bool:
    return method.needs is Standard


def posed(share: UsersShare, method: Method, settings: Settings) -> Form:
    return StandardProgram(share)
