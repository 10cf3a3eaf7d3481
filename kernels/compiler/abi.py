"""How compiled code is entered.

Every entry point is a C function of four words that returns one. The first is usually the address
of a frame, which holds a word per Python argument: an int, a float's bits, or the address of an
ndarray object. A `Parameter` says where one parameter of the compiled function comes from.
"""

from typing import Literal, NamedTuple

FAILED = -(2**63)  # what an entry point returns when its function raised
MAX_FRAME = 256

# Byte offsets into CPython's and NumPy's objects, as their C headers have them.
PAYLOAD = object.__basicsize__  # a float's value, a tuple's size, an ndarray's data, a first slot
TYPE = PAYLOAD - 8
TUPLE_ITEMS = tuple.__basicsize__
LIST_ITEMS = PAYLOAD + 8
ARRAY_SHAPE, ARRAY_BASE = PAYLOAD + 16, PAYLOAD + 32


class Parameter(NamedTuple):
    """`source` says what `position` counts.

    word     one of the entry point's own four words
    scratch  bytes past the address in its fourth word; a pointer
    scalar, pointer, array   a slot of the frame; an array knows its shape, a pointer does not
    stream   a pointer to what a fused loop takes entry by entry; pointers do not overlap, these may
    """

    source: Literal["word", "scratch", "scalar", "pointer", "stream", "array"]
    position: int
    dtype: str = "int64"
    ndim: int = 0


def words(count: int) -> tuple[Parameter, ...]:
    """The parameters of a function that takes the entry point's words as they are."""
    return tuple(Parameter("word", position) for position in range(count))
