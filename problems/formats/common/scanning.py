"""Running a parser over each rank's share of a text file, and agreeing on the first fault."""

from collections.abc import Callable
from typing import Any, Self

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.compiler.primitives import bytes_at
from opdsl.kernels.errors import Error
from opdsl.kernels.runtime.cores import thread_count
from opdsl.kernels.runtime.thread_pool import parts_for
from opdsl.problems.formats.common.limits import memory_limit, require_memory
from opdsl.problems.formats.common.source import CHUNK, Regroup, Source

_GRAIN = 2**18  # the bytes that pay for a thread


class LineError(Exception):
    """A fault in a chunk, after `line` whole lines of it. `scan` turns it into a FormatError."""

    def __init__(self, line: int, cause: str) -> None:
        self.line, self.cause = line, cause

    @classmethod
    def at(cls, text: bytearray, offset: int, cause: str) -> Self:
        return cls(text.count(b"\n", 0, offset), cause)


def scan(
    source: Source,
    parse: Callable[[bytearray, int], int],
    skip: int = 0,
    regroup: Regroup | None = None,
) -> int:
    """Call `parse(chunk, lines before it in this share)` on this rank's share. Collective.

    `parse` returns the bytes that it keeps. The file's first `skip` lines reach it empty.
    The result is the number in the file of the share's first line.
    """
    comm, lines, kept, limit = source.comm, 0, 0, memory_limit()
    fault: Exception | None = None
    size = CHUNK * comm.combine(min(16, thread_count()), min)  # shares fit only if all cut alike
    blank = _lines_to_blank(source, skip, size, regroup)
    try:
        for chunk in source.chunks(comm.rank, comm.size, size, regroup=regroup):
            if lines < blank:
                *skipped, rest = chunk.split(b"\n", blank - lines)
                chunk = bytearray(b"\n" * len(skipped)) + rest
            kept += parse(chunk, lines)
            lines += int(np.count_nonzero(np.frombuffer(chunk, np.uint8) == ord("\n")))
            if 2 * kept > limit:  # the rows are copied once, into columns
                require_memory(2 * kept, f"{source.path}: the part read so far")
    except (LineError, Error) as error:
        fault = error
    first_line = 1 + int(comm.sum_before(np.array([lines]))[0])
    with comm.together():  # the lowest rank's fault wins, and the ranks before it counted all
        if isinstance(fault, LineError):
            raise source.error(fault.cause, first_line + lines + fault.line)
        if fault:
            raise fault
    return first_line


def thread_edges(text: bytearray) -> Array:
    """Where to cut a chunk, between lines, so that each thread has a part."""
    parts = parts_for(len(text) // _GRAIN)
    cuts = [text.index(b"\n", len(text) * k // parts) + 1 for k in range(1, parts)]
    return np.array([0, *cuts, len(text)], np.int64)


def pointer_to(chunk: Array) -> Any:
    """For compiled code: unlike an array, a pointer is not tested for negative indices."""
    return bytes_at(chunk.ctypes.data)


def shown(text: str | bytes | bytearray) -> str:
    """A piece of a file, fit for a message."""
    if isinstance(text, str):
        text = text.encode(errors="surrogateescape")
    text = text[:200].decode(errors="replace")
    return repr(text if len(text) <= 40 else text[:37] + "...")


def _lines_to_blank(source: Source, skip: int, size: int, regroup: Regroup | None) -> int:
    """How many of the file's first `skip` lines lie in this rank's share, or more."""
    comm, own = source.comm, 0
    if skip == 0 or comm.size == 1:
        return skip
    with comm.together():
        for chunk in source.chunks(comm.rank, comm.size, size, regroup=regroup):
            if (own := own + chunk.count(b"\n")) >= skip:
                break
    return skip - int(comm.sum_before(np.array([own]))[0])
