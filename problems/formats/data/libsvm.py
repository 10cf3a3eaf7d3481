"""LIBSVM text: on each line a target, then `index:value` for the nonzeros."""

import re
from typing import IO, Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.products.sparse import SparseBlock
from opdsl.kernels.runtime.launch import Kernel
from opdsl.problems.formats.common.contents import Contents, Options, Placement
from opdsl.problems.formats.common.decimals import (
    HASH,
    NEWLINE,
    SPACE,
    TAB,
    ZERO,
    is_digit,
    read_number,
    settle,
)
from opdsl.problems.formats.common.limits import BYTES_PER_INDEX, require_memory
from opdsl.problems.formats.common.scanning import LineError, pointer_to, scan, shown, thread_edges
from opdsl.problems.formats.common.source import Source

MAX_INDEX = 2**32 - 1

_COLON, _Q, _I, _D = b":qid"
# What a part reports: counts, then places in the text, which are -1 where there is none.
_ROWS, _ENTRIES, _UNORDERED, _TOP, _TOP_AT, _ZERO_AT, _FAULT_AT = range(7)
_LOOK_ALIKES = {"\u00a0": " ", "\u202f": " ", "\u3000": " ", "\u2212": "-"}


def read(source: Source, options: Options, placement: Placement) -> Contents:
    rows = _Rows()
    first_line = scan(source, rows.parse)
    own = rows.count, rows.top, first_line + rows.top_line, rows.zero_line, first_line
    shares = source.comm.collect(own)
    _, top, top_line, _, _ = max(shares, key=lambda share: share[1])
    zero_lines = [first + line for *_, line, first in shares if line is not None]
    base = int(not zero_lines) if options.index_base is None else int(options.index_base)
    width = max(top + 1 - base, 0) if options.columns is None else int(options.columns)

    with source.comm.together():
        if not any(share[0] for share in shares):
            raise source.error("it has no data, only comments or blank lines")
        if zero_lines and base == 1:
            raise source.error("the index 0 cannot occur with --index-base 1", zero_lines[0])
        if top - base >= width:
            cause = f"the index {top} is beyond the {width} columns given, which count from {base}"
            raise source.error(cause, top_line)
        if width == 0:
            raise source.error("it has targets but no index:value pair")
        cause = f", line {top_line}: the index {top}" if options.columns is None else ": its width"
        require_memory(BYTES_PER_INDEX * width, f"{source.path}{cause}")

    notes = []
    if options.index_base is None and base == 0:
        notes.append(f"indices count from 0, since line {zero_lines[0]} has the index 0")
    return Contents(*placement.of_rows(*rows.block(base, width)), index_base=base, notes=notes)


def write(file: IO[bytes], rows: Any, targets: Array, base: int) -> None:
    """`rows` is a SciPy CSR matrix."""
    width = rows.shape[1]
    # An explicit zero keeps the base and the width of a matrix whose outer columns are empty.
    lacks_first = base == 0 and not np.any(rows.indices == 0)
    lacks_last = width > lacks_first and not np.any(rows.indices == width - 1)
    for i, target in enumerate(targets.tolist()):
        own = slice(rows.indptr[i], rows.indptr[i + 1])
        indices = (rows.indices[own].astype(np.int64) + base).tolist()
        pairs = [
            f"{j}:{value!r}" for j, value in zip(indices, rows.data[own].tolist(), strict=True)
        ]
        if i == 0:
            pairs = ["0:0"] * lacks_first + pairs + [f"{width - 1 + base}:0"] * lacks_last
        line = " ".join([repr(target), *pairs, "\n"]).replace(".0 ", " ")
        file.write(line[:-2].encode() + b"\n")


