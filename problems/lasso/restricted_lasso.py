"""LASSO on a few columns, which every rank holds and solves alike.

Coordinate descent finds which variables are nonzero, and their signs. On that face the problem is
a linear system, on which conjugate gradients gain far more per pass over the columns. Once they
have cost as much as a factorisation would, the face is solved exactly.
"""

import numpy as np

from opdsl import Vector
from opdsl.kernels.buffer import Array
from opdsl.kernels.models.coordinate_descent import Columns
from opdsl.kernels.models.orthant import orthant_step
from opdsl.kernels.products.dense import DenseBlock
from opdsl.language.selection import Selection
from opdsl.problems.lasso.model import LassoMath

_MAX_SWEEPS = 50  # then the driver gets to look at its limits
# A penalty far below the gradient is approached in stages of this factor. Taken at once, it would
# let in far more variables than there are rows, and coordinate descent is slow to shed them.
_STAGE = 10.0
# Conjugate gradients stop at this many steps, at a step that gains this share of the best one, or
# when this share of the variables has changed sign, so that the face is likely wrong.
_MAX_CG_STEPS, _LEAST_GAIN, _MOST_CROSSINGS = 100, 0.01, 0.05
_LARGEST_GRAM, _LARGEST_FACTOR = 1000, 4000  # columns

# Times, in entries of a column read: of a call from Python, and of a multiplication in BLAS and
# in the factorisation. Estimated, not measured, so that every rank and run decides alike.
_CALL, _IN_BLAS, _IN_FACTOR = 30_000, 0.1, 0.5


def descend(
    model: LassoMath, x: Vector, r: Vector, g: Vector, chosen: Vector, gain: float, enough: float
) -> tuple[Vector, int]:
    """A better x that is zero outside `chosen`, and the number of sweeps that it took."""
    selection = Selection(chosen)
    problem = _Restricted(model, selection, x, r, g)
    tolerance = max(gain * problem.optimality(problem.first_g), enough)
    sweeps = 0
    while sweeps < _MAX_SWEEPS:
        problem.sweep()
        problem.sweep()
        sweeps += 2
        gradient = problem.gradient()
        if problem.optimality(gradient) <= tolerance:
            break
        problem.descend_on_face(gradient)
    # Unlike CPUs or BLAS threads could round differently, and the ranks must not drift apart.
    return selection.spread(x.layout.comm.broadcast(problem.x)), sweeps


