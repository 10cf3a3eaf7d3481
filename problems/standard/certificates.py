"""Proofs that a program has no feasible point, or no lowest one, checked on the user's data."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

import opdsl as od
from opdsl.kernels.buffer import Array
from opdsl.problems.presolve.share import Names, PrimalDual, UsersShare
from opdsl.solvers.interfaces.certificates import CANCELLED, open_direction, refutes
from opdsl.solvers.interfaces.result import Halt, Status

_MARGIN = 1e-9  # of the terms that make up a slope; less could be the rounding of the data
_NAMED = 4


def infeasibility(
    share: UsersShare, y: Array, exactly: bool = True, by_a_hair: bool = False
) -> Halt | None:
    """Unless `exactly`, the caller has made sure that variables without a bound can add nothing."""
    rows, (x, h, _) = share.rows, share.origin()
    y = np.where(np.isfinite(np.where(y > 0, share.row_lower, share.row_upper)), y, 0.0)
    sides = share.sides(PrimalDual(x, y, -share.A.column_sums(y)), h)
    terms = share.column_sizes(abs(sides[1].duals)) if exactly else np.inf
    if not refutes(*sides, terms, by_a_hair):
        return None
    proof = rows.in_order(y, share.row_places, share.shape[0])
    proof /= od.norm(proof, np.inf)
    named = _largest(proof, share.row_names, "row")
    return Halt(Status.INFEASIBLE, f"no point meets the bounds together with {named}", proof)


def unboundedness(share: UsersShare, d: Array) -> Halt | None:
    """A direction that no bound or row stops, in which Q does not curve and c falls."""
    columns, row = share.columns, share.rows.vector
    bounds = columns.vector(share.lower), columns.vector(share.upper)
    row_bounds = row(share.row_lower), row(share.row_upper)
    if (ray := open_direction(columns.vector(d), bounds, row_bounds, share)) is None:
        return None
    if share.Q and od.any(abs(share.Q @ ray) > 1e-2 * CANCELLED * share.curvature_sizes(abs(ray))):
        return None
    d = columns.local(ray)
    if not -columns.dot(share.c, d) > _MARGIN * columns.dot(abs(share.c), abs(d)):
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


def cleaned(v: od.Vector) -> Iterator[od.Vector]:
    """A proof is zero where an iterate that tends to it is only small."""
    largest = od.norm(v, np.inf)
    if 0 < largest < np.inf:
        for share in 1e-6, 1e-9, 1e-12, 1e-15:
            yield od.where(abs(v) > share * largest, v / largest, 0.0)
