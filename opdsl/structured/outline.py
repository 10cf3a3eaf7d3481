"""Taking a block apart into leaves, low-rank terms and a tree (Gondzio and Grothey, section 4)."""

from collections import deque
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import OperandError, ShapeError


class Part:
    """What an outline needs of a block."""

    shape: tuple[int, int]
    is_lazy = False  # `entries` is called only on the ranks that hold the block
    is_checked = False  # `entries` of this very class gives a COO matrix of finite float64

    def entries(self) -> Any:
        """A leaf's values, as a NumPy or SciPy matrix."""
        if hasattr(self, "multiply"):
            raise OperandError(
                f"{self!r} has no entries; it can be the A of interior-point or opal"
            )
        raise OperandError(f"{type(self).__name__} must define entries() or place(site)")

    def place(self, site: "Site") -> None:
        """Hand each part to the site."""
        site.outline.leaves.append(Leaf(self, site.row, site.column, site.is_flipped))

    def __repr__(self) -> str:
        return f"<{self.shape[0]} x {self.shape[1]} {type(self).__name__} block>"


class Leaf(NamedTuple):
    block: Part
    row: int
    column: int
    is_flipped: bool

    @property
    def spans(self) -> tuple[slice, slice]:
        m, n = self.block.shape[::-1] if self.is_flipped else self.block.shape
        return slice(self.row, self.row + m), slice(self.column, self.column + n)


class LowRank(NamedTuple):
    """U diag(weights) V', whose first entry lies at (row, column)."""

    U: Any
    weights: Array
    V: Any
    row: int
    column: int


@dataclass
class Outline:
    """A block taken apart: its leaves and low-rank terms, and the elimination tree of its diagonal
    blocks. Each node `claims` rows and columns, of which its descendants then take some."""

    shape: tuple[int, int]
    parent: list[int] = field(default_factory=lambda: [-1])
    claims: list[tuple[int, slice, slice]] = field(default_factory=list)
    leaves: list[Leaf] = field(default_factory=list)
    low_ranks: list[LowRank] = field(default_factory=list)
    waiting: deque[tuple[Part, "Site"]] = field(default_factory=deque)

    @classmethod
    def of(cls, block: Part) -> "Outline":
        outline = cls(block.shape)
        block.place(Site(outline, block.shape))
        while outline.waiting:  # not by recursion, which would limit the depth
            part, site = outline.waiting.popleft()
            part.place(site)
        return outline


@dataclass(frozen=True)
class Site:
    """Where a block lies. Its parts are placed by the row and column of their first entry within
    it; parts that overlap add up."""

    outline: Outline
    shape: tuple[int, int]
    row: int = 0
    column: int = 0
    is_flipped: bool = False
    node: int | None = 0  # None within a border, whose own structure cannot be used

    def diagonal(self, part: Part, row: int = 0, column: int = 0) -> None:
        """A part that is factorised by itself, perhaps on other ranks. Its rows and columns that
        other parts need too are eliminated afterwards, in a Schur complement."""
        site = self._within(part, row, column).branch()
        if site.node is not None:
            spans = Leaf(part, site.row, site.column, site.is_flipped).spans
            self.outline.claims.append((site.node, *spans))
        self.outline.waiting.append((part, site))

    def border(self, part: Part, row: int = 0, column: int = 0) -> None:
        """A part that joins the diagonal ones."""
        self.outline.waiting.append((part, replace(self._within(part, row, column), node=None)))

    def low_rank(self, U: Any, weights: Array, V: Any) -> None:
        """Add U diag(weights) V' to the whole block, by Sherman, Morrison and Woodbury."""
        if (U.shape, V.shape) != tuple((size, len(weights)) for size in self.shape):
            raise ShapeError(
                f"factors of the shapes {U.shape} and {V.shape}, with {len(weights)} weights, do "
                f"not fit a block of the shape {self.shape}"
            )
        U, V = (V, U) if self.is_flipped else (U, V)
        self.outline.low_ranks.append(LowRank(U, weights, V, self.row, self.column))

    def branch(self) -> "Site":
        """The same site, as a group of diagonal parts that have a Schur complement of their own."""
        if self.node is None:
            return self
        self.outline.parent.append(self.node)
        return replace(self, node=len(self.outline.parent) - 1)

    def _within(self, part: Part, row: int, column: int) -> "Site":
        if not isinstance(part, Part):
            raise OperandError(f"a part must be a Block, not a {type(part).__name__}")
        m, n = part.shape
        if not (0 <= row <= self.shape[0] - m and 0 <= column <= self.shape[1] - n):
            raise ShapeError(f"{part!r} at {row, column} sticks out of the shape {self.shape}")
        row, column = (column, row) if self.is_flipped else (row, column)
        place = self.row + row, self.column + column
        return Site(self.outline, part.shape, *place, self.is_flipped, self.node)
