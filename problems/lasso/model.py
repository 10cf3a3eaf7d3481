"""The mathematics that all forms of LASSO share: residual, gradient, objective and duality gap."""

import math
from functools import cached_property

import numpy as np

import opdsl as od
from opdsl import Matrix, Vector
from opdsl.internal import when_known
from opdsl.kernels.products.dense import DenseBlock
from opdsl.matrices.construction import as_matrix, from_row_blocks
from opdsl.matrices.matrix_free import is_matrix_free
from opdsl.matrices.probing import squares_times
from opdsl.mpi.comm import Communicator

_EPSILON = 2.0**-52
_ROUNDING = 1e-13  # a column whose spread is less than this share of its square is constant
_BLUR = 1e-10  # of b: a residual this small is an exact fit
_OFFSET = 1e-8  # a column whose spread is less than this share is centred once and for all


class Data:
    """A and b, with what can be computed before the penalty is known.

    An intercept is a multiple of the column `unit`, usually all ones. It is eliminated by centring:
    removing that direction from b and, implicitly, from every product with A.
    """

    def __init__(self, A: Matrix, b: Vector, unit: Vector | None) -> None:
        # Zeros of x and screening skip most columns, which a copy in tiles could not.
        self.A, self.b, self.unit = A if is_matrix_free(A) else A.without_copies(), b, unit
        if unit is not None:
            self.unit_square = od.dot(unit, unit)
            self.A = A = A if is_matrix_free(A) else _without_large_means(A, unit).without_copies()
            self.unit = unit = od.vector(unit, layout=A.row_layout)
            b = od.vector(b, layout=A.row_layout)
            self.b = self.centred(self.centred(b))  # twice, for a mean that dwarfs the spread
            if od.norm(self.b) <= _EPSILON * od.norm(b):
                self.b = od.zeros_like(b)
            self.means = ((A.T @ unit) / self.unit_square).copy()
        removed = 0.0 if unit is None else self.unit_square * self.means**2
        if is_matrix_free(A):  # an estimate, which only scales the steps
            whole = squares_times(lambda r: A.T @ self.centred(r), od.ones_like(b)) + removed
        else:
            whole = A.column_squares()
        if unit is not None:
            whole = od.where(whole - removed > _ROUNDING * whole, whole - removed, 0.0)
        self.squares = whole.copy()
        self.half_bb = 0.5 * od.dot(self.b, self.b)

    def centred(self, r: Vector) -> Vector:
        if self.unit is None:
            return r
        return (r - od.dot(self.unit, r) / self.unit_square * self.unit).copy()

    def image(self, x: Vector) -> Vector:
        return self.centred(self.A @ x)

    def residual(self, x: Vector) -> Vector:
        return self.centred((self.A @ x - self.b).copy())

    @cached_property
    def gradient_at_zero(self) -> Vector:
        return self.A.T @ -self.b


