"""Noticing that Q is not positive definite, and what that means for the end of a run.

A small gradient also holds at a saddle point, and a method may never meet the direction that leads
down from it. So a run that seems optimal is followed by a search for one.
"""

import math
import weakref
from functools import cached_property
from typing import Any

import opdsl as od
from opdsl import Vector
from opdsl.matrices.symmetric import rounding_of
from opdsl.solvers.interfaces.formulation import Parabola, Point
from opdsl.solvers.interfaces.quadratic import Quadratic
from opdsl.solvers.interfaces.result import Halt, Solution, Status
from opdsl.solvers.linear.cg import FLAT
from opdsl.solvers.linear.spectrum import bend, not_upward

_LEAST_STEPS, _SHARE = 100, 4  # a search takes at most this many products, or 1/4 of the run's
_NEARLY_FLAT = 1e-10  # a relative curvature that may be due to a direction's last few digits
_TILTED = 1e-6  # the cosine between c and a flat direction that rounding cannot explain


class Curvature:
    def __init__(self, form: Quadratic) -> None:
        self.Q, self.c, self.bounds = form.Q, form.c, form.bounds
        self.form = weakref.proxy(form)  # a cycle would keep the run's vectors after its end
        self.seen: Vector | None = None  # a direction of the run that curved downwards
        self._has_begun = False

    def watch(self, line: Parabola) -> None:
        """End the run if this line shows that there is no minimum."""
        self._check_linear_variables()
        if line.curvature < 0 and self._curves_down(line.d, line.image):
            self.seen = line.d.copy()
            if self._is_ray(line.d):
                raise self._unbounded()

    def watch_ray(self, origin: Point, d: Vector, curvature: float, size: float) -> None:
        """Like `watch`, for the part of d that no bound stops, and for flat directions too.
        `curvature` and `size` are as `bend` gives them."""
        self._check_linear_variables()
        if not curvature < _NEARLY_FLAT * size:
            return
        if curvature < -rounding_of(self.Q.dtype) * size:
            self.seen = d.copy()
        ray, weights = _within(1.0, d, *self._open_sides), self.Q.weights
        curvature, size = bend(ray, self.form.check_product(ray), weights)
        if curvature < -rounding_of(self.Q.dtype) * size:
            raise self._unbounded()
        x, g, c = origin.x, origin.g, self.c
        with od.fuse():
            slope, cc, xQx = od.dot(g, ray), od.dot(c, c / weights), od.dot(x, g - c)
        # What little curvature is left could give the ray a slope in proportion to sqrt(x'Qx).
        if curvature <= FLAT * size and slope < -_TILTED * math.sqrt(size * (cc + abs(xQx))):
            raise self._unbounded("singular")

    def verdict(self, solution: Solution, ending: Halt) -> Halt:
        status, products = ending.status, self.form.counts["products"]
        is_brief = status == Status.ITERATION_LIMIT and products < _SHARE * _LEAST_STEPS
        was_cut_short = is_brief or status in (Status.STOPPED, Status.TIME_LIMIT)
        if isinstance(ending, _Proof) or (was_cut_short and self.seen is None):
            return ending
        movable = (self._lower < self._upper).copy()
        d = self.seen
        if d is None and not (status == Status.OPTIMAL and self._is_dominant(movable)):
            d = self._search(movable)
        if d is None:
            return ending
        if not self._curves_down(d):
            if status != Status.OPTIMAL and self._is_tilted_ray(d):
                return self._unbounded("singular")
            return Halt(status, f"{ending.message}; {self._fault('singular')}")
        if self._leads_down(d, *self._open_sides):
            return self._unbounded()
        if status != Status.OPTIMAL:
            return Halt(status, f"{ending.message}; {self._fault()}")
        best = "minimum" if self.form.sense > 0 else "maximum"
        if self._leads_down(d, *self._sides_without_slope(solution)):
            return Halt(Status.STALLED, f"{self._fault()}: x is stationary, but no {best}")
        return Halt(status, f"{ending.message}; {self._fault()}, so the {best} may be only local")

    def _check_linear_variables(self) -> None:
        if self._has_begun:
            return
        self._has_begun = True
        can_fall, can_rise = self._open_sides
        runs_off = (self.Q.row_sizes == 0) & ((self.c > 0) & can_fall | (self.c < 0) & can_rise)
        if od.any(runs_off):
            fault = self._fault(f"zero in row {self._first(runs_off)}")
            raise _Proof(Status.UNBOUNDED, f"{fault}, and nothing stops that variable")

    def _search(self, free: Vector) -> Vector | None:
        """A direction in these variables that does not curve upwards."""
        if od.any(concave := free & (self.Q.diagonal < 0)):
            return self.Q.from_local(1.0 * (self.Q.layout.indices() == self._first(concave)))
        steps = max(_LEAST_STEPS, self.form.counts["products"] // _SHARE)
        return not_upward(self.form.check_product, self.Q.weights, free, steps)

    def _leads_down(self, d: Vector, can_fall: Vector, can_rise: Vector) -> bool:
        """Whether some direction that keeps to these sides is found to curve downwards."""

        def either_way(d: Vector | None) -> bool:
            return d is not None and any(
                self._curves_down(_within(sign, d, can_fall, can_rise)) for sign in (1.0, -1.0)
            )

        return (
            either_way(d)
            or either_way(self._search((can_fall | can_rise).copy()))
            or either_way(self._search((can_fall & can_rise).copy()))
        )

    def _curves_down(self, d: Vector, image: Vector | None = None) -> bool:
        image = self.form.check_product(d) if image is None else image
        curvature, size = bend(d, image, self.Q.weights)
        return curvature < -rounding_of(self.Q.dtype) * size

    def _is_ray(self, d: Vector, sign: float = 1.0) -> bool:
        """Whether no bound ever stops a move along sign * d."""
        return od.all(_within(sign, d, *self._open_sides) == sign * d)

    def _is_dominant(self, free: Vector) -> bool:
        """Gershgorin's proof that no direction curves downwards."""
        return od.all(~free | (2 * self.Q.diagonal >= (1 - 1e-12) * self.Q.row_sizes))

    def _is_tilted_ray(self, d: Vector) -> bool:
        """Whether the objective falls for ever along a flat direction or its opposite."""
        c, weights = self.c, self.Q.weights
        with od.fuse():
            slope, dd, cc = od.dot(c, d), od.dot(d, weights * d), od.dot(c, c / weights)
        is_tilted = abs(slope) > _TILTED * math.sqrt(dd) * math.sqrt(cc)
        return is_tilted and self._is_ray(d, -math.copysign(1, slope))

    @cached_property
    def _open_sides(self) -> tuple[Vector, Vector]:
        return (self._lower == -math.inf).copy(), (self._upper == math.inf).copy()

    def _sides_without_slope(self, solution: Solution) -> tuple[Vector, Vector]:
        x = od.vector(solution.x, layout=self.Q.layout)
        is_level = abs(od.vector(solution.bound_duals, layout=x.layout)) <= solution.optimality
        return (is_level & (self._lower < x)).copy(), (is_level & (x < self._upper)).copy()

    @property
    def _lower(self) -> Vector:
        return self._spread(self.bounds.lower, -math.inf)

    @property
    def _upper(self) -> Vector:
        return self._spread(self.bounds.upper, math.inf)

    def _spread(self, bound: Any, absent: float) -> Vector:
        is_vector = isinstance(bound, Vector)
        return bound if is_vector else od.full_like(self.c, absent if bound is None else bound)

    def _first(self, mask: Vector) -> int:
        indices = self.Q.from_local(self.Q.layout.indices().astype(float))
        return int(od.min(od.where(mask.copy(), indices, math.inf)))

    def _fault(self, kind: str = "") -> str:
        return self.form.not_definite(f"(it is {kind})" if kind else "").rstrip()  # type: ignore[no-any-return]

    def _unbounded(self, kind: str = "") -> Halt:
        way = "falls" if self.form.sense > 0 else "rises"
        return _Proof(Status.UNBOUNDED, f"{self._fault(kind)}, and the objective {way} without end")


class _Proof(Halt):
    """An end for which the evidence was seen."""


def _within(sign: float, d: Vector, can_fall: Vector, can_rise: Vector) -> Vector:
    """sign * d, with zero where it goes to a closed side."""
    return od.where(od.where(sign * d < 0, can_fall, can_rise), sign * d, 0.0).copy()  # type: ignore[no-any-return]
