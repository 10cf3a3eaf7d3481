"""The problem as the user states it."""

import copy
import math
import numbers
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

import opdsl as od
from opdsl import Matrix, Vector
from opdsl.distribution.layouts import split
from opdsl.internal import InputError, ShapeError
from opdsl.matrices.algebra import LinearMap
from opdsl.matrices.matrix_free import SymmetricOperator, Watched, is_matrix_free, watched
from opdsl.matrices.symmetric import Symmetric, check_entries, symmetric, zero_matrix
from opdsl.mpi.comm import Communicator, world
from opdsl.mpi.same_data import called, require_same
from opdsl.problems.pickling import Pickled
from opdsl.problems.quadratic.data import ProgramData
from opdsl.problems.quadratic.for_opal import constrained_form
from opdsl.problems.quadratic.for_smooth import QuadraticForm
from opdsl.problems.quadratic.results_by_node import AtNode, at_node, check_node, check_result
from opdsl.problems.quadratic.scenario_tree import check_tree, tree_share
from opdsl.problems.standard.for_first_order import FirstOrderProgram
from opdsl.problems.standard.memo import Memo
from opdsl.problems.standard.sources import block_share, fits_a_share, own_share, plain_share, posed
from opdsl.solvers.interfaces.bounds import checked_limits
from opdsl.solvers.interfaces.checks import as_vector, check_finite
from opdsl.solvers.interfaces.constrained import Constrained
from opdsl.solvers.interfaces.formulation import Formulation
from opdsl.solvers.interfaces.problem import Method, Problem, Settings
from opdsl.solvers.interfaces.quadratic import Blockwise, Quadratic, WithRows
from opdsl.solvers.interior.standard_form import StandardForm
from opdsl.structured import Block
from opdsl.structured.own_algebra import has_own_algebra

_DATA = "c", "Q", "A", "row_lower", "row_upper", "lower", "upper", "constant", "maximize"


