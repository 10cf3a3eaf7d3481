"""Restarted Halpern PDHG with reflection (Lu and Yang 2024; Lu, Peng and Yang 2025).

It uses only what a method of the user's may: the public language and the problem's data.
"""

import math
from collections.abc import Iterator
from typing import Any

import opdsl as od
from opdsl import Vector
from opdsl.solvers.interfaces.options import Count
from opdsl.solvers.interfaces.quadratic import WithRows
from opdsl.solvers.interfaces.state import State

_ETA = 0.998  # the step must be below 1 / |A|, and the scaling has made |A| at most 1
# A restart is due when the fixed-point error has fallen by the first share; or by the second, and
# rises again; or when the steps since the last are the third share of all.
_SUFFICIENT, _NECESSARY, _ARTIFICIAL = 0.2, 0.8, 0.36
_SMOOTHING = 0.9  # of the primal weight's logarithm
_MOST_CHANGE, _LARGEST_WEIGHT = 30.0, 1e7


def pdhg(problem: WithRows, state: State, *, steps: Count = 40) -> Iterator[State]:
    """min c'x + x'Qx / 2 between bounds on x and on A x, for two products a step (three with Q).

    With T the step of the primal-dual hybrid gradient method and z0 the last restart,
    z <- k / (k + 1) * (2 T(z) - z) + z0 / (k + 1). An iteration is `steps` of those.
    The step in x is shortened by the sums of |Q|, which makes it exact where Q is diagonal.
    """
    A, Q, c = problem.A, problem.Q, problem.c
    if state.iteration == 0:
        state.omega, state.ray = 1.0, None
        _restart(state)
    curvatures = 0.0 if problem.is_linear else od.vector(abs(Q) @ od.ones_like(c), layout=c.layout)

    bounds = problem.bounds
    limits = bounds.lower, bounds.upper, problem.row_lower, problem.row_upper

    while True:
        if problem.ray and not state.ray:  # far out on it, x may never become feasible
            state.x, state.y = problem.project(od.zeros_like(c)).copy(), od.zeros_like(state.y)
            state.omega, state.ray = 1.0, problem.ray
            _restart(state)
        if state.ray:
            problem.ray, c = state.ray, od.zeros_like(c)
        (x, y), (x0, y0) = state.z, state.anchor
        tau, sigma = 1 / (state.omega / _ETA + curvatures), _ETA * state.omega
        data = A, None if problem.is_linear else Q, c, *limits, tau, sigma
        for count in (1, steps - 1) if state.k == 0 and steps > 1 else (steps,):
            x, y = _halpern(data, x, y, x0, y0, state.k, count - 1)
            state.x, state.y = (v.copy() for v in _step(data, x, y))
            error = _distance(problem, state.x - x, state.y - y, tau, sigma)
            state.first_error = state.first_error if state.k else error
            state.k += count
            x, y = _mixed(x, state.x, x0, state.k).copy(), _mixed(y, state.y, y0, state.k).copy()
        state.z = [x, y]
        problem.counts["steps"] += steps

        if (
            error <= _SUFFICIENT * state.first_error
            or state.last_error < error <= _NECESSARY * state.first_error
            or state.k >= _ARTIFICIAL * steps * (state.iteration + 1)
        ):
            state.omega = _primal_weight(state.omega, od.norm(state.x - x0), od.norm(state.y - y0))
            _restart(state)
        else:
            state.last_error = error
        yield state


def _step(data: Any, x: Vector, y: Vector) -> tuple[Vector, Vector]:
    """T(z)."""
    A, Q, c, lower, upper, row_lower, row_upper, tau, sigma = data
    g = c if Q is None else c + Q @ x
    x_new = x - tau * (g - A.T @ y)
    x_new = x_new if lower is None and upper is None else od.clip(x_new, lower, upper)
    v = A @ (2 * x_new - x) - y / sigma
    return x_new, sigma * (od.clip(v, row_lower, row_upper) - v)


@od.jit
def _halpern(
    data: Any, x: Vector, y: Vector, x0: Vector, y0: Vector, k: int, count: int
) -> tuple[Vector, Vector]:
    for done in range(count):
        x_new, y_new = _step(data, x, y)
        x, y = _mixed(x, x_new, x0, k + done + 1), _mixed(y, y_new, y0, k + done + 1)
    return x, y


def _mixed(old: Vector, new: Vector, anchor: Vector, k: int) -> Vector:
    return k / (k + 1) * (2 * new - old) + anchor / (k + 1)


def _restart(state: State) -> None:
    state.z, state.anchor = ([state.x.copy(), state.y.copy()] for _ in range(2))
    state.k, state.first_error, state.last_error = 0, math.inf, math.inf


def _distance(
    problem: WithRows, dx: Vector, dy: Vector, tau: Vector | float, sigma: float
) -> float:
    """In the norm in which T does not expand."""
    image, bend = problem.A @ dx, 0.0 if problem.is_linear else od.dot(dx, problem.Q @ dx)
    square = od.dot(dx, dx / tau) - bend + od.dot(dy, dy / sigma + 2 * image)
    return math.sqrt(max(square, 0.0))


def _primal_weight(omega: float, primal_move: float, dual_move: float) -> float:
    """It balances the distances that x and y have come, of which one may be 0 or mere rounding."""
    if not 0 < primal_move + dual_move < math.inf:
        return omega
    ratio = dual_move / (omega * primal_move) if primal_move else math.inf
    omega *= min(max(ratio, 1 / _MOST_CHANGE), _MOST_CHANGE) ** _SMOOTHING
    return min(max(omega, 1 / _LARGEST_WEIGHT), _LARGEST_WEIGHT)
