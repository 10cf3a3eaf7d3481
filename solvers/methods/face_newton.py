"""GENCAN's iteration for a function that offers a preconditioner and a model of itself on lines.

A penalty makes gradient steps tiny, so a face is left by a Newton step on the wider face. A shift
of the Hessian, which follows the lengths of the steps, takes the place of the trust radius.
"""

import abc
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import opdsl as od
from opdsl import Vector
from opdsl.internal import kept
from opdsl.solvers.interfaces.bounds import masked
from opdsl.solvers.interfaces.formulation import Line, Point
from opdsl.solvers.interfaces.kkt import Limit
from opdsl.solvers.interfaces.result import Halt
from opdsl.solvers.interfaces.smooth import Box
from opdsl.solvers.interfaces.state import State
from opdsl.solvers.linear.qcg import qcg
from opdsl.solvers.searches.armijo import ARMIJO, LONGEST_STEP, no_descent, rounding
from opdsl.solvers.searches.face_steps import extrapolated

FIRST_SHIFT, _SMALLEST_SHIFT = 1e-6, 1e-20
_ROUNDS = 4  # of solving again on a smaller face, within one step
_REFINEMENTS = 5  # steps of QCG where the preconditioner is a factorisation
_BRIEF = 10  # steps of QCG while bounds and kinks keep cutting the steps short
_SHORT, _LONG = 0.1, 0.5  # steps that raise the shift, and that lower it


class NewtonSystem(NamedTuple):
    H: Callable[[Vector], Vector]
    M: Callable[[Vector], Vector] | None = None  # the preconditioner
    is_factorised: bool = False


class LineModel(Line, abc.ABC):
    """An approximation along a line, whose values are cheap."""

    @abc.abstractmethod
    def minimiser(self, longest: float) -> float: ...

    @abc.abstractmethod
    def drift(self, trial: Point, least: float) -> Vector | None:
        """The part of the gradient at a trial point that the model missed, if that explains more
        than `least` of the value."""

    @abc.abstractmethod
    def inform(self, point: Point, alpha: float) -> None:
        """Pass on to the next iterate what the model knows of it."""


class Preconditioned(Box):
    """The sum of `metric` times the squares of a step is in the units of f."""

    metric: Limit
    is_quadratic: bool  # piecewise, so that `model` is exact

    @abc.abstractmethod
    def newton_system(self, point: Point, free: Vector | None, shift: float) -> NewtonSystem | None:
        """The Hessian plus `shift` times the metric; None if found indefinite on the face."""

    @abc.abstractmethod
    def model(self, origin: Point, d: Vector, slope: float) -> LineModel: ...

    def scaled_gradient(self, point: Point) -> Vector:
        """P(x - g / metric) - x."""
        return self.bounds.projected_gradient(point.x, point.g / self.metric)