class QuadraticProgram(ProgramData, Pickled, Problem):
    """min or max c'x + 0.5 x'Qx + constant, row_lower <= A x <= row_upper, lower <= x <= upper.

    Q is symmetric, with both triangles given; without it the program is linear. A bound is a number
    or has one for each entry, and an absent one is infinite. The data is copied, and kept under the
    same names. A and Q may be operators, or blocks of `opdsl.structured`. Collective.
    """

    def __init__(
        self,
        c: Any,
        *,
        Q: Any = None,
        A: Any = None,
        row_lower: Any = None,
        row_upper: Any = None,
        lower: Any = None,
        upper: Any = None,
        constant: float = 0.0,
        maximize: bool = False,
        tree: Any = None,
        row_names: Sequence[str] | None = None,
        column_names: Sequence[str] | None = None,
    ) -> None:
        comm = _communicator_of(c, Q, A, lower, upper, row_lower, row_upper)
        c = as_vector(c, "c", comm)
        if not (n := len(c)):
            raise ShapeError("c is empty; a program needs at least one variable")
        self.c = od.vector(c, layout=split(comm, n), dtype=float)
        check_finite(self.c, "c")

        if is_matrix_free(Q) and not isinstance(Q, SymmetricOperator):
            Q = SymmetricOperator(Q, comm, "Q")
        self.Q = Q if Q is None or isinstance(Q, Block) else symmetric(Q, comm)
        if self.Q is not None and self.Q.shape != (n, n):
            raise ShapeError("Q is {} x {} but c has {} entries".format(*self.Q.shape, n))
        self.lower, self.upper = checked_limits(lower, upper, self.c, f"c has {n}")

        self.A = None if A is None else _rows(A, n, comm)
        if self.A is None and any(np.size(b) for b in (row_lower, row_upper) if b is not None):
            raise InputError("row_lower and row_upper bound A @ x, but there is no A")
        rows = split(comm, 0 if self.A is None else self.A.shape[0])
        self.row_lower, self.row_upper = checked_limits(
            row_lower,
            row_upper,
            od.zeros(rows.size, layout=rows),
            f"A has {rows.size} rows",
            "row_",
        )

        if not (isinstance(constant, numbers.Real) and math.isfinite(constant)):
            raise InputError(f"constant must be a finite number, not {constant!r}")
        if not isinstance(maximize, numbers.Integral | np.bool_):
            raise InputError(f"maximize must be True or False, not {maximize!r}")
        self.constant, self.maximize, self.tree = float(constant), bool(maximize), tree
        self.shape = rows.size, n
        check_tree(tree, self.shape)
        require_same(comm, constant=constant, maximize=maximize, tree=tree and vars(tree))
        if tree is not None and self._has_blocks:
            raise InputError("give the structure either as a tree or as blocks, not as both")
        self.row_names = _names(row_names, "row_names", rows.size)
        self.column_names = _names(column_names, "column_names", n)
        self.default_tol = 1e-8 if rows.size else 1e-6
        without_rows = "gpcg" if self.has_bounds else "cg-descent"
        self.default_method = "interior-point" if rows.size or self._has_blocks else without_rows
        if rows.size and (is_matrix_free(self.A) or is_matrix_free(self.Q)):
            self.default_method = "opal"
        self.without_factors = None if tree is None else "opal"

    def update(self, **data: Any) -> None:
        """Replace any of c, Q, A, the four bounds, constant and maximize. The shape stays.

        The next solve keeps the analysis if the pattern is the same. What is refused leaves the
        program as it was. Collective.
        """
        if unknown := [name for name in data if name not in _DATA]:
            raise InputError(f"update cannot change {unknown[0]!r}; it takes {', '.join(_DATA)}")
        comm, (m, n) = self.c.layout.comm, self.shape
        c = as_vector(data.pop("c", self.c), "c", comm)
        if len(c) != n:
            raise ShapeError(f"c has {len(c)} entries but the program has {n} variables")
        if "A" in data:
            data["A"] = None if data["A"] is None else _rows(data["A"], n, comm)
            if (height := 0 if data["A"] is None else data["A"].shape[0]) != m:
                raise ShapeError(f"A has {height} rows but the program has {m}")
        known = {
            name: getattr(self, name) for name in _DATA if name != "c" and (m or "row" not in name)
        }
        new = QuadraticProgram(c, **known | data, tree=self.tree)
        new.row_names, new.column_names = self.row_names, self.column_names
        vars(self).update(vars(new))
        self._memo.expects_more = True

    @cached_property
    def _memo(self) -> Memo:
        return Memo()

    def _pickled(self) -> tuple[type, dict[str, Any]]:
        names = [name for name in _DATA if self.A is not None or "row" not in name]
        names += ["tree", "row_names", "column_names"]
        return QuadraticProgram, {name: getattr(self, name) for name in names}

    def __repr__(self) -> str:
        kind = "linear" if self.Q is None else "quadratic"
        return f"<{kind} program of {self.shape[1]} variables and {self.shape[0]} rows>"

    @property
    def has_bounds(self) -> bool:
        return any(isinstance(b, Vector) or math.isfinite(b) for b in (self.lower, self.upper))

    def at(self, result: Any, node: int) -> AtNode:
        """A node's `x`, `row_duals` and `bound_duals` in a result, as dictionaries. Collective."""
        if self.tree is None:
            raise InputError("this program has no tree, and so no nodes")
        check_node(node, len(self.tree.parent))
        check_result(result, self.shape[1])
        places = [np.flatnonzero(v == node) for v in (self.tree.row_nodes, self.tree.column_nodes)]
        names = [
            known and [known[i] for i in own]
            for known, own in zip((self.row_names, self.column_names), places, strict=True)
        ]
        return at_node(result, places[0], places[1], names[0], names[1])

    def fits(self, method: Method) -> bool:
        if fits_a_share(method):
            return True
        if self.shape[0] or method.needs is WithRows:
            return method.needs is WithRows
        return issubclass(Quadratic if self.has_bounds else Blockwise, method.needs)

    def pose(self, method: Method, settings: Settings) -> Formulation:
        if (is_own := has_own_algebra(self.A)) and method.needs is StandardForm:
            return posed(own_share(self), method, settings)
        # Sums over the nodes of a tree follow the ranks, so `reproducible` does without it.
        if fits_a_share(method) and not (settings.reproducible or is_own):
            if self.tree is not None:
                return posed(tree_share(self), method, settings)
            if self._has_blocks:
                return posed(block_share(self), method, settings)
        if self._has_blocks:
            return self._assembled().pose(method, settings)
        if method.needs is StandardForm:
            return posed(plain_share(self, self._memo), method, settings, self._memo)
        if method.needs is WithRows:
            share = replace(plain_share(self, self._memo), norm=settings.norm or math.inf)
            return FirstOrderProgram(share, settings.reproducible)
        if method.needs is Constrained:
            return constrained_form(self, settings)
        n, comm = len(self.c), self.c.layout.comm
        Q = zero_matrix(n, comm) if self.Q is None else -self.Q if self.maximize else self.Q
        return QuadraticForm(self, Q, settings, whole_blocks=method.needs is Blockwise)

    @property
    def _has_blocks(self) -> bool:
        return isinstance(self.A, Block) or isinstance(self.Q, Block)

    def _assembled(self) -> "QuadraticProgram":
        twin, comm = copy.copy(self), self.c.layout.comm
        if has_own_algebra(self.A):
            twin.A = watched(od.operator(self.A.__matmul__, self.A.T.__matmul__, self.shape), comm)
        elif isinstance(self.A, Block):
            twin.A = od.matrix(self.A.to_scipy(), comm=comm)
        if isinstance(self.Q, Block):
            twin.Q = symmetric(self.Q.to_scipy(), comm)
        return twin


def _names(given: Sequence[str] | None, what: str, count: int) -> list[str] | None:
    if given is not None and len(given) != count:
        raise ShapeError(f"{what} has {len(given)} names, not {count}")
    return None if given is None else list(given)


def _communicator_of(*data: Any) -> Communicator:
    for item in data:
        if isinstance(item, Vector):
            return item.layout.comm
        if isinstance(item, LinearMap | Symmetric):
            return item.comm
    return world()


def _rows(data: Any, n: int, comm: Communicator) -> Any:
    is_ready = isinstance(data, Block) or (isinstance(data, Matrix | Watched) and data.comm is comm)
    make = watched if is_matrix_free(data) else od.matrix
    with called("A"):
        A = data if is_ready else make(data, comm=comm)
    if A.shape[1] != n:
        raise ShapeError(f"A has {A.shape[1]} columns but c has {n} entries")
    if isinstance(A, Matrix):
        check_entries(A, "A")
    return A
