"""What the interior-point method asks of a problem: products, factorise, solve."""

import abc
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import opdsl as od
from opdsl import Vector
from opdsl.solvers.interfaces.formulation import Formulation, Point, Traits
from opdsl.solvers.interfaces.kkt import NAMES
from opdsl.solvers.interfaces.result import Halt, Solution


class BoundSide(NamedTuple):
    """The lower bounds, x - bound >= 0, or with the sign -1 the upper ones.

    Where a bound is not `present` it is stored as 0, its distance t as 1 and its dual z as 0.
    """

    sign: float
    bound: Vector
    present: Vector

    def only(self, v: Vector | float) -> Vector:
        return od.where(self.present, v, 0.0)  # type: ignore[no-any-return]


class Linearisation(NamedTuple):
    """The problem at a point: `shortfall` is b - A x. A and Q give `A @ x`, `A.T @ y`, `Q @ x`."""

    f: float
    g: Vector
    shortfall: Vector
    A: Any
    Q: Any


class Direction(NamedTuple):
    """With the longest steps that keep t and z from turning negative."""

    x: Vector
    y: Vector
    t: list[Vector]
    z: list[Vector]
    primal_room: float
    dual_room: float

    def steps(self, share: float = 1.0) -> tuple[float, float]:
        return min(1.0, share * self.primal_room), min(1.0, share * self.dual_room)


class StandardForm(Formulation):
    """min f(x) subject to A x = b and bounds.

    On the central path t z = mu * `weights`, and `pairs` is their sum over the bounds present. A
    subclass sets `spaces`.
    """

    keeps_feasible = False
    sides: list[BoundSide]
    pairs: float
    weights: Vector | float = 1.0
    factor_cost: float  # of a factorisation, in solves
    is_warm = False  # the run's first iterate has the duals of an earlier result
    is_last_attempt = False  # no point is within `tol`, so the least contradiction is a proof

    @abc.abstractmethod
    def at(self, x: Vector) -> "Iterate":
        """With all duals zero."""

    @abc.abstractmethod
    def model(self, x: Vector, y: Vector) -> Linearisation:
        """Called inside `fuse()`, where it may leave `f` pending."""

    @abc.abstractmethod
    def factorise(
        self, model: Linearisation, theta_x: Vector, theta_y: float, floor: float
    ) -> None:
        """Of [[-Q - diag(theta_x), A'], [A, theta_y I]]. A pivot below `floor` is replaced."""

    @abc.abstractmethod
    def solve(self, bx: Vector, by: Vector) -> tuple[Vector, Vector]:
        """With the last factorisation."""

    @abc.abstractmethod
    def verify(self, point: "Iterate") -> Solution:
        """The point in the user's variables, with the test of `optimal` applied there."""

    @abc.abstractmethod
    def without_objective(self) -> "StandardForm":
        """The same constraints, with f = 0."""

    def least_gap(self, point: "Iterate") -> float:
        """A smaller gap would gain nothing, and spoil the factors."""
        return 1e-4 * self.tol * (1 + abs(point.f))

    def consistent_at(self, x: Vector) -> "StandardForm":
        """With b moved so that x, which is feasible within `tol`, is so exactly."""
        return self

    def rays(self) -> "StandardForm":
        """The problem of finding the steepest direction in which f falls for ever."""
        raise NotImplementedError

    def least_excess(self) -> "StandardForm":
        """Of a convex problem: that of exceeding the limits of its nonlinear rows the least."""
        raise NotImplementedError

    def infeasibility_proof(self, y: Vector, x: Vector) -> Halt | None:
        """The verdict, if these multipliers show that no point meets the constraints."""
        return None

    def unboundedness_proof(self, dx: Vector) -> Halt | None:
        """The verdict, if the objective falls for ever along dx from any feasible point."""
        return None

    def solution(self, point: Any) -> Solution:
        return point.verified  # type: ignore[no-any-return]

    def optimality(self, point: Any) -> float:
        """The real test takes several products, so it waits for an estimate."""
        return point.estimate if point.estimate > self.tol else point.verified.optimality  # type: ignore[no-any-return]

    def log_columns(self, point: Any) -> dict[str, float]:
        return dict(zip(NAMES, point.errors, strict=True))

    def refreshed(self, point: Point) -> Point:
        return point

    def variant(self, name: str) -> "StandardForm":
        makers = {
            "feasibility": self.without_objective,
            "rays": self.rays,
            "excess": self.least_excess,
        }
        other = makers[name]()
        other.variant_name = name
        return other

    def saved(self, point: Any) -> dict[str, Any]:
        return {"x": point.x, "y": point.y, "t": point.t, "z": point.z}

    def restored(self, x: Vector, **carried: Any) -> "Iterate":
        return Iterate(self, x, **carried)

    def admissible(self, x: Vector) -> Vector:
        for side in self.sides:
            x = od.where(side.present & (side.sign * (x - side.bound) < 0), side.bound, x)
        return x

    def traits(self, x: Vector) -> Traits:
        model = self.at(x).model
        bounds = {
            f"{'lower' if s.sign > 0 else 'upper'} bounds": od.where(s.present, s.bound, math.inf)
            for s in self.sides
        }
        return {
            "variables": {"objective": float(model.f), "gradient": model.g, **bounds},
            "rows": {"constraints": model.shortfall},
        }


