"""GPCG, by Moré and Toraldo, as in section 3 of Benson, McInnes and Moré, GPCG: a case study in the
performance and scalability of optimization algorithms (2000). The numbers are that paper's."""

import math
from collections.abc import Iterator
from functools import partial

import opdsl as od
from opdsl import Vector
from opdsl.internal import kept
from opdsl.solvers.conjugate_gradients import ConjugateGradients
from opdsl.solvers.nested import nested_start
from opdsl.solvers.options import Flag, Fraction
from opdsl.solvers.preconditioners import Faces, Preconditioner
from opdsl.solvers.protocols import Point
from opdsl.solvers.qcg import has_passed
from opdsl.solvers.quadratic import Move, Quadratic
from opdsl.solvers.result import Halt, Status
from opdsl.solvers.state import State

_MU = 0.01  # the share of the slope that a step must realise
_MAX_HALVINGS = 200
_JUST_PAST = 1 + 1e-12  # so that rounding does not leave a variable short of its bound
_MAX_PROJECTIONS = 100  # in one iteration
_STEPS_A_VARIABLE = 10  # of conjugate gradients on one face
_REDUCTION = 0.1  # of eta2
_MARGIN = 0.1  # conjugate gradients stop once their residual is this share of tol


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
                raise Halt(
                    Status.STALLED, "no step lowers f; tol may be below what rounding allows"
                )
            state.move_to(problem.refreshed(point))
        yield state


def _iteration(
    problem: Quadratic, faces: Faces, point: Point, tol: float, eta1: float, eta2: float
) -> Point:
    point, free = _gradient_projection(problem, point, eta1)
    return _face_search(problem, faces, point, free, eta2, tol)


def _gradient_projection(problem: Quadratic, y: Point, eta1: float) -> tuple[Point, Vector]:
    """The last iterate, and the mask of its free variables."""
    free, best = _survey(problem, y, None)[0], 0.0
    for _ in range(_MAX_PROJECTIONS):
        d = kept(problem.bounds.unblocked(y.x, -y.g))  # (2.3), negated
        move, _ = _projected_search(problem, y, d, problem.best_step(y, d))  # (3.3)
        if move is None:
            break
        problem.counts["gradient_projections"] += 1
        y = move.point
        free, changes, _ = _survey(problem, y, free)
        if not changes or move.decrease <= eta1 * best:  # (3.4), (3.5)
            break
        if has_passed(problem.deadline, d):
            break
        best = max(best, move.decrease)
    return y, free


def _face_search(
    problem: Quadratic, faces: Faces, x: Point, free: Vector, eta2: float, tol: float
) -> Point:
    """Search the face of x, and smaller ones, for as long as all active variables are binding.

    Beyond the paper, a step that the bounds cut short is followed by a search of its face too:
    gradient projection would free the same variables again, and zigzag.
    """
    while size := od.sum(free):
        origin, cg = x, ConjugateGradients(faces.face(free), x.g, problem.times)  # (3.7)
        gains = _gains(problem, cg, _STEPS_A_VARIABLE * int(size), _MARGIN * tol)
        best, has_left = 0.0, False
        while not has_left:
            is_spent = True
            for gain in gains:
                if gain <= eta2 * (best := max(best, gain)):  # (3.8)
                    is_spent = False
                    break
            move, alpha = _projected_search(problem, origin, kept(cg.w), 1.0)  # (3.9)
            x = move.point if move else x
            if (ray := cg.not_upward) is not None and alpha in (0, 1):
                move, alpha = _projected_search(problem, x, ray, problem.best_step(x, ray))
                x, alpha = move.point if move else x, 0.0

            free, changes, is_binding = _survey(problem, x, free)
            has_left = changes > 0
            if x.optimality <= tol or has_passed(problem.deadline, free):
                return x
            if has_left and alpha < 1:
                break
            if not is_binding or (not has_left and (is_spent or alpha < 1)):  # (3.10)
                return x
            eta2 *= _REDUCTION
    return x


def _gains(problem: Quadratic, cg: ConjugateGradients, most: int, enough: float) -> Iterator[float]:
    for _ in range(most):
        if (gain := cg.step(enough)) is None:
            return
        problem.counts["cg_iterations"] += 1
        yield gain
        if has_passed(problem.deadline, problem.c):
            return


def _projected_search(
    problem: Quadratic, y: Point, d: Vector, alpha: float
) -> tuple[Move | None, float]:
    """Halve alpha until P(y + alpha d) is low enough, (3.1) and (3.2). Gives the move and alpha.

    As Moré and Toraldo do, it tries the step to the first bound before any that is shorter.
    """
    first = None
    if alpha == math.inf:  # no minimum lies along d: begin past the last bound that it meets
        first, last = _breakpoints(problem, y, d)
        alpha = 2 * last
    for _ in range(_MAX_HALVINGS if alpha else 0):
        if (move := problem.move(y, problem.project(y.x + alpha * d))) is None:
            break
        if 0 < move.decrease < math.inf and move.decrease >= -_MU * move.slope:
            return move, alpha
        first = first or _breakpoints(problem, y, d)[0]
        alpha = first if alpha / 2 < first < alpha else alpha / 2
    return None, 0.0


def _breakpoints(problem: Quadratic, y: Point, d: Vector) -> tuple[float, float]:
    """The steps at which y + alpha d has just passed its first bound, and meets its last."""
    reach = problem.bounds.room(y.x, d) / abs(d)
    with od.fuse():
        first = od.min(od.where(reach > 0, reach, math.inf))
        last = od.max(od.where(reach < math.inf, reach, 0.0))
    return _JUST_PAST * float(first), float(last)


def _survey(
    problem: Quadratic, point: Point, was_free: Vector | None
) -> tuple[Vector, float, bool]:
    """The mask of the free variables, how many have changed, and if all others are binding."""
    bounds, x, g = problem.bounds, point.x, kept(point.g)
    with problem.times.on("reductions"), od.fuse():
        free = kept(bounds.distance(x) > 0 if bounds else od.isfinite(x))
        changes = 0.0 if was_free is None else od.sum(free ^ was_free)
        is_loose = od.any(~free & (bounds.unblocked(x, -g) != 0))
        _ = point.optimality
    return free, float(changes), not is_loose
