"""Solving with the augmented system, through a factorisation of a regularised one."""

import math
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import opdsl as od
from opdsl import Vector
from opdsl.matrices.indefinite_system import conjugate_residuals
from opdsl.solvers.checkpoints.values import stored
from opdsl.solvers.interior.standard_form import Iterate

_WEAKEST, _STRONGEST = 1e-16, 1e-6
_MAX_REFINEMENTS = 6
_MAX_REFACTORISATIONS = 3
_TOLERABLE = 10.0  # times the error that is asked for
_OF_ERROR, _OF_GAP = 0.1, 0.01


@stored("regularisation")
@dataclass
class Regularisation:
    """R_P and R_D of Gondzio and Grothey, 2.4, as shares of the ratio of the iterate's dual and
    primal sizes, so that units do not matter. Too little spoils the factors, too much the step."""

    primal: float = 1e-10
    dual: float = 1e-10
    is_critical: bool = False  # every solve is checked, and not just an iteration's last
    is_shifted: bool = False  # x is far larger than its changes, so the gap gives the primal size


class Pair(NamedTuple):
    """The two halves of a vector of the augmented system."""

    x: Vector
    y: Vector

    def plus(self, alpha: float, other: "Pair") -> "Pair":
        return Pair((self.x + alpha * other.x).copy(), (self.y + alpha * other.y).copy())


class AugmentedSolver:
    """For [[-Q - diag(theta), A'], [A, 0]] at one iterate.

    Errors are measured in units of what may be left in each half: a share of its infeasibility, or
    what could move the objective by a small share of the gap.
    """

    def __init__(self, point: Iterate, theta: Vector, regularisation: Regularisation) -> None:
        self.point, self.theta, self.regularisation = point, theta, regularisation
        gap = point.gap if point.gap > 100 * point.form.least_gap(point) else 0.0
        primal, dual = point.primal_size or 1.0, point.dual_size or 1.0
        length = max(1e3 * point.gap / dual, 1e-8 * primal) if regularisation.is_shifted else primal
        self._ratio, self._refactorisations = dual / min(length, primal), 0
        self.weights = (
            1 / max(_OF_ERROR * point.dual_error, _OF_GAP * gap / primal, 1e-16 * dual, 1e-100),
            1 / max(_OF_ERROR * point.row_error, _OF_GAP * gap / dual, 1e-16 * primal, 1e-100),
        )
        self.worst_error = 0.0
        self._factorise()

    def solve(self, b: Pair) -> Pair:
        return Pair(*self.point.form.solve(*b))

    def error_of(self, b: Pair, d: Pair) -> float:
        image = self._times(d)
        with od.fuse():
            r = Pair(b.x - image.x, b.y - image.y)
            square = self._dot(r, r)
        self.worst_error = max(self.worst_error, error := math.sqrt(square))
        return error

    def checked(self, b: Pair, d: Pair) -> Pair:
        """d if it solves the system well enough, and else a better solution."""
        while True:
            r = b.plus(-1.0, self._times(d))
            self.worst_error = max(self.worst_error, error := math.sqrt(self._dot(r, r)))
            better, left = self._refined(d, r, error)
            if left <= 1 or not self._adapt(d, r, error, left):
                return better
            self._factorise()
            d = self.solve(b)

    def _factorise(self) -> None:
        self._rho = self.regularisation.primal * self._ratio
        self._delta = self.regularisation.dual / self._ratio
        floor = min(self._rho, self._delta) / 16
        self.point.form.factorise(self.point.model, self.theta + self._rho, self._delta, floor)

    def _times(self, d: Pair) -> Pair:
        A, Q = self.point.model.A, self.point.model.Q
        top = A.T @ d.y - self.theta * d.x
        return Pair(top if Q is None else top - Q @ d.x, A @ d.x)

    def _dot(self, u: Pair, v: Pair) -> float:
        wx, wy = self.weights
        return wx * wx * od.dot(u.x, v.x) + wy * wy * od.dot(u.y, v.y)

    def _refined(self, d: Pair, r: Pair, error: float) -> tuple[Pair, float]:
        def image_of(u: Pair) -> Pair:
            self.point.form.counts["refinements"] += 1
            return Pair(*map(od.Vector.copy, self._times(u)))

        steps = conjugate_residuals(d, r, self.solve, image_of, self._dot, Pair.plus)
        for better, left in islice(steps, _MAX_REFINEMENTS if error > 1 else 0):
            d, before, error = better, error, math.sqrt(self._dot(left, left))
            if not 1 < error <= 0.8 * before:
                break
        return d, error

    def _adapt(self, d: Pair, r: Pair, error: float, left: float) -> bool:
        """After refinement has failed: change the regularisation, and say whether to try again.

        The residual r of d is partly the regularisation's bias, and partly rounding.
        """
        strengths, (wx, wy) = self.regularisation, self.weights
        rounding = Pair((r.x + self._rho * d.x).copy(), (r.y + -self._delta * d.y).copy())
        biases = {"primal": wx * self._rho * od.norm(d.x), "dual": wy * self._delta * od.norm(d.y)}
        least, most = sorted(biases, key=biases.__getitem__)
        if math.sqrt(self._dot(rounding, rounding)) < 0.1 * error:
            used = self._rho / self._ratio if most == "primal" else self._delta * self._ratio
            setattr(strengths, most, max(used / 30, _WEAKEST))
            return False
        if left <= _TOLERABLE or self._refactorisations == _MAX_REFACTORISATIONS:
            return False
        for name in least, most:
            if getattr(strengths, name) < _STRONGEST:
                setattr(strengths, name, min(100 * getattr(strengths, name), _STRONGEST))
                self._refactorisations += 1
                return True
        return False
