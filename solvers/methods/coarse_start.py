"""A start from the coarse levels of multigrid.

An iteration of GPCG moves a free boundary by a few cells. On a coarse level the cells are large and
the iterations cheap, so the boundary arrives on each level nearly in its place.
"""

import math
from collections.abc import Callable
from typing import Any

import opdsl as od
from opdsl import Vector
from opdsl.preconditioning.multigrid import Level
from opdsl.solvers.interfaces.formulation import Point
from opdsl.solvers.interfaces.quadratic import Quadratic
from opdsl.solvers.interfaces.result import Halt
from opdsl.solvers.linear.preconditioners import Faces

Iteration = Callable[[Quadratic, Faces, Point, float], Point]

_FEWEST = 100  # variables; a smaller level is not worth solving
_SHRINKAGE = 3  # nor is one that has more than 1/3 of the variables of the last that is solved
_MAX_ITERATIONS = 8  # on a level
_SETTLED = 0.01  # an iteration that gains this share of the level's first is its last
_REDUCTION = 1e-6  # of a level's optimality, that is enough


def nested_start(problem: Quadratic, faces: Faces, given: Point, iteration: Iteration) -> Point:
    """The better of the given point and the one that the coarse levels lead to."""
    levels = [level for level in faces.levels if level.A.width >= _FEWEST]
    if len(levels) < 2:
        return given
    forms = [problem]
    for level in levels[:-1]:
        forms.append(_coarsened(forms[-1], level))
    solved = [0]
    for depth, level in enumerate(levels):
        if _SHRINKAGE * level.A.width <= levels[solved[-1]].A.width:
            solved.append(depth)

    x = forms[-1].project(od.zeros_like(forms[-1].c))
    for depth in range(len(levels) - 1, 0, -1):
        if depth in solved:
            form = forms[depth]
            own = Faces(
                form.Q,
                "multigrid",
                form.reproducible,
                form.counts,
                form.times,
                faces.levels[depth:],
            )
            try:
                x = _solved(form, own, form.at(x), iteration).x
            except Halt:  # the coarse problem has fewer bounds, and so proves nothing
                return given
            problem.counts["coarse_cg_iterations"] += form.counts["cg_iterations"]
        x = _interpolated(x, forms[depth], forms[depth - 1], levels[depth - 1])
    start = problem.at(x)
    return start if start.f < given.f else given


def _coarsened(problem: Quadratic, level: Level) -> Quadratic:
    """The problem in y, for x = P y, with the bounds of the points that the next level keeps."""
    assert level.below
    bounds = problem.bounds.lower, problem.bounds.upper
    lower, upper = (level.inject(b) if isinstance(b, Vector) else b for b in bounds)
    return problem.alike(level.below.A, level.restrict(problem.c), lower, upper)


def _solved(problem: Quadratic, faces: Faces, point: Point, iteration: Iteration) -> Point:
    tol, best = _REDUCTION * point.optimality, 0.0
    for _ in range(_MAX_ITERATIONS):
        if problem.watch.is_up():
            break
        last, point = point, iteration(problem, faces, point, tol)
        best = max(best, gain := last.f - point.f)
        if gain <= _SETTLED * best or point.optimality <= tol:
            break
    return point


def _interpolated(y: Vector, coarse: Quadratic, fine: Quadratic, level: Level) -> Vector:
    """P y, and on its bound wherever all the points that an entry comes from are on theirs."""

    def spread(v: Vector) -> Vector:
        return od.vector(level.interpolate(v), layout=fine.c.layout)

    x, is_reached = spread(y), spread(od.ones_like(y)) != 0
    for side in "lower", "upper":
        if (bound := getattr(coarse.bounds, side)) is not None:
            is_held = is_reached & (spread(od.where(y == bound, 0.0, 1.0)) == 0)
            own: Any = getattr(fine.bounds, side)
            x = od.where(is_held & (abs(own) < math.inf), own, x).copy()
    return fine.project(x).copy()
