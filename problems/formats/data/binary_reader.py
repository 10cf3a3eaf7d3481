"""Reading each rank's part of a binary file, and checking it before anything relies on it."""

import contextlib
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from opdsl.distribution import layouts
from opdsl.distribution.pieces import Ranges
from opdsl.files.mpi_io import SharedFile
from opdsl.graph.expressions import on_layout, stored
from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import FormatError
from opdsl.kernels.fused.forms import FLOAT64
from opdsl.kernels.products.dense import DenseBlock
from opdsl.kernels.products.sparse import SparseBlock, is_canonical
from opdsl.language.vectors import Vector
from opdsl.matrices import redistribute
from opdsl.matrices.matrix import LocalMatrix, Matrix
from opdsl.matrices.partitions import Plan, plan_for
from opdsl.mpi.comm import Communicator
from opdsl.problems.formats.common.limits import BYTES_PER_INDEX, require_memory
from opdsl.problems.formats.common.source import is_text
from opdsl.problems.formats.data.binary_header import SIZE, Header

# A tile on its way to other ranks is copied a few times, so it is a small part of a share.
_TILES_PER_SHARE, _LEAST_TILE = 64, 2**14


class Reader:
    def __init__(self, file: SharedFile, path: Path, header: Header, comm: Communicator) -> None:
        self.file, self.path, self.header, self.comm = file, path, header, comm
        self.checksum = 0  # of the words that this rank answers for

    def contents(
        self, partition: str, reproducible: bool
    ) -> tuple[Matrix, Vector | None, list[str] | None]:
        header, comm = self.header, self.comm
        plan, block = self._sparse(partition) if header.sparse else self._dense(partition)
        self.checksum += word_sum(block.values)
        A = Matrix(block, plan, reproducible)
        with comm.together():
            is_scattered = A.row_layout.contiguous_start is None
            layout = layouts.split(comm, header.rows) if is_scattered else A.row_layout
            b = self._targets(layout) if header.has_targets else None
            names = self._array(header.names_at, np.dtype(np.uint8), 0, header.name_bytes)
        self.checksum += word_sum(names) * (comm.rank == 0)
        if comm.total(self.checksum) % 2**64 != header.checksum:
            raise self._damaged("its content does not match its checksum")
        b = None if b is None else on_layout(b, A.row_layout)
        return A, b, self._decoded(names.tobytes()) if len(names) else None

    def _dense(self, partition: str) -> tuple[Plan, LocalMatrix]:
        header = self.header
        plan = plan_for(partition, self.comm, header.shape, None)
        columns, rows = redistribute.rectangle(plan, self.comm.rank)
        with self.comm.together():
            self._require(len(columns) * len(rows), len(columns) + len(rows))
            block = DenseBlock(np.empty((len(columns), len(rows)), header.dtype))
            for offset, array in dense_parts(block, plan, header):
                self.file.read(offset, array)
        return plan, block

    def _sparse(self, partition: str) -> tuple[Plan, LocalMatrix]:
        header, comm = self.header, self.comm
        with comm.together():
            self._require(header.entries // comm.size, header.columns // 2)
            offsets = self._offsets()
        plan = plan_for(partition, comm, header.shape, offsets)
        if plan.grid[0] == 1 and isinstance(plan.columns, Ranges):
            left, right = plan.columns.held[:, comm.rank]
            ends = offsets[[left, right]] if plan.cuts is None else plan.cuts[comm.rank :][:2]
            offsets = offsets[left : right + 1].clip(*ends)
            with comm.together():
                self._require(int(ends[1] - ends[0]), len(offsets) + header.rows)
                block = self._stretch(offsets, with_values=True)
            self._check_cuts(plan, block)
        else:
            places, starts = _tile_places(offsets, comm), _known_counts(offsets, plan)
            del offsets  # the whole table goes before the share comes
            block = self._passed_on(plan, places, starts)
        self.checksum += word_sum(block.rows) + plan.band(comm.rank).start * len(block.rows)
        return plan, block

    def _passed_on(self, plan: Plan, places: list[list[int]], starts: Array) -> SparseBlock:
        """A share that is strewn over the file: the ranks read tiles, and send on the entries."""
        height = len(plan.band(self.comm.rank))
        if plan.grid[0] > 1:
            redistribute.count_entries(starts[1:], plan, self._tiles(places, with_values=False))
        np.cumsum(starts, out=starts)
        with self.comm.together():
            self._require(int(starts[-1]), len(starts) + height)
        block = SparseBlock.blank(height, starts, self.header.dtype)
        redistribute.fill(block, plan, self._tiles(places, with_values=True))
        with self.comm.together():
            self._check_rows(block)  # tiles may cut a column
        return block

    def _offsets(self) -> Array:
        header = self.header
        offsets = self._array(SIZE, np.dtype(np.int64), 0, header.columns + 1)
        if offsets[0] or offsets[-1] != header.entries or (offsets[1:] < offsets[:-1]).any():
            raise self._damaged(f"its column offsets do not ascend from 0 to {header.entries}")
        self.checksum += word_sum(offsets) * (self.comm.rank == 0)
        return offsets

    def _tiles(self, places: list[list[int]], with_values: bool) -> Iterator[redistribute.Tile]:
        for first, last, left, right in places:
            with self.comm.together():
                offsets = self._array(SIZE, np.dtype(np.int64), left, right + 1)
                block = self._stretch(offsets.clip(first, last), with_values)
            yield redistribute.Tile(block, 0, left, -first)

    def _stretch(self, offsets: Array, with_values: bool) -> SparseBlock:
        """The columns between these positions of the file. It takes over the array."""
        header, first, last = self.header, int(offsets[0]), int(offsets[-1])
        offsets -= first
        rows = self._array(header.rows_at, header.index, first, last)
        values = self._array(header.values_at, header.dtype, first, last if with_values else first)
        block = SparseBlock(header.rows, offsets.view(np.uint64), rows, values)
        self._check_rows(block)
        return block

    def _check_rows(self, block: SparseBlock) -> None:
        if not is_canonical(block.height, block.starts, block.rows):
            raise self._damaged(
                f"the row indices of a column do not ascend, or reach {self.header.rows}"
            )

    def _check_cuts(self, plan: Plan, block: SparseBlock) -> None:
        """Rows must ascend where a column passes from one rank to the next, too."""
        header = self.header
        with self.comm.together():
            for zone in plan.zones():
                if plan.cuts is not None and self.comm.rank in zone.ranks[1:]:
                    cut = int(plan.cuts[self.comm.rank])
                    if self._array(header.rows_at, header.index, cut - 1, cut)[0] >= block.rows[0]:
                        raise self._damaged(f"the rows of column {zone.column} do not ascend")

    def _targets(self, layout: layouts.Layout) -> Vector:
        buffer, start = layout.allocate(FLOAT64), layout.contiguous_start or 0
        self.file.read(self.header.targets_at + 8 * start, buffer.array)
        for first, last, _, _, counted in layout.runs:
            if counted and not (layout.replicated and self.comm.rank):
                self.checksum += word_sum(buffer.array[first:last])
        return stored(buffer, layout)  # type: ignore[no-any-return]

    def _decoded(self, text: bytes) -> list[str]:
        with contextlib.suppress(ValueError, RecursionError):
            names = json.loads(text)
            if isinstance(names, list) and are_names(names, self.header.columns):
                return names
        raise self._damaged(f"its feature names are not {self.header.columns} strings")

    def _array(self, offset: int, dtype: np.dtype[Any], first: int, last: int) -> Array:
        array = np.empty(last - first, dtype)
        self.file.read(offset + first * dtype.itemsize, array)
        return array

    def _require(self, entries: int, indices: int) -> None:
        header = self.header
        require_memory(
            entries * header.entry_bytes + indices * BYTES_PER_INDEX + 8 * header.name_bytes,
            f"{self.path}: its {header.rows} x {header.columns} matrix"
            + f", on one of {self.comm.size} ranks," * (self.comm.size > 1),
        )

    def _damaged(self, cause: str) -> FormatError:
        return FormatError(f"{self.path} is damaged: {cause}")


def _tile_places(offsets: Array, comm: Communicator) -> list[list[int]]:
    """The first and last position and column of this rank's tile, in each round."""
    total = int(offsets[-1])
    size = min(max(_LEAST_TILE, total // (comm.size * _TILES_PER_SHARE)), redistribute.ROUND)
    # Short columns cost more than their entries, so a tile has a limited number of those too.
    edges = np.union1d(np.arange(0, total, size), offsets[: -1 : max(1, size // 4)])
    edges = np.append(edges, np.full(-len(edges) % comm.size + 1, total))
    first, last = edges[comm.rank : -1 : comm.size], edges[comm.rank + 1 :: comm.size]
    left = np.searchsorted(offsets, first, "right") - 1
    right = np.maximum(left, np.searchsorted(offsets, last))
    return np.stack([first, last, left, right], axis=1).tolist()  # type: ignore[no-any-return]


def _known_counts(offsets: Array, plan: Plan) -> Array:
    """A 0, then the length of each of this rank's columns: or zeros, if it has not all rows."""
    counts = np.zeros(plan.columns.count(plan.comm.rank) + 1, np.int64)
    if plan.grid[0] == 1:
        own = plan.columns.selection(plan.comm.rank)
        counts[1:] = offsets[1:][own]
        counts[1:] -= offsets[:-1][own]
    return counts


def dense_parts(block: DenseBlock, plan: Plan, header: Header) -> Iterator[tuple[int, Array]]:
    columns, rows = redistribute.rectangle(plan, plan.comm.rank)
    stride = header.dtype.itemsize * header.rows
    first = header.values_at + stride * columns.start + header.dtype.itemsize * rows.start
    for k, array in enumerate([block.values] if len(rows) == header.rows else block.columns):
        yield first + stride * k, array


def word_sum(*arrays: Array) -> int:
    return sum(int(array.view(f"u{array.itemsize}").sum(dtype=np.uint64)) for array in arrays)


def are_names(names: Sequence[Any], count: int) -> bool:
    return len(names) == count and all(isinstance(name, str) and is_text(name) for name in names)
