"""LASSO as a smooth problem over the orthant: x = x+ - x- with x+, x- >= 0 (OPOS 3.4).

The variables are z = (x+, x-) times the lengths of the columns, since a gradient method suffers
from columns of unlike scale. Where x >= 0 is required there is no x-.
"""

from functools import cached_property
from typing import Any

import opdsl as od
from opdsl import Vector
from opdsl.problems.lasso.forms import Fit, LassoForm, QuadraticLine
from opdsl.solvers.protocols import Line, Smooth


class SplitForm(LassoForm, Smooth):
    def coefficients(self, z: Vector) -> Vector:
        scale = self.model.scale
        return scale * (z if self.model.positive else z[: len(scale)] - z[len(scale) :])

    def variables(self, x: Vector) -> Vector:
        z = x / self.model.scale
        return self._pair(od.maximum(z, 0.0), od.maximum(-z, 0.0))

    def own_gradient(self, g: Vector) -> Vector:
        scale, penalty = self.model.scale, self.model.penalty
        return self._pair(scale * (penalty + g), scale * (penalty - g))

    def project(self, x: Vector) -> Vector:
        return od.maximum(x, 0.0)  # type: ignore[no-any-return]

    def in_use(self, z: Vector) -> Vector:
        n = len(self.model.scale)
        return z != 0 if self.model.positive else (z[:n] != 0) | (z[n:] != 0)

    def at(self, x: Vector) -> Fit:
        return _SplitFit(self, x)

    def line(self, origin: Any, d: Vector, slope: float) -> Line:
        return QuadraticLine(origin, d, slope)

    def _pair(self, plus: Vector, minus: Vector) -> Vector:
        with od.fuse():
            return plus.copy() if self.model.positive else od.concatenate([plus, minus])


class _SplitFit(Fit):
    @cached_property
    def f(self) -> float:
        model, z, n = self.form.model, self.x, len(self.form.model.scale)
        self.form.counts["function_evaluations"] += 1
        r, both = self.r, z if model.positive else z[:n] + z[n:]
        with od.fuse():
            value = 0.5 * model.square(self.form.coefficients(z), r) + model.l1(model.scale * both)
        return float(value)
