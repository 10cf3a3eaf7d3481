"""Each rank's share of a program, and the methods that take a program from those."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from opdsl.problems.presolve.share import UsersShare, share_of
from opdsl.problems.standard.for_interior import StandardProgram
from opdsl.problems.standard.for_opal import PresolvedProgram
from opdsl.solvers.interfaces.constrained import Constrained
from opdsl.solvers.interfaces.formulation import Formulation
from opdsl.solvers.interfaces.problem import Method, Settings
from opdsl.solvers.interior.standard_form import StandardForm
from opdsl.structured.leaves import Sparse, as_block
from opdsl.structured.placement import Placement
from opdsl.structured.rank_tree import Nesting
from opdsl.structured.tree_layout import TreeLayout


def plain_share(program: Any) -> UsersShare:
    """Of a program without structure: every rank holds all of it."""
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


def fits_a_share(method: Method) -> bool:
    return method.needs in (StandardForm, Constrained)


def posed(share: UsersShare, method: Method, settings: Settings) -> Formulation:
    share = replace(share, norm=settings.norm or math.inf)
    if method.needs is StandardForm:
        return StandardProgram(share)
    return PresolvedProgram(share, settings.options.get("preconditioner", "auto"))
