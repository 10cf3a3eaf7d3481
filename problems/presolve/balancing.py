"""Factors for the rows and columns of a program, which are powers of 2 and so round nothing."""

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.problems.presolve.share import LocalProgram
from opdsl.structured.tree_matrix import NestedMatrix

_GEOMETRIC_PASSES, _RUIZ_PASSES = 2, 2
_NEGLIGIBLE = 1e-4  # of its row: such an entry would spoil a geometric mean
_SUSPECT = (
    3.5  # binary digits by which the scaled data strays, in the mean, before units are fitted
)
_SWEEPS, _SETTLED = 30, 0.1


def scales(program: LocalProgram, unit_free: bool) -> tuple[Array, Array]:
    """For the rows and for the columns. In odd units entries look negligible that are not, and
    those of A say nothing of some columns. If that shows, all data is first brought near 1."""
    A = program.A
    r, c = _equilibrated(A)
    if not unit_free:
        return r, c
    fit = _Logarithms(program)
    if (misfit := fit.misfit(np.log2(r), np.log2(c))) > _SUSPECT:
        logs = fit.best(np.log2(c))
        if fit.misfit(*logs) < max(min(misfit / 2, _SUSPECT), misfit / 3):
            r, c = (_power_of_2(np.exp2(2 * v)) for v in logs)
            rescaled = A.held.data * np.repeat(r, np.diff(A.held.indptr)) * c[A.held.indices]
            more = _equilibrated(A.with_values(rescaled))
            return r * more[0], c * more[1]
    return r, c


def residuals(program: LocalProgram) -> Array:
    """The binary logarithm of each entry of A, in the units that fit best."""
    fit = _Logarithms(program)
    return fit.of_entries(*fit.best(np.zeros(len(program.c))))


class _Logarithms:
    """Curtis and Reid's least squares (1972) on the logarithms of A, joined by those of what
    else has a column's unit: its cost, curvature and width, each kind with a level of its own."""

    def __init__(self, program: LocalProgram) -> None:
        self._A, self._rows, self._columns = program.A, program.rows, program.columns
        self._logs, self._is_entry = _logarithms(program.A.held.data)
        curvatures = 0 * program.c if program.Q is None else program.Q.held.diagonal()
        linear = np.where(curvatures == 0, program.c, 0.0)
        with np.errstate(divide="ignore"):
            kinds = linear, np.sqrt(abs(curvatures)), 1 / (program.upper - program.lower)
        self._kinds = [*map(_logarithms, kinds)]

    def of_entries(self, r: Array, c: Array) -> Array:
        held = self._A.held
        return (self._logs + np.repeat(r, np.diff(held.indptr)) + c[held.indices]) * self._is_entry  # type: ignore[no-any-return]

    def misfit(self, r: Array, c: Array) -> float:
        """The root of the mean square, after scaling by 2^r and 2^c."""
        logs, ones = self.of_entries(r, c), np.ones(len(c))
        squares = self._A.with_values(logs**2).column_sums(np.ones(len(r)))
        counts = self._A.with_values(self._is_entry).column_sums(np.ones(len(r)))
        for logs, is_known in self._kinds:
            squares += is_known * (logs + c - self._level(logs + c, is_known)) ** 2
            counts += is_known
        return (self._columns.dot(squares, ones) / (self._columns.dot(counts, ones) or 1)) ** 0.5  # type: ignore[no-any-return]

    def best(self, c: Array) -> tuple[Array, Array]:
        """By Gauss and Seidel's sweeps, from these logarithms of the columns' factors."""
        logs, pattern = map(self._A.with_values, (self._logs, self._is_entry))
        of_rows, of_columns = np.ones(self._rows.count), np.ones(len(c))
        row_logs, in_row = logs.row_sums(of_columns), pattern.row_sums(of_columns).clip(1)
        column_logs = logs.column_sums(of_rows)
        in_column = (pattern.column_sums(of_rows) + sum(known for _, known in self._kinds)).clip(1)
        for _ in range(_SWEEPS):
            r = -(row_logs + pattern.row_sums(c)) / in_row
            own = sum(known * (v - self._level(v + c, known)) for v, known in self._kinds)
            before, c = c, -(column_logs + pattern.column_sums(r) + own) / in_column
            if not self._columns.nesting.anywhere((abs(c - before) > _SETTLED).any()):
                break
        return r, c

    def _level(self, logs: Array, is_known: Array) -> float:
        return self._columns.dot(logs, is_known) / (self._columns.dot(is_known, is_known) or 1)


def _logarithms(values: Array) -> tuple[Array, Array]:
    """And 1 where there is one."""
    is_known = (values != 0) & np.isfinite(values)
    return np.log2(abs(values), out=np.zeros(len(values)), where=is_known), is_known.astype(float)


def _equilibrated(A: NestedMatrix) -> tuple[Array, Array]:
    """First the entries' geometric means approach 1, and then the lengths of the rows and
    columns do (Ruiz)."""
    squares = A.squared()
    r, c = np.ones(A.rows.count), np.ones(A.columns.count)  # the factors' squares
    if _GEOMETRIC_PASSES:
        in_its_row = np.repeat(squares.row_sums(c), np.diff(A.held.indptr))
        counts = squares.held.data > _NEGLIGIBLE**2 * in_its_row
        pattern = A.with_values(counts.astype(float))
        logs = A.with_values(np.log2(squares.held.data, out=np.zeros(len(counts)), where=counts))
        in_row, in_column = pattern.row_sums(c).clip(1), pattern.column_sums(r).clip(1)
        row_logs, column_logs, c = logs.row_sums(c), logs.column_sums(r), 0 * c
        for _ in range(_GEOMETRIC_PASSES):
            r = -(row_logs + pattern.row_sums(c)) / in_row
            c = -(column_logs + pattern.column_sums(r)) / in_column
        r, c = np.exp2(r), np.exp2(c)
    for _ in range(_RUIZ_PASSES):
        rows, columns = r * squares.row_sums(c), c * squares.column_sums(r)
        r, c = r / _length(rows), c / _length(columns)
    return _power_of_2(r), _power_of_2(c)


def _power_of_2(squares: Array) -> Array:
    """Ties are common, and the last bits of a sum over the ranks must not decide them."""
    return np.exp2(np.rint((np.log2(squares) / 2).round(9)))


def _length(squares: Array) -> Array:
    return np.sqrt(np.where((squares > 1e-200) & (squares < 1e200), squares, 1.0))
