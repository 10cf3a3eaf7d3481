"""What proves that linear rows cannot hold, and that nothing stops a direction.

A proof is exact for a matrix whose entries differ from the user's by `CANCELLED` of their own size.
That does not depend on units, and a program whose solution is merely huge has none.
"""

import opdsl as od
from opdsl import Vector
from opdsl.solvers.interfaces.kkt import KktSide, Limit
from opdsl.solvers.interfaces.program_units import Magnitudes

CANCELLED = 1e-10
_ROUNDING = 1e-14
# Rows that contradict each other by less could still pass as `optimal`: a share of their bounds,
# and where those are large, an amount in the user's units and a smaller share.
_SHARE, _AMOUNT, _SMALLER_SHARE, _DUST = 3e-9, 1e-6, 1e-12, 1e-13


def refutes(variables: KktSide, rows: KktSide, terms: Limit, by_a_hair: bool = False) -> bool:
    """Farkas: under the rows' bounds y'A x must exceed what the variables' bounds let it reach.

    The duals are y and z = -A'y, and `terms` are the sizes of those of z. The rows may be tangents
    at the values. Unless `by_a_hair`, the contradiction must be more than tolerances forgive.
    """
    y, z = rows.duals, variables.duals
    limits, ends = _pressed(rows), _pressed(variables)
    with od.fuse():
        strays = od.any(od.isinf(ends) & (abs(z) > CANCELLED * terms))
        ends = od.where(od.isinf(ends), variables.values, ends)
        margin = od.dot(y, limits - rows.values) + od.dot(z, ends - variables.values)
        size, weight = od.dot(abs(y), abs(limits)) + od.dot(abs(z), abs(ends)), od.norm(y, 1)
        blur = od.sum(od.where(od.isinf(terms + z), 0.0, terms * abs(ends)))
    forgiven = min(_SHARE * size, _AMOUNT * weight + _SMALLER_SHARE * size)
    rounding = _ROUNDING * (size + blur / 10) + _DUST * weight
    return not strays and bool(margin > rounding + (0.0 if by_a_hair else forgiven))


def open_direction(
    d: Vector, bounds: tuple[Limit, Limit], row_bounds: tuple[Limit, Limit], program: Magnitudes
) -> Vector | None:
    """The entries of d that no bound stops, unless a row stops them."""
    d = od.where(od.isinf(od.where(d < 0, *bounds)), d, 0.0).copy()
    image, terms = program.jacobian_product(d), program.row_sizes(abs(d))
    is_limited = od.isfinite(od.where(image < 0, *row_bounds))
    return None if od.any(is_limited & (abs(image) > CANCELLED * terms)) else d


def _pressed(side: KktSide) -> Vector:
    """The bound that each dual belongs to."""
    bounds = od.where(side.duals > 0, side.lower, side.upper)
    return od.where(side.duals == 0, side.values, bounds).copy()  # type: ignore[no-any-return]
