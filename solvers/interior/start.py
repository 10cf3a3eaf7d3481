"""Mehrotra's starting point, for any bounds."""

import math

import opdsl as od
from opdsl.internal import kept
from opdsl.solvers.interior.standard_form import Iterate

_LEAST_PUSH = 0.01  # of a typical entry


def starting_point(near: Iterate, start_scale: float = 1.0) -> Iterate:
    """The nearest x with A x = b and the least-squares duals there, pushed inside the bounds."""
    form, sides, zero = near.form, near.form.sides, od.zeros_like(near.x)
    w = form.weights
    form.factorise(near.model._replace(Q=None), zero + w, 1e-8, 1e-10)
    x = kept(near.x + 1.0 * form.solve(zero, near.xi_p)[0])
    g = kept(form.model(x, near.y).g)
    minus_z, y = form.solve(g, od.zeros_like(near.y))  # z in units of the weights
    if not sides:
        return Iterate(form, x, y, [], [])

    t = [kept(side.only(side.sign * (x - side.bound))) for side in sides]
    z = [kept(side.only(-side.sign * minus_z)) for side in sides]
    if len(sides) == 2:  # of two bounds, one has the right sign
        z = [kept(od.where(sides[0].present & sides[1].present & (v < 0), 0.0, v)) for v in z]
    typical_x, typical_g = (od.norm(v) / math.sqrt(len(v)) or 1.0 for v in (x, g / w))
    push_t = max(-1.5 * min(map(od.min, t)), _LEAST_PUSH * typical_x)
    push_z = max(-1.5 * min(map(od.min, z)), _LEAST_PUSH * typical_g)

    sum_t, sum_z = (sum(od.sum(w * v) for v in both) for both in (t, z))
    gap = sum(od.dot(w * u, v) for u, v in zip(t, z, strict=True))
    gap += push_t * sum_z + push_z * sum_t + push_t * push_z * form.pairs
    sum_t, sum_z = sum_t + push_t * form.pairs, sum_z + push_z * form.pairs
    push_t, push_z = (
        start_scale * (push_t + gap / sum_z / 2),
        start_scale * (push_z + gap / sum_t / 2),
    )
    t = [od.where(side.present, v + push_t, 1.0) for side, v in zip(sides, t, strict=True)]
    z = [side.only(w * (v + push_z)) for side, v in zip(sides, z, strict=True)]
    return Iterate(form, x, y, [*map(kept, t)], [*map(kept, z)])
