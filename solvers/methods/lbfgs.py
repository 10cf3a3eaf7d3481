"""Limited-memory BFGS between bounds, on the compact representation of Byrd, Nocedal and Schnabel
(1994)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.internal import Array
from opdsl.solvers.checkpoints.values import stored
from opdsl.solvers.interfaces.checks import epsilon
from opdsl.solvers.interfaces.options import Count
from opdsl.solvers.interfaces.result import Halt
from opdsl.solvers.interfaces.smooth import Box
from opdsl.solvers.interfaces.state import State
from opdsl.solvers.searches.approximate_wolfe import ApproximateWolfe
from opdsl.solvers.searches.armijo import LineSearch, spectral_step

_WOLFE = ApproximateWolfe(delta=1e-4)
_FIRST_STEP = 0.1  # of the largest entry of x


def lbfgs(
    problem: Box, state: State, *, memory: Count = 10, line_search: LineSearch = _WOLFE
) -> Iterator[State]:
    """Minimise a smooth f between bounds, along P(x - alpha H p).

    p is the gradient, with zero where it presses x on a bound, and H the inverse Hessian that the
    last `memory` steps and changes of p suggest. An iteration usually takes one value, one gradient
    and three allreduces, whatever the memory.
    """
    bounds = problem.bounds
    if state.iteration == 0:
        state.pairs = Pairs.empty(state.x, memory)
    pairs: Pairs = state.pairs
    point = None

    while True:
        if point is not state.point:  # at the start, or when x was moved from outside
            point = state.point
            p = (-bounds.unblocked(point.x, -point.g)).copy()
            pairs.take_gradient(p, point.x)
        with od.fuse():
            d = bounds.unblocked(point.x, od.where(p == point.g, -pairs.times(p), 0.0)).copy()
            slope = od.dot(point.g, d)

        path = problem.path(point, d, slope)
        try:
            if pairs.count and not -math.inf < slope < 0:
                raise Halt("stalled", "no descent")
            new = path.point(line_search(path, point.f, 1.0))
        except Halt:
            if not pairs.count:
                raise
            pairs.forget()
            point = None
            continue

        with od.fuse():
            s, old_p, p = (new.x - point.x).copy(), p, (-bounds.unblocked(new.x, -new.g)).copy()
            state.move_to(point := new)
            pairs.add(s, (p - old_p).copy(), p)
        del path, d, old_p  # or they would keep the last iterate's storage through the next
        yield state


@stored("lbfgs pairs")
@dataclass
class Pairs:
    """The steps S and the changes Y of the gradient, oldest first. With R the upper triangle of S'Y
    and D its diagonal,

        H p = gamma p + S R^-T ((D + gamma Y'Y) u - gamma Y'p) - gamma Y u,    u = R^-1 S'p.

    Pairs that are missing are zero, so that the same two loops serve every iteration.
    """

    S: list[Vector]
    Y: list[Vector]
    inverse_R: Array
    YY: Array
    D: Array
    Sp: Array
    Yp: Array
    gamma: float = 0.0
    count: int = 0

    @classmethod
    def empty(cls, like: Vector, m: int) -> "Pairs":
        S, Y = ([od.zeros_like(like) for _ in range(m)] for _ in range(2))
        return cls(S, Y, np.zeros((m, m)), np.zeros((m, m)), np.zeros(m), np.zeros(m), np.zeros(m))

    def times(self, p: Vector) -> Vector:
        gamma = self.gamma
        with np.errstate(all="ignore"):
            u = self.inverse_R @ self.Sp
            v = (self.D * u + gamma * (self.YY @ u - self.Yp)) @ self.inverse_R
            weights = v.tolist() + (-gamma * u).tolist()
        total = gamma * p
        for weight, column in zip(weights, self.S + self.Y, strict=True):
            total = total + weight * column
        return total

    def take_gradient(self, p: Vector, x: Vector) -> None:
        with od.fuse():
            products = [od.dot(column, p) for column in self.S + self.Y]
            size, slope = od.norm(x, math.inf), od.norm(p, math.inf)
        self.Sp, self.Yp = _numbers(products).reshape(2, -1)
        if not self.count:
            self.gamma = self.gamma or _FIRST_STEP * (float(size) or 1.0) / (float(slope) or 1.0)

    def add(self, s: Vector, y: Vector, p: Vector) -> None:
        """For the new gradient p. S'y and Y'y are the changes of S'p and Y'p."""
        products = [od.dot(column, p) for column in (*self.S, s, *self.Y, y)]
        own = od.dot(s, s), od.dot(s, y), od.dot(y, y)
        (Sp, Yp), (ss, sy, yy) = _numbers(products).reshape(2, -1), map(float, own)
        if not epsilon(s) * math.sqrt(ss) * math.sqrt(yy) < sy < math.inf or not yy:
            self.Sp, self.Yp = Sp[:-1], Yp[:-1]
            if not self.count:
                self.gamma = spectral_step(ss, 0.0, ss**0.5 / (od.norm(p) or 1.0))
            return
        inverse_R, YY = np.zeros_like(self.YY), np.empty_like(self.YY)
        with np.errstate(all="ignore"):
            inverse_R[:-1, :-1], YY[:-1, :-1] = self.inverse_R[1:, 1:], self.YY[1:, 1:]
            inverse_R[:-1, -1] = self.inverse_R[1:, 1:] @ (self.Sp[1:] - Sp[1:-1]) / sy
            YY[-1, :-1] = YY[:-1, -1] = Yp[1:-1] - self.Yp[1:]
        inverse_R[-1, -1], YY[-1, -1] = 1 / sy, yy
        self.S, self.Y, self.D = [*self.S[1:], s], [*self.Y[1:], y], np.append(self.D[1:], sy)
        self.inverse_R, self.YY, self.Sp, self.Yp = inverse_R, YY, Sp[1:], Yp[1:]
        self.gamma, self.count = sy / yy, self.count + 1

    def forget(self) -> None:
        self.inverse_R, self.gamma, self.count = np.zeros_like(self.YY), 0.0, 0


def _numbers(pending: list[Any]) -> Array:
    return np.array([float(number) for number in pending])
