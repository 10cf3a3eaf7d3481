"""A matrix of samples with their targets, as a data file holds them."""

from dataclasses import dataclass

from opdsl.language.vectors import Vector
from opdsl.matrices.matrix import Matrix


@dataclass(frozen=True, eq=False)
class Dataset:
    """Row i of `A` is a sample and `b[i]` its target; `b` lies in `A.row_layout`.

    The names are None where the file has none. `index_base` is the number by which the file calls
    its first column. `notes` tell what the reader decided by itself, such as the target column.
    """

    A: Matrix
    b: Vector
    feature_names: list[str] | None = None
    target_name: str | None = None
    index_base: int = 1
    notes: tuple[str, ...] = ()
