"""Refusing data and parameters that should be the same on all ranks, and are not."""

import contextlib
import dataclasses
import numbers
import operator
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import InputError
from opdsl.mpi.comm import Communicator

_WIDTH, _HEIGHT = 1023, 33  # words of a tile. Odd, since two changes of sign cancel in a sum
_ADVICE = "Every rank must give the same values: seed random numbers alike, or broadcast rank 0's"


class RanksDifferError(InputError):
    def __str__(self) -> str:
        return "{} differs between ranks{}".format(*self.args)


def require_same(comm: Communicator, /, **values: Any) -> None:
    """Raise on all ranks unless each value is the same on all. Collective, with one small message.

    Numbers, strings, arrays, SciPy's matrices, and sequences, dictionaries and dataclasses of those
    are compared. Anything else, such as a function or a distributed vector, passes.
    """
    if comm.size == 1:
        return
    own = checksum(sorted(values.items()), is_quick=True)
    comm.vote(extremes := np.array([own, -own], float))
    if extremes[0] == -extremes[1]:
        return
    # Equal values may be stored differently, so look again, more slowly.
    for name in sorted(comm.combine(set(values), operator.or_)):
        value = values.get(name)
        if dissent := comm.dissent(checksum(value)):
            rank, is_short = dissent[1], value is None or isinstance(value, numbers.Number | str)
            first, other = (comm.broadcast(is_short and repr(value), r) for r in (0, rank))
            if first and other:
                raise RanksDifferError(
                    name, f": it is {first} on rank 0 but {other} on rank {rank}"
                )
            raise RanksDifferError(name, f" 0 and {rank}. {_ADVICE}")


def require_same_where_shared(comm: Communicator, values: dict[str, Any]) -> None:
    """The same for named values of which each rank has only some."""

    def joined(lower: dict[str, set[int]], upper: dict[str, set[int]]) -> dict[str, set[int]]:
        return lower | {name: own | lower.get(name, own) for name, own in upper.items()}

    for name, found in comm.combine({n: {checksum(v)} for n, v in values.items()}, joined).items():
        if len(found) > 1:
            raise RanksDifferError(name, f". {_ADVICE}")


@contextlib.contextmanager
def called(name: str) -> Iterator[None]:
    """Within the block, data that differs is known by this name."""
    try:
        yield
    except RanksDifferError as error:
        raise InputError(str(RanksDifferError(name, error.args[1]))) from None


def checksum(value: Any, is_quick: bool = False) -> int:
    """Of 32 bits. A quick one also depends on how the entries of an array are stored."""
    if isinstance(value, np.ndarray) and value.ndim and value.dtype.kind in "biufc":
        entries = _of_stored(value) if is_quick else _of_entries(value)
        return zlib.crc32(repr(value.shape).encode(), entries)
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if hasattr(value, "tocsr") and hasattr(value, "nnz"):
        if not (is_quick and value.format in ("csr", "csc")):
            value = value.tocsr(copy=True)
            value.sum_duplicates()
        value = value.shape, value.format, value.indptr, value.indices, value.data
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    elif isinstance(value, dict):
        value = sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, list | tuple):
        return zlib.crc32(np.array([checksum(item, is_quick) for item in value], np.uint32).data)
    if isinstance(value, numbers.Real):
        value = value if isinstance(value, int) and abs(value) > 2**53 else float(value) + 0.0
    elif not (value is None or isinstance(value, str)):
        value = "anything"
    return zlib.crc32(ascii(value).encode())


def _of_stored(array: Array) -> int:
    """From the sums of the rows and of the columns of tiles, several times as fast as a CRC."""
    if array.flags.f_contiguous and not array.flags.c_contiguous:
        return _of_stored(array.T) ^ 1
    if not array.flags.c_contiguous:
        return _of_entries(array)
    raw, found = array.reshape(-1).view(np.uint8), 0
    whole = len(raw) - len(raw) % (8 * _WIDTH * _HEIGHT)
    for tile in raw[:whole].view(np.uint64).reshape(-1, _HEIGHT, _WIDTH):
        found = zlib.crc32(tile.sum(axis=1).data, zlib.crc32(tile.sum(axis=0).data, found))
    return zlib.crc32(raw[whole:].data, found)


def _of_entries(array: Array) -> int:
    """Row by row, in double precision, with one zero and one NaN."""
    found, step = 0, max(1, _WIDTH * _HEIGHT // max(1, array[:1].size))
    for start in range(0, len(array), step):
        rows = np.add(array[start : start + step], np.float64(0), order="C")
        rows[np.isnan(rows)] = np.nan
        found = zlib.crc32(rows.reshape(-1).data, found)
    return found