class LassoMath:
    """min 0.5 |Ax - b|^2 + 0.5 ridge |x|^2 + sum(penalty |x|), perhaps with x >= 0."""

    def __init__(self, data: Data, penalty: float | Vector, ridge: float, positive: bool) -> None:
        self.data, self.ridge, self.positive = data, ridge, positive
        self.has_free = od.any(penalty == 0) if isinstance(penalty, Vector) else penalty == 0
        self.penalty = od.zeros_like(data.squares) + penalty if self.has_free else penalty
        self.curvature = data.squares + ridge if ridge else data.squares

    @cached_property
    def scale(self) -> Vector:
        """What makes each column's length 1."""
        return od.where(self.curvature > 0, 1 / od.sqrt(self.curvature), 1.0).copy()  # type: ignore[no-any-return]

    @cached_property
    def stationarity_unit(self) -> Vector:
        """What a gradient entry without a penalty is measured against: the largest at x = 0, or
        |a_j| |b| where that is less. The floor is for a b that is orthogonal to all columns."""
        bound = math.sqrt(2 * self.data.half_bb) / self.scale
        largest = od.norm(self.data.gradient_at_zero, math.inf)
        return od.clip(largest, 1e-6 * bound, bound).copy()  # type: ignore[no-any-return]

    def with_ridge(self, correlation: Vector, x: Vector) -> Vector:
        return (correlation + self.ridge * x).copy() if self.ridge else correlation

    def pull(self, g: Vector) -> Vector:
        """How hard the gradient pulls each variable away from zero."""
        return -g if self.positive else abs(g)

    def margin(self, g: Vector) -> Vector:
        """How far the residual is from making each zero variable move; negative once it does."""
        return (self.penalty - self.pull(g)) * self.scale

    def square(self, x: Vector, r: Vector) -> float:
        """Twice the smooth part: |r|^2 + ridge |x|^2."""
        return od.dot(r, r) + self.ridge * od.dot(x, x) if self.ridge else od.dot(r, r)

    def l1(self, x: Vector) -> float:
        return od.sum(self.penalty * abs(x))

    def measure(self, x: Vector, r: Vector, g: Vector) -> tuple[float, float]:
        """The objective and what `tol` bounds, from one pass over x and g."""
        penalty, pull, stationarity = self.penalty, self.pull(g), 0.0
        with od.fuse():
            square, l1 = self.square(x, r), self.l1(x)
            if self.has_free:
                error = od.where(x == 0, od.maximum(pull, 0.0), abs(g)) / self.stationarity_unit
                stationarity = od.max(od.where(penalty > 0, 0.0, error))
                excess = od.max(od.where(penalty > 0, pull / penalty, 0.0))
                xg = od.sum(od.where(penalty > 0, x * g, 0.0))
            else:
                excess = (
                    od.max(pull / penalty)
                    if isinstance(penalty, Vector)
                    else od.max(pull) / penalty
                )
                xg = od.dot(x, g)
        optimality = when_known(self.optimality, square, l1, xg, excess, stationarity)
        return 0.5 * square + l1, optimality

    def doubt(self, x: Vector, r: Vector, g: Vector, tol: float) -> float:
        """A dominant column makes b'b so large that the gap hides all others. So each coefficient
        must also be nearly optimal, given the others: the force that moves it may be a share
        10 sqrt(tol) of its penalty, or of a hundredth of what the residual could exert."""
        c, penalty = self.curvature, self.penalty
        force = c * x - g
        force = g + od.clip(force, None if self.positive else -penalty, penalty)
        exerted = 0.01 * od.norm(r) + _BLUR * math.sqrt(2 * self.data.half_bb)
        allowed = 10 * math.sqrt(tol) * (penalty + od.sqrt(c) * exerted)
        return od.norm(od.where(allowed > 0, force / allowed, 0.0) * (c > 0), math.inf)

    def optimality(
        self, square: float, l1: float, xg: float, excess: float, stationarity: float
    ) -> float:
        """The duality gap over 0.5 b'b, or the stationarity of unpenalised variables if larger.

        The dual point is -r, shrunk until feasible. The terms are arranged not to cancel with b.
        """
        if self.data.half_bb == 0:
            return 0.0 if square == l1 == 0 else 1.0
        if math.isnan(excess + stationarity):
            return math.nan
        shrink = 1 / max(excess, 1.0)
        gap = 0.5 * (1 - shrink) ** 2 * square + l1 + shrink * xg
        return max(gap / self.data.half_bb, stationarity)


def _without_large_means(A: Matrix, unit: Vector) -> Matrix:
    """A, or a copy in which the columns are centred whose mean would drown their spread in every
    product, as that of timestamps does. Such columns are dense already."""
    squares, unit_square = A.column_squares(), od.dot(unit, unit)
    means = (A.T @ unit / unit_square).copy()
    is_offset = (squares - unit_square * means**2 < _OFFSET * squares).copy()
    if not od.any(is_offset):
        return A
    chosen, ones = np.flatnonzero(is_offset.gather()), unit.gather()[:, None]
    columns = A.take_columns(chosen).to_scipy().toarray()
    shifts = ones * ((ones * columns).sum(axis=0) / unit_square)
    shifts += ones * ((ones * (columns - shifts)).sum(axis=0) / unit_square)
    is_constant = np.all(abs(columns - shifts) <= 4 * _EPSILON * abs(columns), axis=0)
    if is_constant.all():
        return A
    import scipy.sparse

    band = as_matrix(A, partition="rows")
    own, rows = band.block.to_scipy(), np.asarray(band.plan.band(A.comm.rank), int)
    places = scipy.sparse.eye_array(A.shape[1], format="csr")[chosen]
    own = own - scipy.sparse.csr_array(np.where(is_constant, columns, shifts)[rows]) @ places
    own = own.toarray() if isinstance(A.block, DenseBlock) else own
    block = as_matrix(own, Communicator()).block
    return from_row_blocks(block, A.comm, A.partition, A.reproducible)