def newton_steps(
    problem: Preconditioned, state: State, eta: float, max_inner: int
) -> Iterator[State]:
    """Sets `state.decrement`, twice the decrease that the last Newton step promised."""
    bounds, metric = problem.bounds, problem.metric
    if state.iteration == 0:
        state.shift = getattr(state, "shift", FIRST_SHIFT)
        state.met_bound, state.first_norm = False, 0.0
    while True:
        x, g = state.x, state.g
        with od.fuse():
            free = kept(bounds.free(x)) if bounds else None
            p = kept(problem.scaled_gradient(state.point))
            inner, whole = od.dot(masked(p, free), metric * p), od.dot(p, metric * p)
            size = od.norm(x)
        state.first_norm = state.first_norm or float(whole)
        if free is not None and (inner < eta**2 * whole or not state.met_bound):
            either_way = od.where(g == 0, 1.0, -g)  # where nothing presses, both ways are tried
            free = kept(~(bounds.is_blocked(x, -g) & bounds.is_blocked(x, either_way)))
        progress = (whole / state.first_norm) ** 0.25 if state.first_norm else 0.0
        if problem.is_quadratic:  # the next kink or bound would undo a more exact step
            allowance = _BRIEF * (1 if state.shift >= 1e-4 else 3 + state.iteration // 5)
            face = FaceNewton(problem, state, size, 0.3, min(max_inner, allowance))
        else:
            face = FaceNewton(problem, state, size, min(0.1, max(progress, 1e-3)), max_inner)
        shift = state.shift

        new, alpha = _search(problem, state, face.direction(free), face)
        if new is None:
            new, alpha = _search(problem, state, p, None)[0], 0.0
        if new is None:
            raise no_descent()

        if problem.is_quadratic and not face.system.is_factorised:
            state.shift = _tight_shift(state.shift, alpha)
        elif alpha < _SHORT and not (alpha and state.met_kink):
            state.shift = min(4 * max(state.shift, 1e-10), LONGEST_STEP)
        elif alpha > _LONG:
            state.shift = max(state.shift / (3 if state.shift > shift else 10), _SMALLEST_SHIFT)
        state.move_to(new)
        yield state


def _tight_shift(shift: float, alpha: float) -> float:
    """Follows the accepted steps closely. Along the flat directions of a linear program, QCG would
    otherwise spend its products on a step that the first few bounds cut short."""
    if alpha >= _LONG:
        return max(shift / (2 if shift > 1e-4 else 10), _SMALLEST_SHIFT)
    return min(max(shift * _LONG / max(alpha, _LONG / 10), 1e-4), LONGEST_STEP)


class FaceNewton:
    """Newton's equations at the present point, whose norm is `size`, on the `free` variables."""

    system = NewtonSystem(lambda v: v)
    free: Vector | None = None

    def __init__(
        self, problem: Preconditioned, state: State, size: float, forcing: float, max_inner: int
    ) -> None:
        self._problem, self._state, self._forcing = problem, state, forcing
        self._max_inner = min(max_inner, 10 * len(state.x))
        self._radius = (1e3 if problem.is_quadratic else 100) * (1 + float(size))

    def direction(self, free: Vector | None) -> Vector:
        """Variables that it would push through their bound at once leave the face."""
        state, bounds = self._state, self._problem.bounds
        for _ in range(_ROUNDS):
            growth = 4.0
            while not self._enter(free):
                if state.shift > LONGEST_STEP:
                    return od.zeros_like(state.x)
                state.shift, growth = max(growth * state.shift, 1e-12), 2 * growth
            d = self.solve(state.g)
            if free is None:
                break
            with od.fuse():
                blocked = kept(bounds.is_blocked(state.x, d) & (d != 0))
                d[:] = od.where(blocked, 0.0, d)
                count = od.sum(blocked) if self.system.is_factorised else 0
            if not count:
                break
            free = kept(free & ~blocked)
        return d

    def pinned(self, d: Vector) -> Vector:
        """A feasible step: entries of d that cross a bound stop on it, and the rest make up."""
        state, bounds = self._state, self._problem.bounds
        fixed = od.zeros_like(d)
        for rounds_left in range(_ROUNDS, -1, -1):
            with od.fuse():
                clipped = kept(bounds.projected_gradient(state.x, -d))
                crossing = kept(clipped != d)
                fixed[:] = od.where(crossing, clipped, fixed)
                count = od.sum(crossing)
            if not (count and rounds_left and self._enter(kept(self.free & ~crossing))):
                break
            d = kept(fixed + self.solve(kept(state.g + self.system.H(fixed))))
        return clipped

    def solve(self, g: Vector) -> Vector:
        problem, (H, M, is_factorised), d = self._problem, self.system, od.zeros_like(g)

        def counted(v: Vector) -> Vector:
            problem.counts["hessian_products"] += 1
            return H(v)

        qcg(
            counted,
            g,
            self.free,
            d,
            M=M,
            radius=self._radius,
            forcing=1e-4 if is_factorised else self._forcing,
            patience=0.1 if self._state.met_bound and not is_factorised else 0.0,
            max_iter=_REFINEMENTS if is_factorised else self._max_inner,
            watch=problem.watch,
        )
        return d

    def _enter(self, free: Vector | None) -> bool:
        if system := self._problem.newton_system(self._state.point, free, self._state.shift):
            self.system, self.free = system, free
        return system is not None


class _Arc(Line):
    """The points P(origin + alpha d + alpha^2 bend), which follow a curved valley."""

    def __init__(self, origin: Point, d: Vector, slope: float, bend: Vector) -> None:
        super().__init__(origin, d, slope)
        self._bend = bend

    def _new_point(self, alpha: float) -> Point:
        form = self.origin.form
        return form.at(form.repair(self.origin.x + alpha * (self.d + alpha * self._bend)))


def _search(
    problem: Preconditioned, state: State, d: Vector, face: FaceNewton | None
) -> tuple[Point | None, float]:
    """A lower point, if there is one, and the share of d that led there."""
    bounds, origin, share = problem.bounds, state.point, 1.0
    with od.fuse():
        slope = od.dot(state.g, d)
        crowding = od.norm(od.where(d == 0, 0.0, d / bounds.room(state.x, d)), math.inf)
    if not -math.inf < slope < 0:
        return None, 0.0
    to_bound, model = 1 / crowding if crowding else math.inf, problem.model(origin, d, slope)
    alpha = model.minimiser(1e3 if problem.is_quadratic else 1.0)
    state.met_bound, state.decrement = alpha >= to_bound, -float(slope)

    path = problem.path(origin, d, slope)
    # A row that becomes active is in the next system. A larger shift would let it slip again.
    state.met_kink = problem.is_quadratic and not state.met_bound
    can_pin = state.met_bound and face and face.system.is_factorised
    if face and can_pin and not path.value(alpha) < (state.f + model.value(alpha)) / 2:
        step = face.pinned(kept(min(alpha, 1.0) * d))
        other = problem.model(origin, step, od.dot(state.g, step))
        if other.initial_slope < 0 and other.value(other.minimiser(1.0)) < model.value(to_bound):
            model, to_bound, share, alpha = other, math.inf, min(alpha, 1.0), other.minimiser(1.0)
            state.met_bound, path = False, problem.path(origin, step, other.initial_slope)
        else:
            face = None  # its factors are no longer those of d

    straight = path
    if face and not problem.is_quadratic:
        path, alpha = _curved(face, model, path, alpha)
    if alpha >= to_bound:
        point, alpha = _beyond_bound(path, alpha, to_bound, model.value(to_bound))
        path = straight
    else:
        point = None
    if point is None:
        line = model if problem.is_quadratic else path
        try:
            alpha = ARMIJO(line, state.f, alpha)
        except Halt:
            return None, 0.0
        point = line.point(alpha)
        if alpha == 1 and line is path and line.slope(1.0) < 0.5 * line.initial_slope:
            point = extrapolated(line)
    model.inform(point, alpha)
    return point, alpha * share


def _curved(face: FaceNewton, model: LineModel, path: Line, alpha: float) -> tuple[Line, float]:
    """Where the step fails because the valley bends, a second solve gives the bend."""
    origin, d, slope = path.origin, path.d, path.initial_slope
    if not origin.f + 0.25 * alpha * slope < path.value(alpha) < math.inf:
        return path, alpha
    if (drift := model.drift(path.point(alpha), -0.05 * alpha * slope)) is None:
        return path, alpha
    bend = kept(face.solve(drift) / alpha / alpha)
    with od.fuse():
        length, turn = od.norm(d), od.norm(bend)
    if not 0 < turn < math.inf:
        return path, alpha
    return _Arc(origin, d, slope, bend), min(alpha, float(length / turn))


def _beyond_bound(
    path: Line, alpha: float, to_bound: float, goal: float
) -> tuple[Point | None, float]:
    """A projected step that gains more than stopping at the first bound would."""
    form, goal = path.origin.form, min(goal, path.origin.f) - rounding(path)
    for _ in range(10):
        if alpha <= to_bound:
            break
        if path.value(alpha) < goal and form.has_finite_gradient(path.point(alpha)):
            return path.point(alpha), alpha
        alpha = min(alpha / 3, 1.0)
    return None, to_bound