class Iterate(Point):
    """x, the row duals y, and for each side the distances t to the bounds and their duals z.

    The distances are variables of their own, since x - bound would lose them to rounding. `xi_p`,
    `xi_d` and `xi_t` are what the rows, stationarity and those definitions miss by.
    """

    form: StandardForm
    has_open_gap = False  # verifying it has shown that complementarity is what it lacks most

    def __init__(
        self, form: StandardForm, x: Vector, y: Vector, t: Sequence[Vector], z: Sequence[Vector]
    ) -> None:
        super().__init__(form, x)
        self.y = y = y.copy()
        with od.fuse():
            self.model = model = form.model(self.x, y)
            pull = model.A.T @ y
            self.t, self.z = t, z = [*map(od.Vector.copy, t)], [*map(od.copy, z)]
            xi_d, self.xi_t = model.g - pull, []
            for side, t_k, z_k in zip(form.sides, t, z, strict=True):
                xi_d = xi_d - side.sign * z_k
                self.xi_t.append(side.only(side.sign * (self.x - side.bound) - t_k).copy())
            self.xi_p, self.xi_d = model.shortfall.copy(), xi_d.copy()
            gaps = [*map(od.dot, t, z)]
            worths = [*map(od.dot, (y, *z), (self.xi_p, *self.xi_t))]
            squares = [od.dot(v, v) for v in (self.xi_p, self.xi_d, self.x, y, model.g, *self.xi_t)]
        rows, stationarity, primal, multipliers, gradient, *bounds = map(float, squares)
        self.f, self.gap = float(model.f), sum(map(float, gaps))
        # What the infeasibility would cost at the present duals.
        self.primal_worth = float(worths[0]) - sum(map(float, worths[1:]))
        self.mu = self.gap / (form.pairs or 1)
        self.row_error, self.primal_error = math.sqrt(rows), math.sqrt(rows + sum(bounds))
        self.primal_size, self.dual_size = math.sqrt(primal), math.sqrt(multipliers + gradient)
        self.dual_error = math.sqrt(stationarity)
        self.infeasibility = self.primal_error / (1 + self.primal_size)
        relative = self.dual_error / (1 + self.dual_size), self.gap / (1 + abs(self.f))
        self.errors = self.infeasibility, *relative
        self.estimate = max(self.errors)
        self.is_finite = math.isfinite(self.f + self.gap + sum(map(float, squares)))

    @cached_property
    def verified(self) -> Solution:
        return self.form.verify(self)

    def moved(self, d: Direction, primal_step: float, dual_step: float) -> "Iterate":
        return Iterate(
            self.form,
            self.x + primal_step * d.x,
            self.y + dual_step * d.y,
            [t + primal_step * dt for t, dt in zip(self.t, d.t, strict=True)],
            [z + dual_step * dz for z, dz in zip(self.z, d.z, strict=True)],
        )
