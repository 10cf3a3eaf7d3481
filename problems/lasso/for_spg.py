"""LASSO as a smooth problem over the orthant: x = x+ - x- with x+, x- >= 0 (OPOS 3.4).

The variables are z = (x+, x-) times the lengths of the columns, since a gradient method suffers
from columns of unlike scale. Where x >= 0 is required there is no x-.
"""

from functools import cached_property
from typing import Any

import opdsl as od
from opdsl import Vector
from opdsl.problems.lasso.forms import Fit, LassoForm
from opdsl.solvers.interfaces.formulation import Point
from opdsl.solvers.interfaces.smooth import Smooth


class SplitForm(LassoForm, Smooth):
    def coefficients(self, z: Vector) -> Vector:
        plus, minus = self.halves(z)
        return self.model.scale * (plus if self.model.positive else plus - minus)

    def variables(self, x: Vector) -> Vector:
        z = x / self.model.scale
        return self._pair(od.maximum(z, 0.0), od.maximum(-z, 0.0))

    def own_gradient(self, g: Vector) -> Vector:
        scale, penalty = self.model.scale, self.model.penalty
        return self._pair(scale * (penalty + g), scale * (penalty - g))

    def project(self, x: Vector) -> Vector:
        return od.maximum(x, 0.0)  # type: ignore[no-any-return]

    def stepped(self, z: Vector, alpha: float, d: Vector) -> Vector:
        """By halves, so that it joins the pass that reads them."""
        (plus, minus), (d_plus, d_minus) = self.halves(z), self.halves(d)
        return self._pair(plus + alpha * d_plus, minus + alpha * d_minus)

    def in_use(self, z: Vector) -> Vector:
        plus, minus = self.halves(z)
        return (plus != 0) | (minus != 0)  # type: ignore[no-any-return]

    def at(self, x: Vector) -> Fit:
        return _SplitFit(self, x)

    def refreshed(self, point: Point) -> Point:
        """What x+ and x- have in common goes too. Gradient steps shed it only at the rate nu."""
        plus, minus = self.halves(point.x)
        common = od.minimum(plus, minus)
        return self.at(self._pair(plus - common, minus - common))

    def halves(self, z: Vector) -> tuple[Vector, Any]:
        n = len(self.model.scale)
        return (z, 0.0) if self.model.positive else (z[:n], z[n:])

    def _pair(self, plus: Vector, minus: Vector) -> Vector:
        with od.fuse():
            return plus.copy() if self.model.positive else od.concatenate([plus, minus])


class _SplitFit(Fit):
    form: SplitForm

    def carry(self, r: Vector, value: float) -> None:
        super().carry(r, value)
        self.f = value

    @cached_property
    def f(self) -> float:
        form, model, r = self.form, self.form.model, self.r
        form.counts["function_evaluations"] += 1
        plus, minus = form.halves(self.x)
        with od.fuse():
            smooth = 0.5 * model.square(form.coefficients(self.x), r)
            value = smooth + model.l1(model.scale * (plus + minus))
        return float(value)
