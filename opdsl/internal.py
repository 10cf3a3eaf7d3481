"""What the layers above need of the language beyond its public names."""

from opdsl.graph.fusion import reproducible as reproducible_products
from opdsl.graph.pending import when_known
from opdsl.kernels.buffer import Array, Buffer
from opdsl.kernels.counters import tally
from opdsl.kernels.errors import (
    Error,
    FactorTooLargeError,
    FileError,
    FormatError,
    InputError,
    OperandError,
    ShapeError,
    UnsupportedError,
)
from opdsl.kernels.runtime import pools
from opdsl.language.selection import kth_smallest
from opdsl.language.vectors import Vector

__all__ = [
    "Array",
    "Error",
    "FactorTooLargeError",
    "FileError",
    "FormatError",
    "InputError",
    "OperandError",
    "ShapeError",
    "UnsupportedError",
    "compile_seconds",
    "is_unchanged",
    "kth_smallest",
    "release_spares",
    "reproducible_products",
    "when_known",
]


def is_unchanged(x: Vector, earlier: Vector) -> bool:
    """Whether x still shares its entries with `earlier`. Any write to either parts them."""
    home = x._home
    return (
        home is earlier._home
        and (type(home) is Buffer or x._node is earlier._node)
        and home is not None
    )


def release_spares(x: Vector) -> None:
    """Free the storage that dead vectors on the communicator of x left behind for reuse."""
    pools.release_spares()


def compile_seconds() -> float:
    return tally.compile_seconds
