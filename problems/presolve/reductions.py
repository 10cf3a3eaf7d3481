"""Presolve of a program that each rank holds whole: the reductions that add no entry."""

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.presolve import graph, postsolve, rules
from opdsl.kernels.presolve.graph import (
    COST,
    COUNT,
    CURVED,
    GONE,
    KIND,
    LOWER,
    OTHER,
    RATIO,
    UPPER,
    WHO,
)
from opdsl.problems.presolve.rows_and_bounds import part_of
from opdsl.problems.presolve.share import LocalProgram, PrimalDual
from opdsl.structured.tree_layout import TreeLayout
from opdsl.structured.tree_matrix import NestedMatrix

_ROUNDS = 30
_WORTH_A_ROUND = 4e-3  # the share of the rows and columns that the last must have removed
_SEARCHES = 2  # for twins, each of which sorts


class Reductions:
    """By the rules of `kernels.presolve`, in a bounded number of sweeps. If they meet a
    contradiction, `refutation` has its multipliers for the rows of `reduced`."""

    def __init__(self, original: LocalProgram) -> None:
        self._A, self._Q = A, Q = original.A.held, original.Q
        A.sort_indices()
        self._matrix = original.A
        (m, n), by_columns = A.shape, A.tocsc()
        self._nodes = nodes = np.zeros((n + m, graph.NODE))
        nodes[:n, LOWER], nodes[:n, UPPER], nodes[:n, COST] = (
            original.lower,
            original.upper,
            original.c,
        )
        nodes[n:, LOWER], nodes[n:, UPPER] = original.row_lower, original.row_upper
        starts = np.concatenate([by_columns.indptr, A.indptr[1:] + np.int64(A.nnz)], dtype=np.int64)
        others = np.concatenate([by_columns.indices + n, A.indices], dtype=np.int32)
        nodes[:, COUNT] = np.diff(starts)
        if Q is not None:
            nodes[:n, CURVED] = np.diff(Q.held.indptr)
        program = n, n + m, starts, others, np.concatenate([by_columns.data, A.data]), nodes
        del by_columns
        self._log = _applied(program)
        self._kept = kept = np.flatnonzero(nodes[:, COUNT] != GONE)
        self._columns, self._rows = np.split(kept, [np.searchsorted(kept, n)])
        self._fixed = np.zeros(n)
        records = self._records(graph.FIXED)
        self._fixed[records[:, WHO].astype(int)] = records[:, graph.LOW]
        self.reduced = self._reduced(original, program)
        self.refutation: Array | None = None
        if (header := self._log[0])[graph.WEIGHT]:
            self.refutation = header[graph.WEIGHT] * (self._rows == header[graph.REFUTING])
            self.refutation[self._rows == header[graph.OTHER_REFUTING]] = header[graph.OTHER_WEIGHT]

    def reduce(self, point: PrimalDual) -> PrimalDual:
        x, duals = point.x.copy(), np.concatenate([point.z, point.y])
        for kind, v in (graph.DUPLICATE, x), (graph.PARALLEL, duals):
            who, other, ratio = self._records(kind)[:, [WHO, OTHER, RATIO]].T
            np.add.at(v, other.astype(int), ratio * v[who.astype(int)])
        slacks = self._records(graph.SLACK)
        np.subtract.at(duals, slacks[:, OTHER].astype(int), slacks[:, graph.PRICE])
        return PrimalDual(x[self._columns], duals[self._rows], duals[self._columns])

    def restore(self, point: PrimalDual, ray: bool = False) -> PrimalDual:
        A, n = self._A, len(self._fixed)
        x, duals = np.zeros(n), np.zeros(len(self._nodes))
        x[self._columns], duals[self._rows] = point.x, point.y
        duals[:n] = (0.0 if ray else self._nodes[:n, COST]) - self._matrix.column_sums(duals[n:])
        if self._Q is not None and not ray:
            duals[:n] += self._Q.held @ (x + self._fixed)
        duals[self._columns] = point.z
        rows = A.indptr.astype(np.int64), A.indices.astype(np.int32, copy=False), A.data
        postsolve.undo(n, *rows, self._nodes, self._log, 0.0 if ray else 1.0, x, duals)
        return PrimalDual(x, duals[n:], duals[:n])

    def _records(self, kind: float) -> Array:
        return self._log[1:][self._log[1:, KIND] == kind]  # type: ignore[no-any-return]

    def _reduced(self, original: LocalProgram, program: tuple) -> LocalProgram:  # type: ignore[type-arg]
        of_columns, of_rows = self._nodes[self._columns].T.copy(), self._nodes[self._rows].T.copy()
        nesting, n = original.rows.nesting, len(self._fixed)
        rows, columns = (
            TreeLayout(nesting, np.array([len(v)])) for v in (self._rows, self._columns)
        )
        is_kept, count = self._nodes[:n, COUNT] != GONE, int(of_rows[COUNT].sum())
        arrays = np.empty(count), np.empty(count, np.int32), np.zeros(rows.count + 1, np.int64)
        graph.what_is_left(*program, np.cumsum(is_kept) - 1, *arrays[::-1])
        starts = arrays[2].astype(self._A.indptr.dtype)
        A = type(self._A)((*arrays[:2], starts), shape=(rows.count, columns.count))
        c, Q, constant = (
            of_columns[COST],
            original.Q,
            original.constant + self._log[0, graph.CONSTANT],
        )
        if Q is not None:
            pull = Q.held @ self._fixed
            c, constant = c + pull[is_kept], constant + pull @ self._fixed / 2
            Q = part_of(Q.held, is_kept, is_kept, columns, columns)
        return LocalProgram(
            c=c, Q=Q, constant=float(constant), A=NestedMatrix(A, rows, columns),
            row_lower=of_rows[LOWER], row_upper=of_rows[UPPER],
            lower=of_columns[LOWER], upper=of_columns[UPPER],
        )  # fmt: skip


def _applied(program: tuple) -> Array:  # type: ignore[type-arg]
    """Gives the log."""
    size, searches = program[1], 0
    log, duals = np.empty((2 * size + 1, graph.RECORD)), np.empty(2 * size)
    log[0] = 0
    for _ in range(_ROUNDS):
        removed = rules.rows_by_activity(*program, log)
        if log[0, graph.WEIGHT]:
            break
        removed += rules.dominated_columns(*program, log, duals)
        removed += rules.singleton_columns(*program, log)
        if removed <= _WORTH_A_ROUND * size:
            searches += 1
            if searches > _SEARCHES or not _merged_twins(program, log):
                break
    return log[: int(log[0, graph.LENGTH]) + 1].copy()


def _merged_twins(program: tuple, log: Array) -> int:  # type: ignore[type-arg]
    keys = np.full(program[1], np.nan)
    rules.fingerprints(*program[1:], keys)
    listed = np.flatnonzero(keys == keys)
    listed = listed[np.argsort(keys[listed], kind="stable")]
    is_near = np.diff(keys[listed]) <= 1e-14 * keys[listed[1:]]
    if not is_near.any():
        return 0
    listed = listed[np.append(is_near, False) | np.append(False, is_near)]
    return rules.twins(*program, log, len(listed), listed)
