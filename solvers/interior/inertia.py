"""Newton's equations where the Hessian may be indefinite (Wächter and Biegler 2006, 3.1)."""

import math
from dataclasses import dataclass

import opdsl as od
from opdsl import Vector
from opdsl.solvers.checkpoints.values import stored
from opdsl.solvers.interfaces.constrained import index_noise
from opdsl.solvers.interfaces.result import Halt, Status
from opdsl.solvers.interior.newton import completed
from opdsl.solvers.interior.nonlinear_form import FilterIterate
from opdsl.solvers.interior.standard_form import Direction

_FIRST_SHIFT, _LEAST_SHIFT, _LARGEST_SHIFT = 1e-4, 1e-40, 1e40
_FASTEST_FALL = 4  # powers of 3 in an iteration
_DEPENDENT = 1e-8  # times mu^(1/4): the dual regularisation for rows that depend on each other
_INACCURATE = 1e-5  # a residual, as a share of the right-hand side
_CURVED_DOWN = 1e-6  # less negative curvature than this could be the error of the point
_INVERSE_ITERATIONS = 30


@stored("shift")
@dataclass
class Shift:
    """The multiple of the identity that Q last needed."""

    last: float = 0.0
    streak: int = 0  # of iterations in which the first that was tried would do

    def after(self, failed: float) -> float:
        if failed > _LARGEST_SHIFT:
            raise Halt(Status.STALLED, "no shift of the Hessian gives a direction of descent")
        if not failed:
            return (
                max(_LEAST_SHIFT, self.last / 3 ** min(1 + self.streak, _FASTEST_FALL))
                if self.last
                else _FIRST_SHIFT
            )
        return failed * (8 if failed <= 1e5 * self.last else 100)


class ShiftedNewton:
    """For [[-Q - diag(z / t + extra + delta_x), A'], [A, delta_y I]], where delta_x is just large
    enough to make the step one of descent. With `may_flatten`, a Q that would need a shift is left
    out instead, as in the Gauss-Newton method."""

    def __init__(
        self,
        point: FilterIterate,
        mu: float,
        shift: Shift,
        extra: Vector | float = 0.0,
        delta_y: float = 0.0,
        may_flatten: bool = False,
    ) -> None:
        self.point, self.mu, self.shift, self.delta_x, self.delta_y = point, mu, shift, 0.0, delta_y
        self.theta = od.zeros_like(point.x) + extra
        for t, z in zip(point.t, point.z, strict=True):
            self.theta = self.theta + z / t
        self.theta, self.model = self.theta.copy(), point.model
        if may_flatten:
            if self._is_definite(0.0):
                return
            self.model = point.model._replace(Q=None)
        self._factorise()

    def direction(self, bx: Vector, by: Vector, radius: float) -> Direction:
        """Where Q hardly curves the step is far too long, so it is shifted for as long as that
        brings the step nearer to the radius."""
        d, length = self._solution(bx, by), math.inf
        while 0 < radius < (shorter := od.norm(d[0], math.inf)) < 0.5 * length:
            length, self.delta_x = shorter, 8 * self.delta_x or self._shift_for(d[0], radius)
            self._factorise()
            d = self._solution(bx, by)
        return self.completed(*d)

    def _shift_for(self, dx: Vector, radius: float) -> float:
        """What would bring the step to the radius, if Q curved in all directions as along dx."""
        curvature = abs(od.dot(dx, self._curved(dx))) / (dx @ dx or 1.0)
        return max(_LEAST_SHIFT, min(1.0, curvature * od.norm(dx, math.inf) / radius))

    def _solution(self, bx: Vector, by: Vector) -> tuple[Vector, Vector]:
        """A system that cannot be solved is singular: first the rows get the blame, and then Q."""
        form = self.point.form
        while not self._solves(*(d := form.solve(bx, by)), bx, by):
            if len(by) and not self.delta_y:
                self.delta_y = _DEPENDENT * self.mu**0.25
            else:
                self.delta_x = self.shift.after(self.delta_x)
            self._factorise()
        return d

    def completed(self, dx: Vector, dy: Vector) -> Direction:
        return completed(self.point, dx, dy, [self.mu] * len(self.point.t))

    def downward_curve(self) -> tuple[Vector, float] | None:
        """A unit vector that the rows allow and along which Q + z / t is negative, with that
        curvature. Inverse iteration with the shifted matrix finds it."""
        if self.delta_x <= _CURVED_DOWN:
            return None
        point, v, best, shift = self.point, index_noise(self.point.x), None, self.delta_x
        while shift > _CURVED_DOWN and self._is_definite(shift / 2):
            shift /= 2
        self._is_definite(1.2 * shift)  # close to the lowest eigenvalue, but not on it
        for _ in range(_INVERSE_ITERATIONS):
            v = point.form.solve(v, od.zeros_like(point.y))[0]
            if not 0 < (length := od.norm(v)) < math.inf:
                break
            v = (v / length).copy()
            curvature = od.dot(v, self._curved(v))
            if best and curvature > 1.1 * best[1]:
                break
            if curvature < -_CURVED_DOWN:
                best = v, curvature
        return best

    def _factorise(self) -> None:
        first = self.shift.after(0.0)
        while not self._is_definite(self.delta_x):
            self.delta_x = self.shift.after(self.delta_x)
            if self.delta_x > 1e8 and not self.delta_y:
                self.delta_x, self.delta_y = 0.0, _DEPENDENT * self.mu**0.25
        if self.delta_x:
            is_easy = self.delta_x == first < self.shift.last
            self.shift.streak = self.shift.streak + 1 if is_easy else 0
            self.shift.last = self.delta_x

    def _is_definite(self, delta_x: float) -> bool:
        return self.point.form.is_definite(self.model, self.theta + delta_x, self.delta_y)

    def _curved(self, v: Vector) -> Vector:
        return self.theta * v if self.model.Q is None else self.model.Q @ v + self.theta * v

    def _solves(self, dx: Vector, dy: Vector, bx: Vector, by: Vector) -> bool:
        A = self.model.A
        rx = bx - A.T @ dy + self._curved(dx) + self.delta_x * dx
        ry = by - A @ dx - self.delta_y * dy
        with od.fuse():
            norms = [od.norm(v, math.inf) for v in (rx, ry, bx, by, dx, dy)]
        r, b, d = (float(u) + float(v) for u, v in zip(norms[::2], norms[1::2], strict=True))
        return r <= _INACCURATE * b + 1e-10 * min(d, 1e6 * b)
