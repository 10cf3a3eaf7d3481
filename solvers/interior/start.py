"""Mehrotra's starting point, for any bounds."""

import math

import opdsl as od
from opdsl.solvers.interior.standard_form import Iterate

_LEAST_PUSH = 0.01  # of a typical entry
_WARMTH = 0.05  # mu beside a typical product, for each share by which a warm start misses


def starting_point(near: Iterate, start_scale: float = 1.0) -> Iterate:
    """The nearest x with A x = b and the least-squares duals there, pushed inside the bounds."""
    form, sides, zero = near.form, near.form.sides, od.zeros_like(near.x)
    w = form.weights
    form.factorise(near.model._replace(Q=None), zero + w, 1e-8, 1e-10)
    x = (near.x + 1.0 * form.solve(zero, near.xi_p)[0]).copy()
    g = form.model(x, near.y).g.copy()
    minus_z, y = form.solve(g, od.zeros_like(near.y))  # z in units of the weights
    if not sides:
        return Iterate(form, x, y, [], [])

    t = [side.only(side.sign * (x - side.bound)).copy() for side in sides]
    z = [side.only(-side.sign * minus_z).copy() for side in sides]
    if len(sides) == 2:  # of two bounds, one has the right sign
        z = [od.where(sides[0].present & sides[1].present & (v < 0), 0.0, v).copy() for v in z]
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
    return Iterate(form, x, y, [*map(od.Vector.copy, t)], [*map(od.copy, z)])


def warm_point(given: Iterate) -> Iterate:
    """An earlier solution lies on its bounds, where no step can be long. Each pair (t, z) moves to
    t z = mu, and keeps its difference. The more the point misses by, the larger mu is."""
    form, root = given.form, math.sqrt(len(given.x))
    primal, dual = (given.primal_size or root) / root, (given.dual_size or root) / root
    with od.fuse():
        rows, costs = od.norm(given.xi_p, math.inf), od.norm(given.xi_d, math.inf)
    error = max(rows / primal, costs / dual, given.gap / form.pairs / (primal * dual))
    mu = max(_WARMTH * min(error, 1.0) * primal * dual, 100 * form.least_gap(given) / form.pairs)
    t, z, ratio = [], [], primal / dual
    for side, own_t, own_z in zip(form.sides, given.t, given.z, strict=True):
        half, product = (own_t - ratio * own_z) / 2, ratio * mu * form.weights
        larger = (abs(half) + od.sqrt(half * half + product)).copy()
        t.append(od.where(side.present, od.where(half > 0, larger, product / larger), 1.0).copy())
        z.append(side.only(mu * form.weights / t[-1]))
    return Iterate(form, given.x, given.y, t, z)
