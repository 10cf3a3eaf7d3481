"""The numeric variables of MATLAB's .mat files, of level 5: those of `save -v6` and `save -v7`.

SciPy's reader trusts the sizes and types in a file, and a damaged one can crash it.
"""

import math
import zlib
from collections.abc import Iterator

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import Error
from opdsl.problems.formats.common.contents import Arrays
from opdsl.problems.formats.common.limits import memory_limit, require_memory
from opdsl.problems.formats.common.source import Source

_HEADER = 128  # bytes, of which the last two tell the byte order
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_MATRIX, _COMPRESSED = 14, 15  # further types of an element
_STRUCT, _SPARSE, _SINGLE, _NUMERIC = 2, 5, 7, range(6, 16)  # classes of an array
_COMPLEX, _LOGICAL = 0x800, 0x200
_COPIES = 4  # of the data, on its way into a matrix


def is_matlab(first_bytes: bytes) -> bool:
    return first_bytes[_HEADER - 4 : _HEADER] in (b"\0\1IM", b"\1\0MI")


def load(source: Source) -> Arrays:
    """The fields of a structure count as variables, as in SuiteSparse's `Problem`."""
    from opdsl.problems.formats.data import npz

    reader = _Reader(source)
    try:
        with source.content() as file:
            content = file.read(reader.room + 1)
        reader.spend(len(content))
        for kind, data in reader.elements(memoryview(content)[_HEADER:]):
            if kind == _COMPRESSED:
                kind, data = next(reader.elements(reader.unpacked(data)))
            if kind == _MATRIX:
                reader.read_variable(data)
    except Error:
        raise
    except (ValueError, LookupError, StopIteration, zlib.error) as error:
        raise source.error(f"the MATLAB file is damaged or cut short ({error})") from None
    return npz.from_members(source, reader.members)


class _Reader:
    def __init__(self, source: Source) -> None:
        self.source, self.used, self.room = source, 0, memory_limit() // _COPIES
        self.order = "<" if source.first_bytes[_HEADER - 2 : _HEADER] == b"IM" else ">"
        self.members: dict[str, Array] = {}  # named as in an .npz file

    def spend(self, size: int) -> None:
        self.used += size
        if self.used > self.room:
            require_memory(max(_COPIES * self.used, memory_limit() + 1), f"{self.source.path}")

    def unpacked(self, data: memoryview) -> memoryview:
        stream = zlib.decompressobj()
        content = stream.decompress(data, self.room - self.used + 1)
        self.spend(len(content))
        if not stream.eof:
            raise ValueError("a compressed variable ends early")
        return memoryview(content)

    def elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        at = 0
        while at < len(data):
            kind, size = np.frombuffer(data, self.order + "u4", 2, at).tolist()
            if kind >> 16:  # up to four bytes share the tag's eight
                yield kind & 0xFFFF, data[at + 4 : at + 8][: kind >> 16]
                size = 0
            elif at + 8 + size > len(data):
                raise ValueError("an element reaches past the end")
            else:
                yield kind, data[at + 8 : at + 8 + size]
            at += 8 + size + (-size % 8 if kind != _COMPRESSED else 0)

    def read_variable(self, data: memoryview, field: str | None = None) -> None:
        if not data:
            return
        parts = self.elements(data)
        flags = int(self._integers(next(parts))[0])
        if (kind := flags & 0xFF) not in (_STRUCT, _SPARSE, *_NUMERIC):
            return
        shape = self._integers(next(parts)).tolist()
        name = bytes(next(parts)[1]).decode("latin-1") + (field or "")
        if kind == _STRUCT:
            if field is None and math.prod(shape) == 1:
                width, names = int(self._integers(next(parts))[0]), bytes(next(parts)[1])
                for k, (_, inner) in enumerate(parts):
                    self.read_variable(inner, names[k * width :][:width].split(b"\0")[0].decode())
        elif flags & _COMPLEX:
            self.members[name] = np.zeros(0, complex)  # refused if it is wanted
        elif kind == _SPARSE:
            indices, offsets, last = (
                self._integers(next(parts)),
                self._integers(next(parts)),
                next(parts),
            )
            count = int(offsets[-1])
            values = np.ones(len(indices)) if flags & _LOGICAL else self._numbers(last)
            own = {"indices": indices[:count], "indptr": offsets, "data": values[:count]}
            own |= {"shape": np.array(shape), "format": np.array("csc")}
            self.members |= {f"{name}_{part}": array for part, array in own.items()}
        else:  # MATLAB stores whole numbers in the narrowest type that holds them
            values = self._numbers(next(parts))
            self.spend(8 * len(values) - values.nbytes)
            values = values.astype(np.float32 if kind == _SINGLE else np.float64)
            self.members[name] = values.reshape(shape, order="F")

    def _numbers(self, element: tuple[int, memoryview]) -> Array:
        return np.frombuffer(element[1], self.order + _TYPES[element[0]])

    def _integers(self, element: tuple[int, memoryview]) -> Array:
        if (numbers := self._numbers(element)).dtype.kind == "f":
            raise ValueError("a size is not a whole number")
        return numbers
