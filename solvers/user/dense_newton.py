"""Newton's equations for a few variables, with the matrices found from products."""

from typing import Any

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.solvers.interfaces.constrained import Operator

_LARGEST = 32, 2000  # variables and rows


def is_small(variables: int, rows: int) -> bool:
    """Whether a product for each variable costs about what conjugate gradients would take."""
    return variables <= _LARGEST[0] and rows <= _LARGEST[1]


def matrix_of(product: Operator, x: Vector) -> Any:
    """On every rank, with 0 for an entry that is not finite."""
    units = (od.vector(unit, layout=x.layout) for unit in np.eye(len(x)))
    return np.nan_to_num([product(unit).gather() for unit in units], posinf=0, neginf=0).T


def face_inverse(
    H: Any, J: Any, rho: Vector, shift: Vector, free: Vector | None
) -> Operator | None:
    """Of H + J' diag(rho) J + diag(shift) on a face; None unless that is positive definite."""
    chosen = np.ones(len(H), bool) if free is None else free.gather()
    with np.errstate(all="ignore"):
        whole = (
            (H + H.T) / 2 + np.einsum("ij,i,ik->jk", J, rho.gather(), J) + np.diag(shift.gather())
        )
        try:
            root = np.linalg.inv(np.linalg.cholesky(whole[np.ix_(chosen, chosen)]))
        except np.linalg.LinAlgError:
            return None

    def solve(r: Vector) -> Vector:
        z = np.zeros(len(chosen))
        with np.errstate(all="ignore"):
            z[chosen] = root.T @ (root @ r.gather()[chosen])
        return od.vector(z, layout=r.layout)

    return solve