class _Restricted:
    def __init__(
        self, model: LassoMath, selection: Selection, x: Vector, r: Vector, g: Vector
    ) -> None:
        data, take, indices = model.data, selection.take, selection.indices
        self.model, self.everything = model, np.arange(len(indices))
        self.x, self.curvature = take(x), take(model.curvature)
        self.first_x, self.first_g, self.first_square = self.x.copy(), take(g), model.square(x, r)
        penalty = model.penalty
        self.penalty = (
            take(penalty) if isinstance(penalty, Vector) else np.full(len(indices), penalty)
        )
        self.penalty *= max(1.0, self._excess(self.first_g) / _STAGE)
        self.unit = take(model.stationarity_unit) if model.has_free else np.ones(len(indices))
        self.means = np.zeros(len(indices)) if data.unit is None else take(data.means)
        self.spent = 0.0
        if _gram_pays(model, len(indices)):
            self.gram, self.block = self._centred(data.A.gram(indices), self.means), None
            self.columns = Columns.of_gram(self.gram)
            self.carrier = self.first_g - model.ridge * self.x
        else:
            self.block = data.A.take_columns(indices)
            unit = np.empty(0) if data.unit is None else data.unit.gather()
            self.columns = Columns.of(self.block, self.means, unit)
            self.carrier = r.gather()
        self.lengths = np.diff(self.columns.starts).astype(float)

    def sweep(self) -> None:
        ridge, positive = self.model.ridge, self.model.positive
        self.columns.sweep(self.x, self.carrier, self.curvature, self.penalty, ridge, positive)
        self.spent += 2 * (len(self.columns.values) + _CALL)

    def gradient(self) -> Array:
        return self.columns.correlate(self.everything, self.carrier) + self.model.ridge * self.x

    def optimality(self, g: Array) -> float:
        x, is_penalised = self.x, self.penalty > 0
        error = np.where(x == 0, self._pull(g), abs(g)) / self.unit
        return self.model.optimality(
            square=self.first_square + _dot(x - self.first_x, g + self.first_g),
            l1=_dot(self.penalty, abs(x)),
            xg=_dot(x[is_penalised], g[is_penalised]),
            excess=self._excess(g),
            stationarity=error[~is_penalised].max(initial=0.0),
        )

    def descend_on_face(self, g: Array) -> None:
        """Take a step in the nonzero variables, stopping each at zero."""
        face = np.flatnonzero(self.x)
        x, penalty = self.x[face], self.penalty[face]
        slope = g[face] + penalty * np.sign(x)
        is_held = (penalty > 0) | self.model.positive
        if self.spent > (price := self._price_of_factorising(face)):
            step = orthant_step(self._hessian(face), slope, x, is_held)
            self.spent = 0.0
        else:
            step = self._conjugate_gradients(face, slope, x * is_held, price)

        crossing = is_held & (x * (x + step) < 0)
        first_crossing = (-x[crossing] / step[crossing]).min(initial=1.0)
        for length in (1.0, 0.4, 0.15, 0.05, 0.0):
            length = max(length, first_crossing)
            move = np.where(is_held & (x * (x + length * step) < 0), -x, length * step)
            change, curved = self._hessian_product(face, move)
            if _dot(move, slope + 0.5 * curved) < 0:
                self.x[face] += move
                self.carrier += change
                return
            if length == first_crossing:
                return

    def _conjugate_gradients(self, face: Array, slope: Array, x: Array, budget: float) -> Array:
        diagonal, residual, step = self.curvature[face], -slope, np.zeros(len(face))
        d = residual / diagonal
        rho, best_gain = _dot(residual, d), 0.0
        for _ in range(min(_MAX_CG_STEPS, len(face))):
            _, curved = self._hessian_product(face, d)
            curvature = _dot(d, curved)
            if not curvature > 1e-14 * _dot(d, diagonal * d):  # dependent columns
                break
            alpha = rho / curvature
            step += alpha * d
            best_gain = max(best_gain, alpha * rho)
            is_astray = np.count_nonzero(x * (x + step) < 0) > _MOST_CROSSINGS * len(face)
            if alpha * rho < _LEAST_GAIN * best_gain or is_astray or self.spent > budget:
                break
            residual -= alpha * curved
            z = residual / diagonal
            rho, last_rho = _dot(residual, z), rho
            d = z + rho / last_rho * d
        return step

    def _hessian_product(self, face: Array, d: Array) -> tuple[Array, Array]:
        """The carrier's change for the step d, and the Hessian times d."""
        self.spent += 2 * (self.lengths[face].sum() + _CALL)
        change = self.columns.combine(face, d, self.carrier)
        return change, self.columns.correlate(face, change) + self.model.ridge * d

    def _hessian(self, face: Array) -> Array:
        if self.block is None:
            gram = self.gram[np.ix_(face, face)]
        elif self._avoids_blas:
            gram = np.empty((len(face), len(face)))
            for k in range(len(face)):
                column = self.columns.combine(face[k : k + 1], np.ones(1), self.carrier)
                gram[k, : k + 1] = self.columns.correlate(face[: k + 1], column)
        else:
            gram = self._centred(self.block.gram(face), self.means[face])
        np.fill_diagonal(gram, self.curvature[face])
        return np.asarray(gram)

    def _price_of_factorising(self, face: Array) -> float:
        size, entries = len(face), self.lengths[face].sum()
        if not 0 < size <= _LARGEST_FACTOR:
            return np.inf
        if self.block is None:
            forming = 0.0
        elif isinstance(self.block, DenseBlock):
            forming = size * entries * (0.5 if self._avoids_blas else 0.5 * _IN_BLAS)
        else:
            forming = entries**2 / self.block.shape[0]
        removals = size / 10 + max(0, size - self.model.data.A.shape[0])
        return float(forming + _IN_FACTOR * size**2 * (size / 6 + 2 * removals) + 5 * _CALL)

    @property
    def _avoids_blas(self) -> bool:
        return self.model.data.A.reproducible and isinstance(self.block, DenseBlock)

    def _centred(self, gram: Array, means: Array) -> Array:
        data = self.model.data
        return gram if data.unit is None else gram - data.unit_square * np.outer(means, means)

    def _pull(self, g: Array) -> Array:
        return -g if self.model.positive else abs(g)

    def _excess(self, g: Array) -> float:
        is_penalised = self.penalty > 0
        with np.errstate(over="ignore"):
            excess = (self._pull(g)[is_penalised] / self.penalty[is_penalised]).max(initial=0.0)
        return float(min(excess, np.finfo(float).max))


def _gram_pays(model: LassoMath, size: int) -> bool:
    """For tall data A'A is smaller than the columns, and spares gathering their rows."""
    A = model.data.A
    if A.reproducible or 4 * size > A.nonzeros / A.shape[1]:
        return False
    return not A.row_layout.is_whole or (isinstance(A.block, DenseBlock) and size <= _LARGEST_GRAM)


def _dot(a: Array, b: Array) -> float:
    """Not through BLAS, whose bits vary with its threads."""
    return float((a * b).sum())
