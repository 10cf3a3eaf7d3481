"""What every kind of block is, and how it tells its structure (Gondzio and Grothey, section 4)."""

from dataclasses import replace
from typing import Any

from opdsl.kernels.errors import ShapeError
from opdsl.language.vectors import Vector
from opdsl.mpi.comm import Communicator, world
from opdsl.structured.entries import assembled
from opdsl.structured.outline import Outline, Part, Site
from opdsl.structured.placement import Placement


class Block(Part):
    """A matrix that knows its structure. It has `shape`, `B @ x`, `B.T` and `to_scipy()`.

    A new kind sets `shape` and defines one method: `entries` if it is a leaf, or else `place`.
    Products, the allotment of ranks and the factorisation follow from that. A block never changes.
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

    def _placed(self, x: Any, length: int) -> Placement:
        if len(x) != length:
            raise ShapeError(f"{self!r} cannot multiply a vector of {len(x)} entries")
        comm = x.layout.comm if isinstance(x, Vector) else world()
        placements: dict[Communicator, Placement] = vars(self).setdefault("_placements", {})
        if comm not in placements:
            placements[comm] = Placement(self, None, comm)
        return placements[comm]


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
