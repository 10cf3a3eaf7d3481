"""A nonlinear program that was read from a file."""

from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

import opdsl as od
from opdsl.internal import InputError
from opdsl.kernels.buffer import Array
from opdsl.kernels.factors.coordinates import Coordinates
from opdsl.matrices.indefinite_system import is_semidefinite
from opdsl.mpi.comm import Communicator, communicator
from opdsl.problems.explicit import ExplicitForm
from opdsl.problems.nonlinear.for_interior import NonlinearForm
from opdsl.problems.nonlinear.model import GraphModel
from opdsl.solvers.interfaces.constrained import Constrained
from opdsl.solvers.interfaces.formulation import Formulation
from opdsl.solvers.interfaces.problem import Method, Problem, Settings
from opdsl.solvers.interior.standard_form import StandardForm

if TYPE_CHECKING:
    from opdsl.problems.quadratic.problem import QuadraticProgram

_SMALL = 1000  # variables and rows; beyond, OPAL takes far longer to confirm `infeasible`
# The suffixes that may hold starting duals of the bounds: Ipopt's, or else our own.
_BOUND_DUALS = ("ipopt_zL_in", "ipopt_zU_in"), ("rc",)


class Suffix(NamedTuple):
    """Numbers that a modelling language attached to some variables, rows or objectives."""

    indices: Array
    values: Array


class NonlinearProgram(Problem):
    """A `model` with its names. `suffixes` are keyed like ("variable", "priority")."""

    def __init__(
        self,
        model: GraphModel,
        comm: Communicator,
        *,
        row_names: list[str] | None = None,
        column_names: list[str] | None = None,
        suffixes: Mapping[tuple[str, str], Suffix] | None = None,
        facts: Mapping[str, Any] | None = None,
    ) -> None:
        self.model, self.comm = model, comm
        self.shape = len(model.row_lower), len(model.lower)
        self.maximize, self.doubts_infeasible = model.maximize, sum(self.shape) <= _SMALL
        self.row_names, self.column_names = row_names, column_names
        self.suffixes, self._facts = dict(suffixes or {}), dict(facts or {})

    @cached_property
    def default_method(self) -> str:  # type: ignore[override]
        """The interior-point method needs the Hessian's entries, and OPAL only its products."""
        return "opal" if self._is_vast(self.model.lifted_work) else "interior-point"

    @cached_property
    def fallbacks(self) -> tuple[str, ...]:  # type: ignore[override]
        return () if self.default_method == "opal" else ("opal",)

    def __reduce__(self) -> tuple[Any, ...]:
        """It is unpickled on the default communicator."""
        names = {"row_names": self.row_names, "column_names": self.column_names}
        return _unpickled, (self.model, names | {"suffixes": self.suffixes, "facts": self._facts})

    def __repr__(self) -> str:
        return f"<nonlinear program of {self.shape[1]} variables and {self.shape[0]} rows>"

    def fits(self, method: Method) -> bool:
        return method.needs in (Constrained, StandardForm)

    def pose(self, method: Method, settings: Settings) -> Formulation:
        if fault := self.crossed_bounds():
            raise InputError(fault)
        if method.needs is not StandardForm:
            return ExplicitForm(self.model, self.comm, settings, aims_absolute=True)
        if self._convex_quadratic:
            return self._convex_quadratic.pose(method, settings)
        z0 = np.zeros(self.shape[1])
        for names in _BOUND_DUALS:
            if not z0.any():
                for suffix in filter(None, (self.suffixes.get(("variable", n)) for n in names)):
                    z0[suffix.indices] += suffix.values
        return NonlinearForm(self.model, self.comm, z0)

    def tol_for(self, method: Method) -> float:
        return 1e-8 if method.needs is StandardForm and self._convex_quadratic else self.default_tol

    def describe(self) -> dict[str, Any]:
        model = self.model
        return {
            "rows": self.shape[0],
            "columns": self.shape[1],
            "sense": "maximize" if model.maximize else "minimize",
            "objective": ("constant", "linear", "quadratic", "nonlinear")[model.objective_degree],
            "equalities": int(np.sum(model.row_lower == model.row_upper)),
            "nonlinear_rows": int(np.sum(~model.linear_rows)),
            "bounded_columns": int(np.sum(np.isfinite(model.lower) | np.isfinite(model.upper))),
            **self._facts,
        }

    def crossed_bounds(self) -> str | None:
        """Words on the first variable or row whose own bounds admit no value, if there is one."""
        model = self.model
        for kind, names, lower, upper in (
            ("variable", self.column_names, model.lower, model.upper),
            ("row", self.row_names, model.row_lower, model.row_upper),
        ):
            for i in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
                name = names[i] if names else i
                return (
                    f"no number lies between the bounds of {kind} {name}, {lower[i]} and {upper[i]}"
                )
        return None

    def as_quadratic(self) -> "QuadraticProgram | None":
        """The same program, if its rows are linear and its objective is at most quadratic.

        None also for what a QuadraticProgram cannot hold: no variables, bounds that cross, a
        coefficient that is not finite, or a Q that is vastly larger than the model. Collective.
        """
        model, (m, n) = self.model, self.shape
        if model.objective_degree > 2 or not model.linear_rows.all():
            return None
        if n == 0 or self.crossed_bounds() or self._is_vast(model.hessian_work):
            return None
        zero = np.zeros(n)
        (constant, offsets), c = model.values(zero), model.gradient(zero)
        rows, triangle = model.jacobian(zero), model.hessian(zero, 1.0, np.zeros(m))
        if not all(np.isfinite(part).all() for part in (constant, offsets, c, rows, triangle)):
            return None

        from scipy import sparse

        from opdsl.problems.quadratic.problem import QuadraticProgram

        A = sparse.csr_array((rows, *model.jacobian_pattern[::-1]), shape=(m, n))
        L = sparse.csc_array((triangle, *model.hessian_pattern[::-1]), shape=(n, n))
        return QuadraticProgram(
            od.vector(c, comm=self.comm),
            Q=L + sparse.tril(L, -1).T if triangle.any() else None,
            A=A if m else None,
            row_lower=model.row_lower - offsets if m else None,
            row_upper=model.row_upper - offsets if m else None,
            lower=model.lower,
            upper=model.upper,
            constant=constant,
            maximize=model.maximize,
            row_names=self.row_names,
            column_names=self.column_names,
        )

    @cached_property
    def _convex_quadratic(self) -> "QuadraticProgram | None":
        model, (m, n) = self.model, self.shape
        if model.is_lifted:
            return None
        if (quadratic := self.as_quadratic()) is None or quadratic.Q is None:
            return quadratic
        triangle = model.hessian(np.zeros(n), -1.0 if model.maximize else 1.0, np.zeros(m))
        Q = Coordinates.of_rows(*model.hessian_pattern, n, True).holding(triangle)
        return quadratic if is_semidefinite(Q) else None

    def _is_vast(self, hessian_work: float) -> bool:
        entries = min(hessian_work, self.shape[1] ** 2)
        return entries > 10**7 + 100 * len(self.model.graph.arguments)


def _unpickled(model: GraphModel, details: dict[str, Any]) -> NonlinearProgram:
    return NonlinearProgram(model, communicator(None), **details)
