"""A tree program that is given node by node, so that no rank need see all of it."""

import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from opdsl.internal import InputError, ShapeError, UnsupportedError
from opdsl.kernels.buffer import Array
from opdsl.mpi.comm import Communicator, communicator
from opdsl.mpi.same_data import require_same, require_same_where_shared
from opdsl.problems.pickling import Pickled
from opdsl.problems.presolve.share import UsersShare
from opdsl.problems.quadratic.problem import QuadraticProgram
from opdsl.problems.quadratic.results_by_node import AtNode, at_node, check_node, check_result
from opdsl.problems.quadratic.scenario_tree import ScenarioTree, whole_numbers
from opdsl.problems.standard.sources import fits_a_share, plain_share, posed
from opdsl.problems.trees.node import HeldNodes, Node, shared_data
from opdsl.problems.trees.sums import NodeSum, Sums, checked_sums
from opdsl.problems.trees.sums_for_interior import StandardSums
from opdsl.problems.trees.sums_for_opal import SpreadSums
from opdsl.problems.trees.whole_nodes import WholeNodes
from opdsl.solvers.interfaces.formulation import Formulation
from opdsl.solvers.interfaces.options import FUNCTION
from opdsl.solvers.interfaces.problem import Method, Problem, Settings
from opdsl.solvers.interior.standard_form import StandardForm
from opdsl.structured.rank_tree import Nesting
from opdsl.structured.tree_layout import TreeLayout
from opdsl.structured.tree_matrix import NestedMatrix


