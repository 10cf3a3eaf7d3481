"""Storage for one rank's part of an array."""

from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]

BORROWED = -1


class Buffer:
    """Flat storage whose holders can be counted: it is written only while it has one.

    `notes` has what was worked out from the entries, and is dropped when they may change. `unseen`
    counts the references that are no holders: a pool's. If it is BORROWED, the entries belong to
    another buffer. Compiled code reads the slots by position, and Python orders them by name.
    """

    __slots__ = ("array", "notes", "unseen")

    def __init__(self, array: Array, unseen: int = 0, notes: Any = None) -> None:
        self.array, self.unseen, self.notes = array, unseen, notes