class _Rows:
    """The rows that this rank has parsed. Its line numbers count from 0, within the share."""

    def __init__(self) -> None:
        self.count, self.top, self.top_line = 0, -1, 0
        self.zero_line: int | None = None
        self._targets, self._lengths = [np.empty(0)], [np.zeros(1, np.int64)]
        self._indices, self._values = [np.empty(0, np.uint32)], [np.empty(0)]
        self._scratch: tuple[Array, ...] = ()

    def parse(self, text: bytearray, lines_before: int) -> int:
        if not text.isascii():
            for typed, meant in _LOOK_ALIKES.items():
                text = text.replace(typed.encode(), meant.encode())
        edges = thread_edges(text)
        reports = np.empty((len(edges) - 1, _FAULT_AT + 1), np.int64)
        scratch = self._room_for(len(text))
        _parse.in_parts(len(reports), np.frombuffer(text, np.uint8), edges, *scratch, reports)
        for start, report in zip(edges.tolist(), reports.tolist(), strict=False):
            targets, lengths, places = (a[start // 2 :][: report[_ROWS]] for a in scratch[:3])
            indices, values = (a[start // 4 :][: report[_ENTRIES]] for a in scratch[3:])
            settle(targets, text)
            settle(values, text)
            if report[_UNORDERED]:
                _refuse_repeats(text, indices, lengths, places)
            if report[_FAULT_AT] >= 0:
                raise LineError.at(text, report[_FAULT_AT], _cause(text, report[_FAULT_AT]))
            if report[_TOP] > self.top:
                self.top = report[_TOP]
                self.top_line = lines_before + text.count(b"\n", 0, report[_TOP_AT])
            if report[_ZERO_AT] >= 0 and self.zero_line is None:
                self.zero_line = lines_before + text.count(b"\n", 0, report[_ZERO_AT])
            self.count += len(targets)
            self._targets.append(targets.copy())
            self._lengths.append(lengths.copy())
            self._indices.append(indices.copy())
            self._values.append(values.copy())
        return int(16 * reports[:, _ROWS].sum() + 12 * reports[:, _ENTRIES].sum())

    def block(self, base: int, width: int) -> tuple[SparseBlock, Array]:
        """The matrix and the targets. The rows are given up, to make room."""
        indices = _joined(self._indices)
        indices -= np.uint32(base)
        starts = np.cumsum(_joined(self._lengths))
        block = SparseBlock.from_rows(width, starts, indices, _joined(self._values))
        return block, _joined(self._targets)

    def _room_for(self, size: int) -> tuple[Array, ...]:
        """A row takes at least 2 bytes of text and an entry 4, so parts cannot overlap."""
        if not self._scratch or len(self._scratch[0]) <= size // 2:
            by_row = [np.empty(size + 2, kind) for kind in (np.float64, np.int64, np.int64)]
            by_entry = [np.empty(size // 2 + 2, kind) for kind in (np.uint32, np.float64)]
            self._scratch = (*by_row, *by_entry)
        return self._scratch


def _joined(pieces: list[Array]) -> Array:
    whole = np.concatenate(pieces)
    pieces.clear()
    return whole


def _refuse_repeats(text: bytearray, indices: Array, lengths: Array, places: Array) -> None:
    keys = np.repeat(np.arange(len(lengths)) << 32, lengths)
    keys |= indices[: len(keys)]
    keys.sort()
    if len(repeated := keys[1:][keys[1:] == keys[:-1]]):
        row, index = divmod(int(repeated[0]), 2**32)
        raise LineError.at(text, int(places[row]), f"the index {index} occurs twice")


def _cause(text: bytearray, at: int) -> str:
    """What is wrong with the token at which the parser stopped."""
    token = re.split(rb"[ \t#]", text[at : text.index(b"\n", at)], maxsplit=1)[0]
    index, colon, value = token.rpartition(b":")
    is_first = not text[text.rfind(b"\n", 0, at) + 1 : at].strip()
    if value.lstrip(b"+-").lower() in (b"nan", b"inf", b"infinity"):
        return f"{shown(token)} is not finite; remove the sample or fill in a value"
    if is_first and colon:
        return f"the line starts with {shown(token)}; its target is missing"
    if is_first:
        hint = " (a line has one target, with a decimal point)" if b"," in token else ""
        return f"the target {shown(token)} is not a number{hint}"
    if not colon or not value:
        return f"expected index:value, but found {shown(token)}"
    if index == b"qid":
        return f"the query id in {shown(token)} is not a whole number"
    if not index.isdigit():
        return f"the index in {shown(token)} is not a whole number, 0 or more"
    if float(index) > MAX_INDEX:
        return f"the index in {shown(token)} is too large for memory; the limit is {MAX_INDEX}"
    hint = "; write it with a decimal point" if b"," in value else ""
    return f"the value in {shown(token)} is not a number{hint}"


def _ends_token(byte: Any) -> Any:
    return (byte == SPACE) | (byte == NEWLINE) | (byte == TAB) | (byte == HASH)


def _after_query_id(text: Any, start: int) -> int:
    """Where `qid:N` ends, or `start` if that is not what stands there."""
    if text[start] != _Q or text[start + 1] != _I or text[start + 2] != _D:
        return start
    if text[start + 3] != _COLON or not is_digit(text[start + 4]):
        return start
    at = start + 4
    while is_digit(text[at]):
        at += 1
    return at if _ends_token(text[at]) else start


@Kernel
def _parse(
    part: int,
    parts: int,
    chunk: Array,
    edges: Array,
    targets: Array,
    lengths: Array,
    places: Array,
    indices: Array,
    values: Array,
    reports: Array,
) -> None:
    text = pointer_to(chunk)
    at, stop = edges[part], edges[part + 1]
    row = first_row = at // 2
    entry = first_entry = row_start = at // 4
    top = top_at = zero_at = fault_at = previous = -1
    unordered = in_row = False
    while at < stop:
        byte = text[at]
        if _ends_token(byte):
            at += 1
            if byte == NEWLINE and in_row:
                lengths[row] = entry - row_start
                row, row_start, previous, in_row = row + 1, entry, -1, False
            while byte == HASH and text[at] != NEWLINE:
                at += 1
            continue

        token, index = at, 0
        if in_row:
            while is_digit(text[at]) and index <= MAX_INDEX:
                index = 10 * index + text[at] - ZERO
                at += 1
            if at == token or text[at] != _COLON or index > MAX_INDEX:
                at = _after_query_id(text, token)
                if at > token:
                    continue
                fault_at = token
                break
            at += 1
        value, end, _ = read_number(text, at, False)
        if end == at or not _ends_token(text[end]):
            fault_at = token
            break
        at = end + int(text[end] == SPACE)

        if in_row:
            indices[np.uint64(entry)], values[np.uint64(entry)] = index, value
            entry += 1
            unordered |= index <= previous
            previous = index
            if index > top:
                top, top_at = index, token
            if index == 0 and zero_at < 0:
                zero_at = token
        else:
            targets[row], places[row], in_row = value, token, True

    report = reports[part]
    report[_ROWS], report[_ENTRIES] = row - first_row, entry - first_entry
    report[_UNORDERED], report[_TOP], report[_TOP_AT] = unordered, top, top_at
    report[_ZERO_AT], report[_FAULT_AT] = zero_at, fault_at
