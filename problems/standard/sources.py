"""Each rank's share of a program, and the methods that take a program from those."""

import copy
import math
from dataclasses import replace
from typing import Any

import numpy as np

from opdsl.problems.presolve.share import UsersShare, share_of
from opdsl.problems.standard.for_interior import StandardProgram
from opdsl.problems.standard.for_opal import PresolvedProgram
from opdsl.problems.standard.memo import Memo
from opdsl.problems.standard.own_blocks import ByProducts, OwnProgram, OwnShare
from opdsl.solvers.interfaces.constrained import Constrained
from opdsl.solvers.interfaces.formulation import Formulation
from opdsl.solvers.interfaces.problem import Method, Settings
from opdsl.solvers.interior.standard_form import StandardForm
from opdsl.structured.leaves import Sparse, as_block
from opdsl.structured.own_algebra import OwnMatrix
from opdsl.structured.placement import Placement
from opdsl.structured.rank_tree import Nesting
from opdsl.structured.tree_layout import TreeLayout


def plain_share(program: Any, memo: Memo | None = None) -> UsersShare:
    """Of a program without structure: every rank holds all of it."""
    import scipy.sparse

    m, n = program.shape
    nesting = Nesting.single(program.c.layout.comm)
    rows, columns = TreeLayout(nesting, np.array([m])), TreeLayout(nesting, np.array([n]))
    memo = memo or Memo()
    A = scipy.sparse.csr_array((m, n)) if program.A is None else memo.whole("A", program.A, _whole)
    Q = None if program.Q is None else memo.whole("Q", program.Q, _whole)
    return share_of(program, A, Q, rows, columns, (np.arange(m), np.arange(n)))


def _whole(matrix: Any) -> Any:
    """As a CSR matrix of float64 that stores no zero, on every rank."""
    import scipy.sparse

    rows = scipy.sparse.csr_array(matrix.to_scipy(), dtype=np.float64)
    rows.eliminate_zeros()
    return rows


def block_share(program: Any) -> UsersShare:
    """Of a program whose A or Q is made of blocks. Collective."""
    import scipy.sparse

    A = Sparse(scipy.sparse.coo_array(program.shape)) if program.A is None else as_block(program.A)
    Q = None if program.Q is None else as_block(program.Q)
    placed = Placement(A, Q, program.c.layout.comm, -1.0 if program.maximize else 1.0)
    matrices = placed.A.held, placed.Q and placed.Q.held
    places = placed.row_places, placed.column_places
    share = share_of(program, *matrices, placed.rows, placed.columns, places)
    return replace(share, is_stochastic=False, has_auxiliaries=placed.has_auxiliaries)


def own_share(program: Any) -> OwnShare:
    """Of a program whose A has blocks without entries: every rank holds all of it."""
    without_A, matrix = copy.copy(program), OwnMatrix(program.A)
    without_A.A = None
    share = plain_share(without_A)
    A = ByProducts(matrix.times, matrix.transposed_times, share.rows, share.columns)
    fields: dict[str, Any] = vars(share) | {"A": A}
    return OwnShare(**fields, matrix=matrix)


def fits_a_share(method: Method) -> bool:
    return method.needs in (StandardForm, Constrained)


def posed(
    share: UsersShare, method: Method, settings: Settings, memo: Memo | None = None
) -> Formulation:
    share = replace(share, norm=settings.norm or math.inf)
    if method.needs is StandardForm:
        return (
            OwnProgram(share) if isinstance(share, OwnShare) else StandardProgram(share, memo=memo)
        )
    return PresolvedProgram(share, settings.options.get("preconditioner", "auto"))
