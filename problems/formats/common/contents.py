"""What every reader is given, and what it gives back."""

import operator
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import InputError
from opdsl.language import creation
from opdsl.language.vectors import Vector
from opdsl.matrices import construction
from opdsl.matrices.matrix import LocalMatrix, Matrix
from opdsl.mpi.comm import Communicator


@dataclass(frozen=True, kw_only=True)
class Options:
    """How to read a file; `read_data` explains each."""

    target: str | int | None = None
    ignore: Sequence[str | int] = ()
    header: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    index_base: int | None = None
    columns: int | None = None

    def __post_init__(self) -> None:
        several = isinstance(self.ignore, Iterable) and not isinstance(self.ignore, str)
        ignore = self.ignore if several else [self.ignore] * (self.ignore is not None)
        object.__setattr__(self, "ignore", tuple(ignore))
        if not isinstance(self.delimiter, str | None):
            raise InputError(f"the delimiter is a character, not {self.delimiter!r}")
        for name in ("header", "columns"):
            if (value := getattr(self, name)) is not None and not _is_count(value):
                raise InputError(f"{name} is a whole number, 0 or more, not {value!r}")
        if self.index_base not in (None, 0, 1):
            raise InputError(f"the index base is 0 or 1, not {self.index_base!r}")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"the decimal mark is '.' or ',', not {self.decimal!r}")


@dataclass(frozen=True)
class Placement:
    """How the matrix is to lie on the ranks."""

    comm: Communicator
    partition: str = "auto"
    reproducible: bool = False

    def of_rows(self, block: LocalMatrix, targets: Array | None) -> tuple[Matrix, Vector | None]:
        """From each rank's own rows."""
        A = construction.from_row_blocks(block, self.comm, self.partition, self.reproducible)
        if targets is None:
            return A, None
        return A, creation.vector(creation.from_local(targets, comm=self.comm), layout=A.row_layout)

    def of_whole(self, matrix: Any, targets: Array | None) -> tuple[Matrix, Vector | None]:
        """From arrays that every rank has."""
        A = construction.matrix(
            matrix, comm=self.comm, partition=self.partition, reproducible=self.reproducible
        )
        if targets is None:
            return A, None
        return A, creation.vector(targets, layout=A.row_layout, dtype=np.float64)


@dataclass(frozen=True, eq=False)
class Contents:
    """Like a `Dataset`, but the targets may be missing."""

    A: Matrix
    b: Vector | None
    feature_names: list[str] | None = None
    target_name: str | None = None
    index_base: int = 1
    notes: list[str] = field(default_factory=list)


class Arrays(NamedTuple):
    """The same, held whole. `matrix` is a NumPy or a SciPy array."""

    matrix: Any
    targets: Array | None = None
    feature_names: list[str] | None = None
    target_name: str | None = None


def _is_count(value: Any) -> bool:
    try:
        return operator.index(value) >= 0 and not isinstance(value, bool)
    except TypeError:
        return False
