"""Proofs that a program has no feasible point, or no lowest one, checked on the user's data.

A proof is exact for a program whose entries differ from the user's by `_PERTURBATION` of their own
size. That does not depend on units, and a program whose solution is merely huge has none.
"""

from dataclasses import replace

import numpy as np

import opdsl as od
from opdsl.kernels.buffer import Array
from opdsl.problems.presolve.share import Names, UsersShare
from opdsl.solvers.interfaces.result import Halt, Status

_PERTURBATION = 1e-10
_MARGIN = 1e-9  # of the terms that make it up; less could be the rounding of the data
_NAMED = 4


def infeasibility(share: UsersShare, y: Array, exactly: bool = True) -> Halt | None:
    """Farkas: y'A x must exceed what the bounds on x let it reach. Unless `exactly`, the caller
    has made sure that variables without a bound can add nothing."""
    rows, columns = share.rows, share.columns
    limits = np.where(y > 0, share.row_lower, share.row_upper)
    y = np.where(np.isfinite(limits), y, 0.0)
    w, terms = share.A.column_sums(y), share.magnitudes.column_sums(abs(y))
    ends = np.where(w > 0, share.upper, share.lower)
    strays = np.isinf(ends) & (abs(w) > _PERTURBATION * terms)
    if exactly and rows.nesting.anywhere(strays.any()):
        return None
    limits, ends = (np.where(np.isfinite(v), v, 0.0) for v in (limits, ends))
    margin = rows.dot(y, limits) - columns.dot(w, ends)
    noise = rows.dot(abs(y), 1 + abs(limits)) + columns.dot(abs(w) + 1e-4 * terms, abs(ends))
    if not margin > _MARGIN * noise:
        return None
    proof = rows.in_order(y, share.row_places, share.shape[0])
    proof /= od.norm(proof, np.inf)
    named = _largest(proof, share.row_names, "row")
    return Halt(Status.INFEASIBLE, f"no point meets the bounds together with {named}", proof)


def unboundedness(share: UsersShare, d: Array) -> Halt | None:
    """A direction that no bound or row stops, in which Q does not curve and c falls."""
    rows, columns, Q = share.rows, share.columns, share.Q
    d = np.where(np.isinf(np.where(d > 0, share.upper, share.lower)), d, 0.0)
    image, terms = share.A.row_sums(d), share.magnitudes.row_sums(abs(d))
    is_stopped = np.isfinite(np.where(image > 0, share.row_upper, share.row_lower))
    fails = (is_stopped & (abs(image) > _PERTURBATION * terms)).any()
    if Q is not None:
        terms = Q.with_values(abs(Q.held.data)).row_sums(abs(d))
        fails |= (abs(Q.row_sums(d)) > 1e-2 * _PERTURBATION * terms).any()
    fall = -columns.dot(share.c, d)
    if rows.nesting.anywhere(fails) or not fall > _MARGIN * columns.dot(abs(share.c), abs(d)):
        return None
    proof = columns.in_order(d, share.column_places, share.shape[1])
    proof /= od.norm(proof, np.inf)
    named = _largest(proof, share.column_names, "variable")
    return Halt(Status.UNBOUNDED, f"the objective improves without end by moving {named}", proof)


def recession(share: UsersShare) -> UsersShare:
    """The program of the best direction, with no entry above 1, that no bound or row stops."""
    Q = share.Q
    if Q is not None:  # nothing may be gained where Q curves
        curvature = od.norm(Q.diagonal, np.inf) or 1.0
        steepness = od.norm(share.columns.vector(share.c), np.inf) or 1.0
        Q = Q.with_values(Q.held.data * (1e8 * steepness / curvature))
    return replace(
        share,
        Q=Q,
        constant=0.0,
        row_lower=np.where(np.isinf(share.row_lower), share.row_lower, 0.0),
        row_upper=np.where(np.isinf(share.row_upper), share.row_upper, 0.0),
        lower=np.where(np.isinf(share.lower), -1.0, 0.0),
        upper=np.where(np.isinf(share.upper), 1.0, 0.0),
    )


def _largest(proof: od.Vector, names_of: Names, kind: str) -> str:
    """The entries that weigh most, in words."""
    own, places = abs(proof.local), proof.layout.indices()
    best = [(-own[k], int(places[k])) for k in np.argsort(-own, kind="stable")[:_NAMED] if own[k]]
    best = proof.layout.comm.combine(best, lambda one, other: sorted(one + other)[:_NAMED])
    count, names = int(od.norm(proof, 0)), names_of()
    listed = ", ".join(str(names[i] if names else i) for _, i in best)
    more = f" and {count - len(best)} more" if count > len(best) else ""
    return f"{kind}{'s' * (count > 1)} {listed}{more}"
