"""Preconditioned conjugate gradients, one step at a time."""

import math
from collections.abc import Callable

import opdsl as od
from opdsl import Vector
from opdsl.solvers.interfaces.result import Halt, Status
from opdsl.solvers.interfaces.stopwatch import Stopwatch

Operator = Callable[[Vector], Vector]

FLAT = 1e-14  # a relative curvature that cannot be told from zero

_DRIFT = 1e-15  # below this share of the first residual, the recurrence says nothing true
_HUGE = 1e150  # its square is still a number


class ConjugateGradients:
    """Minimises a quadratic with the Hessian A, from `start` (or 0), where its gradient is g. M is
    the preconditioner, if there is one.

    A step is `measure`, `turn`, and a choice of `alpha`; the first two take an allreduce each. Its
    updates wait for the loops of the next, so `origin` and `residual` are those of its beginning.
    """

    def __init__(
        self,
        A: Operator,
        M: Operator | None,
        g: Vector,
        times: Stopwatch | None = None,
        start: Vector | None = None,
    ) -> None:
        self._A, self._M, self._times = A, M, Stopwatch() if times is None else times
        with od.fuse():
            self._r, self._q = g.copy(), od.zeros_like(g)
        self.origin, self.p = (self._q if start is None else start).copy(), self._q.copy()
        self.alpha = self.curvature = 0.0
        self.rho = self.residual = math.inf  # r'M(r), and the length of the gradient r
        self.lengths: list[float] = []  # p'p and origin'p, if `turn` was asked for them
        self.not_upward: Vector | None = None  # a direction of descent that has no minimum
        self.size = 0.0  # p' inverse(M) p
        self._floor = 0.0

    @property
    def w(self) -> Vector:
        """The iterate."""
        return self.origin + self.alpha * self.p if self.alpha else self.origin

    def measure(self) -> float:
        """Gives the new `rho`."""
        with self._times.on("reductions"), od.fuse():
            self._r += self.alpha * self._q
            self._z = self._M(self._r) if self._M else self._r
            rho = od.dot(self._r, self._z)
            residual = od.norm(self._r) if self._M else None
        self._beta, self.rho = float(rho) / (self.rho or math.inf), float(rho)
        self.residual = math.sqrt(self.rho) if residual is None else float(residual)
        return self.rho

    def turn(self, with_lengths: bool = False) -> None:
        """Find the next direction `p`, and the `curvature` p'Ap."""
        with od.fuse():
            self.origin += self.alpha * self.p
            self.p[:] = self._beta * self.p - self._z
            del self._z, self._q
            lengths = [od.dot(self.p, v) for v in (self.p, self.origin) if with_lengths]
            self._q = self._A(self.p)
            with self._times.on("reductions"):
                self.curvature = float(od.dot(self.p, self._q))
        self.lengths = [*map(float, lengths)]
        self.alpha, self.size = (
            0.0,
            self.rho + self._beta * self._beta * self.size,
        )

    def step(self, enough: float) -> float | None:
        """To the minimum along the next direction; gives the decrease. None, for good, if the
        residual is `enough`, or if there is no step to take."""
        rho = self.measure()
        self._floor = self._floor or _DRIFT * self.residual
        if not max(enough, self._floor) < self.residual < _HUGE:
            return None
        if not rho > 0 and self.residual > 1 / _HUGE:
            raise Halt(
                Status.NUMERICAL_ERROR,
                f"the preconditioner is not positive definite: r'M(r) is {rho:.3g}",
            )
        self.turn()
        if not (rho > 0 and math.isfinite(self.curvature)):
            return None
        if self.curvature <= FLAT * self.size:
            self.not_upward = self.p
            return None
        self.alpha = rho / self.curvature
        return 0.5 * self.alpha * rho
