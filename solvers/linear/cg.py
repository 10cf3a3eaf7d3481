"""Preconditioned conjugate gradients, one step at a time."""

import math

import opdsl as od
from opdsl import Vector
from opdsl.internal import kept
from opdsl.solvers.interfaces.result import Halt, Status
from opdsl.solvers.interfaces.stopwatch import Stopwatch
from opdsl.solvers.linear.preconditioners import ReducedSystem
from opdsl.solvers.linear.spectrum import FLAT

_DRIFT = 1e-15  # below this share of the first residual, the recurrence says nothing true
_HUGE = 1e150  # its square is still a number


class ConjugateGradients:
    """Minimises 0.5 w'Aw + g'w on a face, from w = 0. A step takes two allreduces.

    A step's updates of w and of the gradient r wait for the loops of the next, so `residual`, the
    length of r, is one step old.
    """

    def __init__(self, face: ReducedSystem, g: Vector, times: Stopwatch) -> None:
        self._face, self._times = face, times
        self._r = kept(face.restrict(g))
        self._w, self._p, self._q = (od.zeros_like(self._r) for _ in range(3))
        self._alpha, self._rho, self._size = 0.0, math.inf, 0.0
        self.residual, self._floor = math.inf, 0.0
        self.not_upward: Vector | None = None  # a direction of descent that has no minimum

    @property
    def w(self) -> Vector:
        return self._face.extend(self._w + self._alpha * self._p)

    def step(self, enough: float) -> float | None:
        """The decrease. None if the residual is `enough`, or if there is no step to take."""
        A, M, alpha = self._face.A, self._face.M, self._alpha
        with self._times.on("reductions"), od.fuse():
            self._r += alpha * self._q
            z = M(self._r)
            rho, residual = od.dot(self._r, z), od.norm(self._r)
        rho, self.residual = float(rho), float(residual)
        self._floor = self._floor or _DRIFT * self.residual
        beta = rho / self._rho
        with od.fuse():
            self._w += alpha * self._p
            self._p[:] = beta * self._p - z
        del z
        self._alpha = 0.0
        if not max(enough, self._floor) < self.residual < _HUGE:
            return None
        if not rho > 0 and self.residual > 1 / _HUGE:
            raise Halt(
                Status.NUMERICAL_ERROR,
                f"the preconditioner is not positive definite: r'M(r) is {rho:.3g}",
            )

        self._q = A(self._p)
        with self._times.on("reductions"):
            curvature = od.dot(self._p, self._q)
        self._size = rho + beta * beta * self._size  # p' inverse(M) p
        if not (rho > 0 and math.isfinite(curvature)):
            return None
        if curvature <= FLAT * self._size:
            self.not_upward = kept(self._face.extend(self._p))
            return None
        self._alpha, self._rho = rho / curvature, rho
        return 0.5 * self._alpha * rho
