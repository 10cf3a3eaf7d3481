"""The blocks that are made of blocks (Gondzio and Grothey, figure 3). A part may be any block, or
a NumPy or SciPy matrix."""

import itertools
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from opdsl.kernels.errors import InputError, OperandError, ShapeError
from opdsl.structured.block import Block
from opdsl.structured.entries import checked_entries
from opdsl.structured.leaves import as_block
from opdsl.structured.outline import Site


class Bordered(Block):
    """[diagonal[0]                 right[0]]
    [             diagonal[1]    right[1]]
    [below[0]     below[1]       corner  ]

    Any part of the border may be None. The diagonal blocks are factorised apart, and the border in
    their Schur complement (5.1).
    """

    def __init__(
        self,
        diagonal: Iterable[Any],
        *,
        below: Iterable[Any] | None = None,
        right: Iterable[Any] | None = None,
        corner: Any = None,
    ) -> None:
        self._diagonal, self._rows, self._columns = _diagonal(diagonal)
        count = len(self._diagonal)
        self._below, self._right = _parts(below, "below", count), _parts(right, "right", count)
        self._corner = None if corner is None else as_block(corner)
        height = next((part.shape[0] for part in (*self._below, self._corner) if part), 0)
        width = next((part.shape[1] for part in (*self._right, self._corner) if part), 0)
        for k, part in enumerate(self._diagonal):
            _check_shape(self._below[k], (height, part.shape[1]), f"below[{k}]")
            _check_shape(self._right[k], (part.shape[0], width), f"right[{k}]")
        _check_shape(self._corner, (height, width), "corner")
        self.shape = self._rows[-1] + height, self._columns[-1] + width

    def place(self, site: Site) -> None:
        rows, columns = self._rows, self._columns
        for k, part in enumerate(self._diagonal):
            site.diagonal(part, rows[k], columns[k])
            if below := self._below[k]:
                site.border(below, rows[-1], columns[k])
            if right := self._right[k]:
                site.border(right, rows[k], columns[-1])
        if self._corner:
            site.border(self._corner, rows[-1], columns[-1])


class BlockDiagonal(Bordered):
    """Blocks along the diagonal, and nothing else."""

    def __init__(self, diagonal: Iterable[Any]) -> None:
        super().__init__(diagonal)


class PrimalAngular(Bordered):
    """Diagonal blocks with linking rows `below`. A `corner` gives those columns of their own."""

    def __init__(self, diagonal: Iterable[Any], below: Iterable[Any], corner: Any = None) -> None:
        super().__init__(diagonal, below=below, corner=corner)


class DualAngular(Bordered):
    """Diagonal blocks with linking columns on the `right`. A `corner` gives those rows of their
    own."""

    def __init__(self, diagonal: Iterable[Any], right: Iterable[Any], corner: Any = None) -> None:
        super().__init__(diagonal, right=right, corner=corner)


class Banded(Block):
    """Diagonal blocks and `bands` beside them: `bands[-1]` lists the blocks just below the
    diagonal, `bands[1]` those just above, and so on, from the top left.

    It is halved again and again; the columns that a cut crosses form that level's Schur complement.
    """

    def __init__(self, diagonal: Iterable[Any], bands: Mapping[int, Iterable[Any]]) -> None:
        self._diagonal, self._rows, self._columns = _diagonal(diagonal)
        self.shape, self._beside = (self._rows[-1], self._columns[-1]), []
        if not isinstance(bands, Mapping):
            raise OperandError("bands maps a distance from the diagonal to blocks, as {-1: [...]}")
        for offset, band in bands.items():
            if not (
                isinstance(offset, int | np.integer) and 0 < abs(offset) <= len(self._diagonal)
            ):
                raise InputError(f"{len(self._diagonal)} diagonal blocks have no band {offset!r}")
            parts = _parts(band, f"bands[{offset}]", len(self._diagonal) - abs(offset))
            for k, part in enumerate(parts):
                i, j = k + max(0, -offset), k + max(0, offset)
                shape = self._diagonal[i].shape[0], self._diagonal[j].shape[1]
                _check_shape(part, shape, f"bands[{offset}][{k}]")
                self._beside += [(part, self._rows[i], self._columns[j])] if part else []

    def place(self, site: Site) -> None:
        self._dissect(site, 0, len(self._diagonal))
        for part, row, column in self._beside:
            site.border(part, row, column)

    def _dissect(self, site: Site, start: int, stop: int) -> None:
        middle = (start + stop) // 2
        for low, high in (start, middle), (middle, stop):
            if high - low == 1:
                site.diagonal(self._diagonal[low], self._rows[low], self._columns[low])
            elif high > low:
                self._dissect(site.branch(), low, high)


class RankCorrector(Block):
    """base + V diag(weights) V', for a V of few columns, or with `U`, base + U diag(weights) V'.

    The sum is never formed: V'x are unknowns of their own, whose Schur complement is the matrix of
    the Sherman-Morrison-Woodbury formula (5.2).
    """

    def __init__(self, base: Any, V: Any, weights: Any = 1.0, *, U: Any = None) -> None:
        self._base, self._V = as_block(base), checked_entries(V)
        self._U = self._V if U is None else checked_entries(U)
        self.shape, rank = self._base.shape, self._V.shape[1]
        _check_shape(self._V, (self.shape[1], rank), "V")
        _check_shape(self._U, (self.shape[0], rank), "V" if U is None else "U")
        weights = np.full(rank, weights) if np.ndim(weights) == 0 else weights
        self._weights = checked_entries([weights]).toarray()[0]
        _check_shape(self._weights, (rank,), "weights")

    def place(self, site: Site) -> None:
        site.diagonal(self._base)
        site.low_rank(self._U, self._weights, self._V)


def _diagonal(given: Iterable[Any]) -> tuple[list[Block], list[int], list[int]]:
    """The blocks, and the rows and the columns at which they start and the last ends."""
    blocks = [part for part in _parts(given, "diagonal", None) if part]
    if not blocks:
        raise ShapeError("there must be at least one diagonal block")
    rows, columns = ([0, *itertools.accumulate(b.shape[axis] for b in blocks)] for axis in (0, 1))
    return blocks, rows, columns


def _parts(given: Iterable[Any] | None, name: str, count: int | None) -> list[Block | None]:
    if given is None and count is not None:
        return [None] * count
    if not isinstance(given, Iterable) or getattr(given, "ndim", 3) != 3:
        raise OperandError(f"{name} must be a list of blocks, not a {type(given).__name__}")
    given = list(given)
    if count is None and any(part is None for part in given):
        raise OperandError("a diagonal block cannot be None, since it gives the sizes")
    if count is not None and len(given) != count:
        raise ShapeError(f"{name} has {len(given)} blocks, not {count}")
    distinct = {id(part): part for part in given}  # a repeated matrix is copied once
    blocks = {key: None if part is None else as_block(part) for key, part in distinct.items()}
    return [blocks[id(part)] for part in given]


def _check_shape(part: Any, shape: tuple[int, ...], name: str) -> None:
    if part is not None and part.shape != shape:
        raise ShapeError(f"{name} has the shape {part.shape}, but its place has {shape}")
