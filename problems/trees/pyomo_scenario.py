"""One scenario's Pyomo model, with mpi-sppy's annotations, as plain data."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from opdsl.internal import InputError, OperandError
from opdsl.kernels.errors import Error, UnsupportedError


class Row(NamedTuple):
    """Its columns ascend. Equal rows of two scenarios are one row."""

    name: str
    lower: float
    upper: float
    columns: tuple[int, ...]
    values: tuple[float, ...]


class Outline(NamedTuple):
    """What all ranks learn of a scenario. Its path ends with a leaf that has its own name.

    `skipped` has, for each node but the leaf, the places in its list that are no column of its own,
    each with the earlier column that it repeats, or -1 for a surrogate.
    """

    path: list[str]
    widths: list[int]
    heights: list[int]
    skipped: list[list[tuple[int, int]]]
    probability: float | None
    maximize: bool
    constant: float


class Scenario:
    """The columns are numbered along the path, from the root down: node t has those from
    `starts[t]` on. `rows[t]` has the rows whose last column is of node t, and `Q[t]` likewise the
    entries of the lower triangle. Nothing is weighted by the probability."""

    def __init__(self, name: str, model: Any, relax: bool) -> None:
        self._name = name
        self._check_components(model)
        self._variables: list[Any] = []
        self._column: dict[int, int] = {}
        self.starts = [0]
        nodes = self._nodes(model)
        skipped = [self._add_node(node) for node in nodes]
        self._is_used = [True] * len(self._variables)
        self._add_leaf(model)
        self._level = np.repeat(range(len(nodes) + 1), np.diff(self.starts)).tolist()
        self.rows: list[list[Row]] = [[] for _ in self.starts[1:]]
        self.Q: list[dict[tuple[int, int], float]] = [{} for _ in self.starts[1:]]
        self.c = np.zeros(len(self._variables))
        maximize, constant = self._read_objective(model)
        self._read_rows(model)
        self.names = [variable.name for variable in self._variables]
        self.lower, self.upper = self._bounds(relax).T
        self.outline = Outline(
            [*(str(node.name) for node in nodes), name],
            np.diff(self.starts).tolist(),
            [len(rows) for rows in self.rows],
            skipped,
            self._probability(model),
            maximize,
            constant,
        )
        del self._variables, self._column, self._is_used, self._level  # and with them the model

    def _error(self, cause: str, kind: type[Error] = InputError) -> Error:
        return kind(f"scenario {self._name!r}: {cause}")

    @contextlib.contextmanager
    def _evaluating(self, component: Any) -> Iterator[None]:
        try:
            yield
        except Error:
            raise
        except (ArithmeticError, TypeError, ValueError) as error:
            raise self._error(f"{component} cannot be evaluated: {error}") from None

    def _check_components(self, model: Any) -> None:
        import pyomo.environ as pyo
        from pyomo.core.base.block import BlockData
        from pyomo.core.base.component import ActiveComponent

        if not (isinstance(model, BlockData) and model.is_constructed()):
            cause = f"scenario_creator gave a {type(model).__name__}, not a concrete Pyomo model"
            raise self._error(cause, OperandError)
        known = {pyo.Block, pyo.Constraint, pyo.Objective, pyo.Suffix}
        for kind in sorted(model.collect_ctypes(active=True) - known, key=str):
            if issubclass(kind, ActiveComponent):
                for component in model.component_data_objects(kind, active=True):
                    cause = f"{component.name} is a {kind.__name__}, which is not supported"
                    raise self._error(cause, UnsupportedError)

    def _nodes(self, model: Any) -> list[Any]:
        nodes = getattr(model, "_mpisppy_node_list", None)
        if not (isinstance(nodes, list | tuple) and nodes):
            raise self._error(
                "the model has no _mpisppy_node_list, the list of its nodes from the root down; "
                "for two stages, mpi-sppy's attach_root_node makes one"
            )
        for node in nodes:
            has_list = hasattr(node, "nonant_vardata_list") or hasattr(node, "nonant_list")
            if not (has_list and hasattr(node, "name")):
                raise self._error("each node in _mpisppy_node_list needs a name and a nonant_list")
        return list(nodes)

    def _add_node(self, node: Any) -> list[tuple[int, int]]:
        """Scenarios match a node's variables by their place in its list, as mpi-sppy does."""
        listed = [*self._listed(node, "nonant"), *self._listed(node, "nonant_ef_suppl")]
        surrogates, skipped = set(map(id, getattr(node, "surrogate_vardatas", ()))), []
        for place, variable in enumerate(listed):
            if id(variable) in surrogates:
                skipped.append((place, -1))
            elif id(variable) in self._column:
                skipped.append((place, self._column[id(variable)]))
            else:
                self._add(variable)
        self.starts.append(len(self._variables))
        return skipped

    def _listed(self, node: Any, prefix: str) -> Iterator[Any]:
        from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
        from pyomo.core.base.var import Var, VarData

        given = getattr(node, f"{prefix}_vardata_list", getattr(node, f"{prefix}_list", None))
        for item in given if isinstance(given, list | tuple) else [given] * (given is not None):
            if isinstance(item, Var):
                found = [item[index] for index in sorted(item.keys())]
            else:
                found = list(item) if isinstance(item, IndexedComponent_slice) else [item]
            for variable in found:
                if not isinstance(variable, VarData):
                    cause = f"node {node.name!r} lists {variable}, which is not a Pyomo variable"
                    raise self._error(cause, OperandError)
                yield variable

    def _add_leaf(self, model: Any) -> None:
        import pyomo.environ as pyo

        declared = {id(v): v for v in model.component_data_objects(pyo.Var)}
        for variable in self._variables:
            if declared.pop(id(variable), None) is None:
                raise self._error(f"a node lists {variable.name}, which is of another model")
        for variable in declared.values():
            self._add(variable)
        self._is_used += [False] * len(declared)
        self.starts.append(len(self._variables))

    def _add(self, variable: Any) -> None:
        if variable.fixed and variable.value is None:
            raise self._error(f"{variable} is fixed, but has no value")
        self._column[id(variable)] = len(self._variables)
        self._variables.append(variable)

    def _columns(self, variables: Any, user: Any) -> list[int]:
        columns = [self._column.get(id(variable), -1) for variable in variables]
        for j, variable in zip(columns, variables, strict=True):
            if j < 0:
                raise self._error(f"{user} uses {variable}, which is no Var of this model")
            self._is_used[j] = True
        return columns

    def _terms(self, expression: Any, owner: Any, quadratic: bool) -> Any:
        """Fixed variables count as numbers."""
        from pyomo.repn import generate_standard_repn

        terms = generate_standard_repn(expression, quadratic=quadratic)
        if terms.nonlinear_expr is not None:
            allowed = "an objective must be quadratic at most" if quadratic else "rows must be"
            raise self._error(f"{owner} is not linear; {allowed}", UnsupportedError)
        for number in terms.constant, *terms.linear_coefs, *terms.quadratic_coefs:
            if not math.isfinite(number):
                raise self._error(f"{owner} has the coefficient {number}")
        return terms

    def _read_objective(self, model: Any) -> tuple[bool, float]:
        import pyomo.environ as pyo

        objectives = list(model.component_data_objects(pyo.Objective, active=True))
        if len(objectives) != 1:
            raise self._error(f"the model has {len(objectives)} active objectives, not one")
        with self._evaluating(objective := objectives[0]):
            terms = self._terms(objective.expr, objective, quadratic=True)
        self.c[self._columns(terms.linear_vars, objective)] = terms.linear_coefs
        for pair, value in zip(terms.quadratic_vars, terms.quadratic_coefs, strict=True):
            j, i = sorted(self._columns(pair, objective))
            entries = self.Q[self._level[i]]
            entries[i, j] = entries.get((i, j), 0.0) + (2 * value if i == j else value)
        return not objective.is_minimizing(), float(terms.constant)

    def _read_rows(self, model: Any) -> None:
        import pyomo.environ as pyo

        for constraint in model.component_data_objects(pyo.Constraint, active=True):
            with self._evaluating(constraint):
                terms = self._terms(constraint.body, constraint, quadratic=False)
                lower, upper = self._interval(constraint, constraint.lb, constraint.ub)
            columns = self._columns(terms.linear_vars, constraint)
            entries = sorted(zip(columns, map(float, terms.linear_coefs), strict=True))
            limits = lower - float(terms.constant), upper - float(terms.constant)
            row = Row(constraint.name, *limits, *(tuple(zip(*entries, strict=True)) or ((), ())))
            self.rows[self._level[max(columns)] if columns else 0].append(row)

    def _bounds(self, relax: bool) -> Any:
        bounds = []
        for variable, is_used in zip(self._variables, self._is_used, strict=True):
            if is_used and not (relax or variable.fixed or variable.is_continuous()):
                raise self._error(
                    f"{variable} is an integer variable, and only continuous programs are solved; "
                    "relax=True solves the relaxation",
                    UnsupportedError,
                )
            with self._evaluating(variable):
                given = (variable.value, variable.value) if variable.fixed else variable.bounds
                bounds.append(self._interval(variable, *given))
        return np.array(bounds).reshape(-1, 2)

    def _interval(self, owner: Any, low: Any, high: Any) -> tuple[float, float]:
        lower = -math.inf if low is None else float(low)
        upper = math.inf if high is None else float(high)
        if not (lower <= upper and lower < math.inf and upper > -math.inf):
            raise self._error(f"no value of {owner} lies between its bounds {lower} and {upper}")
        return lower, upper

    def _probability(self, model: Any) -> float | None:
        import pyomo.environ as pyo

        given = getattr(model, "_mpisppy_probability", None)
        if given is None or (isinstance(given, str) and given == "uniform"):
            return None
        with contextlib.suppress(TypeError, ValueError):
            if not isinstance(given, str) and 0 <= (chance := float(pyo.value(given))) <= 1:
                return chance
        raise self._error(f'_mpisppy_probability must be from 0 to 1, or "uniform", not {given!r}')
