"""What every kind of block is, and how it tells its structure (Gondzio and Grothey, section 4)."""

from dataclasses import replace
from typing import Any

from opdsl.kernels.errors import ShapeError
from opdsl.language.creation import vector
from opdsl.language.vectors import Vector
from opdsl.mpi.comm import Communicator, world
from opdsl.structured.entries import assembled
from opdsl.structured.outline import Outline, Part, Site
from opdsl.structured.own_algebra import OwnMatrix, has_own_algebra
from opdsl.structured.placement import Placement


class Block(Part):
    """A matrix that knows its structure. It has `shape`, `B @ x`, `B.T` and `to_scipy()`.

    A new kind sets `shape` and defines one method: `entries` if it is a leaf, or else `place`.
    Products, the allotment of ranks and the factorisation follow from that. A leaf may instead
    have `multiply`, `multiply_transposed` and `factorise`. A block never changes.
    """

    __array_ufunc__ = None

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_placements"}

    @property
    def T(self) -> "Block":
        return Transposed(self)

    def __matmul__(self, x: Any) -> Vector:
        """Collective."""
        return self._placed(x, self.shape[1]).times(x)

    def to_scipy(self) -> Any:
        """The assembled matrix as a `scipy.sparse.csc_array`, on every rank."""
        return assembled(Outline.of(self))

    def _placed(self, x: Any, length: int) -> "Placement | _OwnProducts":
        if len(x) != length:
            raise ShapeError(f"{self!r} cannot multiply a vector of {len(x)} entries")
        comm = x.layout.comm if isinstance(x, Vector) else world()
        placements: dict[Communicator, Placement | _OwnProducts] = vars(self).setdefault(
            "_placements", {}
        )
        if comm not in placements:
            is_own = has_own_algebra(self)
            placements[comm] = _OwnProducts(self, comm) if is_own else Placement(self, None, comm)
        return placements[comm]


class _OwnProducts:
    def __init__(self, block: Block, comm: Communicator) -> None:
        self._matrix, self._comm = OwnMatrix(block), comm

    def times(self, x: Any) -> Vector:
        return vector(self._matrix.times(self._whole(x)), comm=self._comm)

    def transposed_times(self, y: Any) -> Vector:
        return vector(self._matrix.transposed_times(self._whole(y)), comm=self._comm)

    def _whole(self, v: Any) -> Any:
        return vector(v, comm=self._comm, dtype=float).gather()


class Transposed(Block):
    def __init__(self, original: Block) -> None:
        self.original, self.shape = original, (original.shape[1], original.shape[0])

    @property
    def T(self) -> Block:
        return self.original

    def place(self, site: Site) -> None:
        self.original.place(
            replace(site, shape=self.original.shape, is_flipped=not site.is_flipped)
        )

    def __matmul__(self, y: Any) -> Vector:
        return self.original._placed(y, self.shape[1]).transposed_times(y)
