"""GPCG, by Moré and Toraldo, as in section 3 of Benson, McInnes and Moré, GPCG: a case study in the
performance and scalability of optimization algorithms (2000). The numbers are that paper's."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import opdsl as od
from opdsl import Vector
from opdsl.solvers.interfaces.formulation import Point
from opdsl.solvers.interfaces.options import Flag, Fraction
from opdsl.solvers.interfaces.quadratic import Quadratic
from opdsl.solvers.interfaces.state import State
from opdsl.solvers.linear.cg import ConjugateGradients
from opdsl.solvers.linear.preconditioners import Faces, Preconditioner
from opdsl.solvers.methods.coarse_start import nested_start
from opdsl.solvers.searches.armijo import no_descent
from opdsl.solvers.searches.projected_search import projected_search

_MAX_PROJECTIONS = 100  # in one iteration
_STEPS_A_VARIABLE = 10  # of conjugate gradients on one face
_REDUCTION = 0.1  # of eta2
_MARGIN = 0.1  # conjugate gradients stop once their residual is this share of tol


class _Iterate(NamedTuple):
    point: Point
    descent: Vector  # the projected gradient (2.3), negated
    free: Vector
    free_count: int
    is_on_new_face: bool
    is_binding: bool  # in every active variable


def gpcg(
    problem: Quadratic,
    state: State,
    *,
    preconditioner: Preconditioner = "auto",
    eta1: Fraction = 0.1,
    eta2: Fraction = 0.05,
    coarse_start: Flag = True,
) -> Iterator[State]:
    """Minimise a convex quadratic between bounds. Gradient projection finds a face, and
    preconditioned conjugate gradients search it. Each gives way to the other once a step gains no
    more than `eta1`, or `eta2`, times the best of its steps.

    With multigrid and `coarse_start`, the first iteration begins at the solution of the coarse
    levels if that is better. The state is x alone.
    """
    problem.patience = 0.1  # an iteration has many steps
    problem.counts.update(gradient_projections=0, cg_iterations=0, faces=0)
    faces = Faces(problem.Q, preconditioner, problem.reproducible, problem.counts, problem.times)
    iteration = partial(_iteration, eta1=eta1, eta2=eta2)
    if state.iteration == 0 and coarse_start and len(faces.levels) > 1:
        with problem.times.on("coarse_start"):
            state.point = nested_start(problem, faces, state.point, iteration)

    while True:
        with problem.times.on("updates"):
            point = iteration(problem, faces, state.point, state.tol)
            if point is state.point and not point.optimality <= state.tol:
                raise no_descent()
            state.move_to(problem.refreshed(point))
        yield state


def _iteration(
    problem: Quadratic, faces: Faces, point: Point, tol: float, eta1: float, eta2: float
) -> Point:
    y = _gradient_projection(problem, _surveyed(problem, point), eta1)
    return _face_search(problem, faces, y, eta2, tol).point


def _gradient_projection(problem: Quadratic, y: _Iterate, eta1: float) -> _Iterate:
    best = 0.0
    for _ in range(_MAX_PROJECTIONS):
        alpha = problem.best_step(y.point, y.descent)  # (3.3)
        move, alpha = projected_search(problem, y.point, y.descent, alpha)  # (3.1), (3.2)
        if move is None:
            break
        problem.counts["gradient_projections"] += 1
        y, best = _surveyed(problem, move.point, y), max(best, move.decrease)
        if not y.is_on_new_face or move.decrease <= eta1 * best:  # (3.4), (3.5)
            break
        if problem.watch.is_up():
            break
    return y


def _face_search(
    problem: Quadratic, faces: Faces, x: _Iterate, eta2: float, tol: float
) -> _Iterate:
    """Search the face of x, and smaller ones, for as long as all active variables are binding.

    Beyond the paper, a step that the bounds cut short is followed by a search of its face too:
    gradient projection would free the same variables again, and zigzag.
    """
    face = None
    while x.free_count and not x.point.optimality <= tol:
        face = face or _Face(problem, faces, x, tol)
        is_solved = face.descend(eta2)
        point, is_cut = face.search(x.point)
        x = _surveyed(problem, point, x)
        if problem.watch.is_up():
            break
        if x.is_on_new_face:
            face = None
            if is_cut:
                continue
        if not x.is_binding or (face and (is_solved or is_cut)):  # (3.10)
            break
        eta2 *= _REDUCTION
    return x


class _Face:
    """Conjugate gradients on the face of one point (3.7), which can be taken further."""

    def __init__(self, problem: Quadratic, faces: Faces, x: _Iterate, tol: float) -> None:
        self._problem, self._origin, self._enough = problem, x.point, _MARGIN * tol
        A, M, restrict, self._extend = faces.face(x.free)
        self._cg = ConjugateGradients(A, M, restrict(x.point.g), problem.times)
        self._steps_left, self._best = _STEPS_A_VARIABLE * x.free_count, 0.0

    def descend(self, eta2: float) -> bool:
        """Until a step gains little (3.8). True if it ended because none is left to take."""
        while self._steps_left and (gain := self._cg.step(self._enough)) is not None:
            self._problem.counts["cg_iterations"] += 1
            self._steps_left, self._best = self._steps_left - 1, max(self._best, gain)
            if gain <= eta2 * self._best or self._problem.watch.is_up():
                return False
        return True

    def search(self, present: Point) -> tuple[Point, bool]:
        """The projected search along the steps so far (3.9), and then along any direction without
        curvature that they met. Gives the point, and whether bounds cut the way there short."""
        problem, cg = self._problem, self._cg
        move, alpha = projected_search(problem, self._origin, self._extend(cg.w).copy(), 1.0)
        point = move.point if move else present
        if cg.not_upward is None or 0 < alpha < 1:
            return point, alpha < 1
        ray = self._extend(cg.not_upward).copy()
        move, _ = projected_search(problem, point, ray, problem.best_step(point, ray))
        return move.point if move else point, True


def _surveyed(problem: Quadratic, point: Point, last: _Iterate | None = None) -> _Iterate:
    """One pass."""
    bounds, x = problem.bounds, point.x
    with problem.times.on("reductions"), od.fuse():
        free = (bounds.distance(x) > 0 if bounds else od.isfinite(x)).copy()
        descent = bounds.unblocked(x, -point.g).copy()
        count, is_loose, _ = od.sum(free), od.any(~free & (descent != 0)), point.optimality
        has_changed = True if last is None else od.any(free ^ last.free)
    return _Iterate(point, descent, free, int(count), bool(has_changed), not is_loose)