class TreeProgram(Pickled, Problem):
    """The sum of the nodes' costs, subject to all their rows and bounds. Collective.

    `parent[k]` is the parent of node k, and -1 at the root. `node(k)` gives a `Node`, and is called
    once on each rank whose scenarios pass through it. Rows and variables are numbered node by node.
    Give `sizes`, each node's numbers of rows and of variables, to balance nodes of unlike size.
    `sums` are further constraints across the nodes, and count as the last rows.
    """

    default_method, without_factors = "interior-point", "opal"
    default_tol = 1e-8

    parent: Array
    shape: tuple[int, int]  # the numbers of rows and of variables
    sums: list[NodeSum]
    maximize: bool
    constant: float
    share: UsersShare
    _comm: Communicator
    _nesting: Nesting
    _names: tuple[list[Any], list[Any]]
    _starts: tuple[Array, Array]
    _sums: Sums | None
    _sum_weights: list[Array]

    def __init__(
        self,
        parent: Any,
        node: Callable[[int], Node],
        *,
        sums: Sequence[NodeSum] = (),
        sizes: tuple[Any, Any] | None = None,
        maximize: bool = False,
        constant: float = 0.0,
        comm: Any = None,
    ) -> None:
        if not isinstance(node, WholeNodes):
            FUNCTION.check("node", node)
        if not (isinstance(constant, numbers.Real) and math.isfinite(constant)):
            raise InputError(f"constant must be a finite number, not {constant!r}")
        if not isinstance(maximize, numbers.Integral | np.bool_):
            raise InputError(f"maximize must be True or False, not {maximize!r}")
        self.parent = whole_numbers(parent, "parent")
        self.sums = checked_sums(sums)
        self.maximize, self.constant = bool(maximize), float(constant)
        self._comm = comm = communicator(comm)
        weights = self._weights(sizes)
        given = {"sums": self.sums, "maximize": maximize, "constant": constant}
        require_same(comm, parent=self.parent, sizes=weights, **given)
        self._nesting = nesting = Nesting(comm, self.parent, weights)
        if isinstance(node, WholeNodes):
            held = node.held(nesting)
        else:
            with comm.together():
                held = self._held_nodes(node)
        self._names = held.row_names, held.column_names
        rows, columns = TreeLayout(nesting, held.heights), TreeLayout(nesting, held.widths)
        self._starts = self._starts_of(rows), self._starts_of(columns)
        require_same_where_shared(comm, shared_data(nesting, held))
        self.shape = int(self._starts[0][-1]) + len(self.sums), int(self._starts[1][-1])
        if not self.shape[1]:
            raise ShapeError("every c is empty; a program needs at least one variable")
        self.share, self._sum_weights = self._share(held, rows, columns), held.weights
        self._sums = Sums(self.share, self.sums, held.weights) if self.sums else None
        if self.sums:
            self.default_tol = 1e-6

    def _pickled(self) -> tuple[type, dict[str, Any]]:
        self._comm.require_picklable()
        names = (dict(zip(self._nesting.held.tolist(), own, strict=True)) for own in self._names)
        node = WholeNodes(self._linear_part(), self._whole_weights(), *names)
        given = {name: getattr(self, name) for name in ("parent", "sums", "maximize", "constant")}
        return TreeProgram, given | {"node": node, "sizes": tuple(map(np.diff, self._starts))}

    def _attributes(self) -> dict[str, Any]:
        return {name: value for name, value in super()._attributes().items() if name != "share"}

    def __repr__(self) -> str:
        (m, n), nodes = self.shape, len(self.parent)
        return f"<program of {n} variables and {m} rows on a tree of {nodes} nodes>"

    def fits(self, method: Method) -> bool:
        return fits_a_share(method)

    def pose(self, method: Method, settings: Settings) -> Formulation:
        # Spread over the ranks, a sum over the nodes would be rounded by their number.
        if self._sums is None:
            if settings.reproducible:
                return self.assembled().pose(method, settings)
            return posed(self.share, method, settings)
        sums = self._whole_sums() if settings.reproducible else self._sums
        return StandardSums(sums) if method.needs is StandardForm else SpreadSums(sums)

    def at(self, result: Any, node: int) -> AtNode:
        """A node's `x`, `row_duals` and `bound_duals` in a result, as dictionaries. Collective."""
        check_node(node, len(self.parent))
        check_result(result, self.shape[1])
        nesting, names = self._nesting, None
        if len(place := np.flatnonzero(nesting.held == node)):
            names = [own[place[0]] for own in self._names]
        names = self._comm.broadcast(names, 0 if nesting.is_single else int(nesting.first[node]))
        rows, columns = (np.arange(*starts[node : node + 2]) for starts in self._starts)
        return at_node(result, rows, columns, *names)  # type: ignore[misc]

    @cached_property
    def row_names(self) -> list[str] | None:
        """Like "NAME@node", for the whole program, on every rank. Collective."""
        is_named = any(s.name for s in self.sums)
        names = self._all_names(self._names[0], self._starts[0], is_named)
        sums = [s.name or f"sums[{k}]" for k, s in enumerate(self.sums)]
        return None if names is None else names + sums

    @cached_property
    def column_names(self) -> list[str] | None:
        return self._all_names(self._names[1], self._starts[1])

    def assembled(self) -> QuadraticProgram:
        """The deterministic equivalent, with its `tree`. Every rank sees all of it. Collective."""
        if self.sums:
            raise UnsupportedError("a program with sums is not linear or quadratic")
        return self._linear_part()

    def _whole_sums(self) -> Sums:
        return Sums(plain_share(self._linear_part()), self.sums, self._whole_weights())

    def _whole_weights(self) -> list[Array]:
        columns, places, n = self.share.columns, self.share.column_places, self.shape[1]
        return [columns.in_order(own, places, n).gather() for own in self._sum_weights]

    def _linear_part(self) -> QuadraticProgram:
        import scipy.sparse

        share, (m, n) = self.share, self.share.shape
        rows, columns = share.row_places, share.column_places

        def whole(M: NestedMatrix, places: Array, height: int, sign: float) -> Any:
            own = M.counted.tocoo()
            parts = [(sign * own.data, places[own.row], columns[own.col])]
            parts = parts if self._nesting.is_single else self._comm.collect(parts[0])
            values, i, j = map(np.concatenate, zip(*parts, strict=True))
            return scipy.sparse.csc_array((values, (i, j)), shape=(height, n))

        nodes = [np.repeat(np.arange(len(self.parent)), np.diff(s)) for s in self._starts]
        return QuadraticProgram(
            share.columns.in_order(share.sense * share.c, columns, n),
            Q=None if share.Q is None else whole(share.Q, columns, n, share.sense),
            A=whole(share.A, rows, m, 1.0) if m else None,
            row_lower=share.rows.in_order(share.row_lower, rows, m) if m else None,
            row_upper=share.rows.in_order(share.row_upper, rows, m) if m else None,
            lower=share.columns.in_order(share.lower, columns, n),
            upper=share.columns.in_order(share.upper, columns, n),
            constant=self.constant,
            maximize=self.maximize,
            tree=ScenarioTree(self.parent, *nodes),
            row_names=self.row_names and self.row_names[:m],
            column_names=self.column_names,
        )

    def _held_nodes(self, node: Any) -> Any:
        return HeldNodes(self._nesting, node, len(self.sums))

    def _weights(self, sizes: Any) -> Array | None:
        if sizes is None:
            return None
        listed = sizes if isinstance(sizes, Iterable) else [sizes]
        counts = [whole_numbers(own, "each of sizes") for own in listed]
        if [len(own) for own in counts] != [len(self.parent)] * 2 or np.min(counts, initial=0) < 0:
            raise ShapeError(f"sizes must be two lists of {len(self.parent)} counts")
        return counts[0] + counts[1]

    def _starts_of(self, spread: TreeLayout) -> Array:
        """Where each node begins in the user's order."""
        nesting, sizes = self._nesting, np.diff(spread.starts)
        with self._comm.together():
            if len(bad := np.flatnonzero(sizes[nesting.held] != spread.sizes)):
                raise InputError(f"node({nesting.held[bad[0]]}) differs in size from rank to rank")
        return spread.starts

    def _share(self, held: HeldNodes, rows: TreeLayout, columns: TreeLayout) -> UsersShare:
        import scipy.sparse

        sense, nesting, Q = -1.0 if self.maximize else 1.0, self._nesting, held.Q
        if nesting.anywhere(Q is not None) and Q is None:
            Q = scipy.sparse.csr_array((columns.count, columns.count))
        return UsersShare(
            c=sense * held.c,
            Q=None if Q is None else NestedMatrix(sense * Q, columns, columns),
            constant=sense * self.constant,
            A=NestedMatrix(held.A, rows, columns),
            row_lower=held.row_lower,
            row_upper=held.row_upper,
            lower=held.lower,
            upper=held.upper,
            sense=sense,
            shape=(self.shape[0] - len(self.sums), self.shape[1]),
            row_places=rows.places(),
            column_places=columns.places(),
            row_names=lambda: self.row_names,
            column_names=lambda: self.column_names,
        )

    def _all_names(self, held: list[Any], starts: Array, always: bool = False) -> list[str] | None:
        own = dict(zip(self._nesting.held.tolist(), held, strict=True))
        by_node = {k: names for part in self._comm.collect(own) for k, names in part.items()}
        if not (always or any(by_node.values())):
            return None
        sizes = enumerate(np.diff(starts).tolist())
        return [f"{name}@{k}" for k, size in sizes for name in by_node.get(k) or range(size)]
