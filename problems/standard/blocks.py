"""A program whose A or Q is made of blocks."""

from dataclasses import replace
from typing import Any

from opdsl.problems.presolve.share import UsersShare, share_of
from opdsl.structured.leaves import Sparse, as_block
from opdsl.structured.placement import Placement


def block_share(program: Any) -> UsersShare:
    """Collective."""
    import scipy.sparse

    A = Sparse(scipy.sparse.coo_array(program.shape)) if program.A is None else as_block(program.A)
    Q = None if program.Q is None else as_block(program.Q)
    placed = Placement(A, Q, program.c.layout.comm, -1.0 if program.maximize else 1.0)
    matrices = placed.A.held, placed.Q and placed.Q.held
    places = placed.row_places, placed.column_places
    share = share_of(program, *matrices, placed.rows, placed.columns, places)
    return replace(share, is_stochastic=False, has_auxiliaries=placed.has_auxiliaries)
