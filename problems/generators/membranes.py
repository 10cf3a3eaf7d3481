"""Two variational problems on a rectangle, by linear finite elements. Each rank builds its rows.

The variables are the values at nx by ny interior points, the first coordinate running fastest.
"""

import math
from typing import Any

import numpy as np

import opdsl as od
from opdsl.distribution.pieces import default_edges
from opdsl.internal import InputError
from opdsl.kernels.buffer import Array
from opdsl.kernels.products.sparse import SparseBlock, index_type, offsets_of
from opdsl.matrices.symmetric import Symmetric
from opdsl.mpi.comm import Communicator, communicator
from opdsl.problems.formats.common.limits import require_memory
from opdsl.problems.quadratic.problem import QuadraticProgram
from opdsl.solvers.interfaces.options import FINITE_NOT_NEGATIVE, POSITIVE, Count, check_annotation

_BYTES_A_POINT = 250  # while the rows are built


def journal_bearing(
    nx: int, ny: int, eccentricity: float, b: float = 10.0, *, comm: Any = None
) -> QuadraticProgram:
    """The pressure v >= 0 in the film of a journal bearing, on (0, 2 pi) x (0, 2b). Collective.

    It minimises the integral of (1 + e cos s)^3 |grad v|^2 / 2 - e sin(s) v, with v = 0 on the
    boundary; e is the eccentricity, and s the first coordinate.
    """
    FINITE_NOT_NEGATIVE.check("eccentricity", eccentricity)
    if eccentricity >= 1:
        raise InputError(f"eccentricity must be below 1, not {eccentricity}")
    POSITIVE.check("b", b)
    grid = _Grid(nx, ny, communicator(comm), (float(eccentricity), float(b)))
    hx, hy = 2 * math.pi / (nx + 1), 2 * b / (ny + 1)
    angle = hx * np.arange(nx + 2)
    w = (1 + eccentricity * np.cos(angle)) ** 3
    along, across = (w[:-1] + w[1:]) / 2, (w[:-2] + 4 * w[1:-1] + w[2:]) / 6
    Q = grid.stiffness(hy / hx * along, hx / hy * across)
    c = (-hx * hy * eccentricity * np.sin(angle[1:-1]))[grid.i]
    return QuadraticProgram(od.from_local(c, layout=Q.layout), Q=Q, lower=0.0)


def obstacle(nx: int, ny: int, force: float = 1.0, *, comm: Any = None) -> QuadraticProgram:
    """A membrane v on the unit square, between two obstacles that both touch it. Collective.

    It minimises the integral of |grad v|^2 / 2 - force v, with v = 0 on the boundary and
    h^3 <= v <= h^2 + 0.02, where h(s, t) = sin(9.2 s) sin(9.3 t).
    """
    FINITE_NOT_NEGATIVE.check("force", force)
    grid = _Grid(nx, ny, communicator(comm), (float(force),))
    hx, hy = 1 / (nx + 1), 1 / (ny + 1)
    Q = grid.stiffness(np.full(nx + 1, hy / hx), np.full(nx, hx / hy))
    s, t = hx * np.arange(1, nx + 1), hy * np.arange(1, ny + 1)
    h = od.from_local(np.sin(9.2 * s)[grid.i] * np.sin(9.3 * t)[grid.j], layout=Q.layout)
    c = od.full_like(h, -hx * hy * force)
    return QuadraticProgram(c, Q=Q, lower=h * h * h, upper=h * h + 0.02)


class _Grid:
    """This rank's points have the places `i` and `j` along the two axes."""

    def __init__(self, nx: int, ny: int, comm: Communicator, model: tuple[float, ...]) -> None:
        check_annotation("nx", nx, Count)
        check_annotation("ny", ny, Count)
        self.nx, self.ny, self.comm = int(nx), int(ny), comm
        if dissent := comm.dissent((self.nx, self.ny, *model)):
            raise InputError(f"the ranks ask for different problems: {sorted(dissent[::2])}")
        with comm.together():
            require_memory(_BYTES_A_POINT * self.nx * self.ny // comm.size, f"a {nx} x {ny} grid")
        self.edges = default_edges(self.nx * self.ny, comm.size)
        self.points = np.arange(*self.edges[comm.rank : comm.rank + 2])
        self.j, self.i = np.divmod(self.points, self.nx)

    def stiffness(self, along: Array, across: Array) -> Symmetric:
        """`along[i]` couples the points i - 1 and i of a line; `across[i]` those of two lines."""
        nx, ny, i, j = self.nx, self.ny, self.i, self.j
        centre = along[:-1] + along[1:] + 2 * across
        values = np.stack([-across, -along[:-1], centre, -along[1:], -across], axis=1)[i]
        is_inside = np.stack([j > 0, i > 0, i >= 0, i < nx - 1, j < ny - 1], axis=1)
        indices = (self.points[:, None] + [-nx, -1, 0, 1, nx])[is_inside]
        starts = offsets_of(is_inside.sum(axis=1)).view(np.uint64)
        rows = SparseBlock(nx * ny, starts, indices.astype(index_type(nx * ny)), values[is_inside])
        return Symmetric(rows, self.comm, self.edges)
