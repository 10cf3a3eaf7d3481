"""What the log and a checkpoint say of a program."""

import numpy as np

import opdsl as od
from opdsl.kernels.buffer import Array
from opdsl.problems.presolve.share import LocalProgram, UsersShare
from opdsl.structured.tree_layout import TreeLayout


def sizes(users: LocalProgram, presolved: LocalProgram) -> list[str]:
    """Collective."""
    return [f"program: {_size_of(users)}", f"presolved: {_size_of(presolved)}"]


def _size_of(program: LocalProgram) -> str:
    A, count = program.A, program.A.held.nnz
    if not program.rows.nesting.is_single:
        in_rows = A.with_values(np.ones(count)).row_sums(np.ones(len(program.c)))
        count = int(od.sum(program.rows.vector(in_rows)))
    return "{:,} rows, {:,} columns, {:,} nonzeros".format(*A.shape, count)


def digests(users: UsersShare) -> dict[str, float]:
    """Presolve may leave too little of a program to tell it from another. Collective."""
    rows, columns = (users.rows, users.row_places), (users.columns, users.column_places)
    noise = np.sin(users.column_places + 1)
    values = users.A.row_sums(noise)
    return {
        "stated gradient": _digest(*columns, users.gradient(noise)),
        "stated bounds": _digest(*columns, users.lower, users.upper),
        "stated constraints": _digest(*rows, values, users.row_lower, users.row_upper),
    }


def _digest(layout: TreeLayout, places: Array, *parts: Array) -> float:
    tamed = (np.arcsinh(part.clip(-1e20, 1e20)) * (k + 1) for k, part in enumerate(parts))
    return layout.dot(sum(abs(v) + v / 2 for v in tamed), 2 + np.sin(places))  # type: ignore[arg-type]
