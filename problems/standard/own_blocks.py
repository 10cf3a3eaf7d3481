"""A program whose A has blocks without entries, as the interior-point method sees it. It is
neither presolved nor scaled."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from opdsl import Vector
from opdsl.internal import InputError
from opdsl.kernels.buffer import Array
from opdsl.problems.presolve.share import LocalProgram, UsersShare
from opdsl.problems.presolve.slacks_and_scaling import Equalities
from opdsl.problems.standard.for_interior import StandardProgram
from opdsl.structured.own_algebra import OwnMatrix, OwnSystem
from opdsl.structured.tree_layout import TreeLayout
from opdsl.structured.tree_matrix import NestedMatrix

Product = Callable[[Array], Array]

_PROBES = 6


class ByProducts(NestedMatrix):
    """On one node, with nothing `held`."""

    def __init__(self, forth: Product, back: Product, rows: TreeLayout, columns: TreeLayout):
        super().__init__(None, rows, columns)
        self.row_sums, self.column_sums = forth, back  # type: ignore[method-assign, assignment]

    def __matmul__(self, x: Vector) -> Vector:
        return self.rows.vector(self.row_sums(self.columns.local(x)))

    @cached_property
    def T(self) -> "ByProducts":
        return ByProducts(self.column_sums, self.row_sums, self.columns, self.rows)


@dataclass(frozen=True, eq=False, kw_only=True)
class OwnShare(UsersShare):
    matrix: OwnMatrix

    @cached_property
    def magnitudes(self) -> NestedMatrix:
        """Estimates, from products with random signs. They mostly fall short, which is safe."""

        def sizes(product: Product) -> Product:
            def estimate(v: Array) -> Array:
                turns = np.arange(1, len(v) + 1) ** 2.0
                images = [product(v * np.sin(turns + k * turns**0.5)) for k in range(_PROBES)]
                return np.abs(images).mean(axis=0)  # type: ignore[no-any-return]

            return estimate

        return ByProducts(
            sizes(self.A.row_sums), sizes(self.A.column_sums), self.rows, self.columns
        )


class OwnProgram(StandardProgram):
    users: OwnShare

    def __init__(self, users: UsersShare) -> None:
        Q = None if users.Q is None else users.Q.held
        if Q is not None and Q.count_nonzero() > np.count_nonzero(Q.diagonal()):
            raise InputError(
                "beside blocks that factorise themselves Q must be diagonal; opal takes any"
            )
        super().__init__(users, lambda pipeline: None)

    def _with_slacks(self, program: LocalProgram) -> Equalities:
        return _Slacks(program)

    def _analysed(self) -> Any:
        return _System(self.users, self.scaled)

    def _alike(self, users: UsersShare) -> StandardProgram:
        return OwnProgram(users)

    def preamble(self) -> list[str]:
        return ["program: {:,} rows, {:,} columns, in blocks of its own".format(*self.users.shape)]


class _Slacks(Equalities):
    def __init__(self, original: LocalProgram) -> None:
        import scipy.sparse

        A, rows, n = original.A, original.rows, len(original.c)
        self._slacked = slacked = original.row_lower < original.row_upper
        columns = TreeLayout(rows.nesting, np.array([n + slacked.sum()]))
        self._variables, self._slacks = np.split(np.arange(columns.count), [n])
        self.row_scales, self.units = np.ones(rows.count), np.ones(columns.count)

        def forth(x: Array) -> Array:
            h = A.row_sums(x[:n])
            h[slacked] -= x[n:]
            return h

        b, Q = np.where(slacked, 0.0, original.row_lower), original.Q
        if Q is not None:
            diagonal = scipy.sparse.diags_array(self.joined(Q.held.diagonal(), 0 * b), format="csr")
            Q = NestedMatrix(diagonal, columns, columns)
        self.reduced = LocalProgram(
            c=self.joined(original.c, 0 * b),
            Q=Q,
            constant=original.constant,
            A=ByProducts(forth, lambda y: self.joined(A.column_sums(y), -y), rows, columns),
            row_lower=b,
            row_upper=b,
            lower=self.joined(original.lower, original.row_lower),
            upper=self.joined(original.upper, original.row_upper),
        )


class _System:
    """Like an `AugmentedSystem`. The slacks are eliminated into the rows' diagonal."""

    entries = flops = 0.0
    order = ()

    def __init__(self, users: OwnShare, scaled: LocalProgram) -> None:
        self._own, self._n = OwnSystem(users.matrix), len(users.c)
        self._rows, self._columns = scaled.rows, scaled.columns
        self._slacked = users.row_lower < users.row_upper
        self._curvatures = 0.0 if scaled.Q is None else scaled.Q.held.diagonal()

    def factorise(self, theta_x: Vector, theta_y: float, floor: float, curved: bool = True) -> int:
        theta = self._columns.local(theta_x) + curved * self._curvatures
        if not (wrong := np.count_nonzero(theta <= 0)):
            of_rows, self._of_slacks = np.full(self._rows.count, theta_y), theta[self._n :]
            of_rows[self._slacked] += 1 / self._of_slacks
            self._own.factorise(theta[: self._n], of_rows)
        return int(wrong)

    def solve(self, bx: Vector, by: Vector) -> tuple[Vector, Vector]:
        top, of_slacks = np.split(self._columns.local(bx), [self._n])
        bottom = self._rows.local(by).copy()
        bottom[self._slacked] -= of_slacks / self._of_slacks
        x, y = self._own.solve(top, bottom)
        slacks = -(of_slacks + y[self._slacked]) / self._of_slacks
        return self._columns.vector(np.concatenate([x, slacks])), self._rows.vector(y)
