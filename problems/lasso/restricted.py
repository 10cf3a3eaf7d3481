"""LASSO on a few columns, which every rank holds and solves alike.

Coordinate descent finds which variables are nonzero, and their signs. On that face the problem is
a linear system, on which conjugate gradients gain far more per pass over the columns.
"""

import numpy as np

from opdsl import Vector
from opdsl.kernels.buffer import Array
from opdsl.kernels.coordinate import Columns
from opdsl.kernels.dense import DenseBlock
from opdsl.problems.lasso.model import Model
from opdsl.selection import Selection

_MAX_SWEEPS = 100  # then the driver gets to look at its limits
# Conjugate gradients stop at this many steps, at a step that gains this share of the best one, or
# when this share of the variables has changed sign, so that the face is likely wrong.
_MAX_CG_STEPS, _LEAST_GAIN, _MOST_CROSSINGS = 100, 0.01, 0.05
_SMALL_GRAM = 256  # columns; forming a larger one takes longer than the sweeps that it speeds up


def descend(
    model: Model, x: Vector, r: Vector, g: Vector, chosen: Vector, tolerance: float
) -> tuple[Vector, int]:
    """A better x that is zero outside `chosen`, and the number of sweeps that it took."""
    selection = Selection(chosen)
    problem = _Restricted(model, selection, x, r, g)
    sweeps = 0
    while sweeps < _MAX_SWEEPS:
        problem.sweep()
        problem.sweep()
        sweeps += 2
        gradient = problem.gradient()
        if problem.optimality(gradient) <= tolerance:
            break
        problem.descend_on_face(gradient)
    return selection.spread(problem.x), sweeps


class _Restricted:
    def __init__(self, model: Model, selection: Selection, x: Vector, r: Vector, g: Vector) -> None:
        data, take, indices = model.data, selection.take, selection.indices
        self.model, self.everything = model, np.arange(len(indices))
        self.x, self.curvature = take(x), take(model.curvature)
        self.first_x, self.first_g, self.first_square = self.x.copy(), take(g), model.square(x, r)
        is_vector = isinstance(model.penalty, Vector)
        self.penalty = take(model.penalty) if is_vector else np.full(len(indices), model.penalty)  # type: ignore[arg-type]
        self.unit = take(model.stationarity_unit) if model.has_free else np.ones(len(indices))
        means = np.zeros(len(indices)) if data.unit is None else take(data.means)
        if _gram_pays(model, len(indices)):
            gram = data.A.gram(indices)
            if data.unit is not None:
                gram -= data.unit_square * np.outer(means, means)
            self.columns = Columns.of_gram(gram)
            self.carrier = self.first_g - model.ridge * self.x
        else:
            unit = np.empty(0) if data.unit is None else data.unit.gather()
            self.columns = Columns.of(data.A.take_columns(indices), means, unit)
            self.carrier = r.gather()

    def sweep(self) -> None:
        ridge, positive = self.model.ridge, self.model.positive
        self.columns.sweep(self.x, self.carrier, self.curvature, self.penalty, ridge, positive)

    def gradient(self) -> Array:
        return self.columns.correlate(self.everything, self.carrier) + self.model.ridge * self.x

    def optimality(self, g: Array) -> float:
        x, penalty, held = self.x, self.penalty, self.penalty > 0
        pull = -g if self.model.positive else abs(g)
        error = np.where(x == 0, pull, abs(g)) / self.unit
        return self.model.optimality(  # type: ignore[no-any-return]
            square=self.first_square + _dot(x - self.first_x, g + self.first_g),
            l1=_dot(penalty, abs(x)),
            xg=_dot(x[held], g[held]),
            excess=(pull[held] / penalty[held]).max(initial=0.0),
            stationarity=error[~held].max(initial=0.0),
        )

    def descend_on_face(self, g: Array) -> None:
        """Take a conjugate-gradient step in the nonzero variables, stopping each at zero."""
        face = np.flatnonzero(self.x)
        x, penalty = self.x[face], self.penalty[face]
        slope = g[face] + penalty * np.sign(x)
        is_kinked = (penalty > 0) | self.model.positive
        step = self._conjugate_gradients(face, slope, x * is_kinked)
        crossing = is_kinked & (x * (x + step) < 0)
        first_crossing = (-x[crossing] / step[crossing]).min(initial=1.0)
        for length in (1.0, 0.4, 0.15, 0.05, 0.0):
            length = max(length, first_crossing)
            move = np.where(is_kinked & (x * (x + length * step) < 0), -x, length * step)
            change, curved = self._hessian_product(face, move)
            if _dot(move, slope + 0.5 * curved) < 0:
                self.x[face] += move
                self.carrier += change
                return
            if length == first_crossing:
                return

    def _conjugate_gradients(self, face: Array, slope: Array, x: Array) -> Array:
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
            crossings = np.count_nonzero(x * (x + step) < 0)
            if alpha * rho < _LEAST_GAIN * best_gain or crossings > _MOST_CROSSINGS * len(face):
                break
            residual -= alpha * curved
            z = residual / diagonal
            rho, last_rho = _dot(residual, z), rho
            d = z + rho / last_rho * d
        return step

    def _hessian_product(self, face: Array, d: Array) -> tuple[Array, Array]:
        """The carrier's change for the step d, and the Hessian times d."""
        change = self.columns.combine(face, d, self.carrier)
        return change, self.columns.correlate(face, change) + self.model.ridge * d


def _gram_pays(model: Model, size: int) -> bool:
    """For tall data A'A is smaller than the columns, and spares gathering their rows."""
    A = model.data.A
    if A.reproducible or 4 * size > A.nonzeros / A.shape[1]:
        return False
    return not A.row_layout.is_whole or (isinstance(A.block, DenseBlock) and size <= _SMALL_GRAM)


def _dot(a: Array, b: Array) -> float:
    """Not through BLAS, whose bits vary with its threads."""
    return float((a * b).sum())
