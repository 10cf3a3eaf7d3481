"""A program without structure: every rank holds all of it."""

from typing import Any

import numpy as np

from opdsl.problems.presolve.share import UsersShare, share_of
from opdsl.structured.rank_tree import Nesting
from opdsl.structured.tree_layout import TreeLayout


def plain_share(program: Any) -> UsersShare:
    m, n = program.shape
    nesting = Nesting.single(program.c.layout.comm)
    rows, columns = TreeLayout(nesting, np.array([m])), TreeLayout(nesting, np.array([n]))
    A, Q = whole_matrices(program)
    return share_of(program, A, Q, rows, columns, (np.arange(m), np.arange(n)))


def whole_matrices(program: Any) -> tuple[Any, Any]:
    """A and Q as CSR matrices of float64 that store no zero, on every rank."""
    import scipy.sparse

    def whole(matrix: Any) -> Any:
        rows = scipy.sparse.csr_array(matrix.to_scipy(), dtype=np.float64)
        rows.eliminate_zeros()
        return rows

    A = scipy.sparse.csr_array(program.shape) if program.A is None else whole(program.A)
    return A, None if program.Q is None else whole(program.Q)
