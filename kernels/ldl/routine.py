"""Kernels that see their arrays as bare pointers.

They compile in a fraction of the time, and a signed index costs nothing, since none counts from the
end. In return they know no lengths, and an array that they write may overlap no other argument.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from opdsl.kernels.compiler import abi
from opdsl.kernels.compiler.abi import Parameter
from opdsl.kernels.compiler.linker import entry_point
from opdsl.kernels.runtime.launch import launcher

Pointer = Any


def offset_type(size: int) -> Any:
    """The narrowest type for positions in an array of this size."""
    return np.int32 if size < 2**31 else np.int64


class Routine:
    """Decorates a function of pointers, ints and floats. Call it with C-contiguous arrays."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._variants: dict[tuple[Any, ...], Callable[..., int]] = {}

    def __call__(self, *arguments: Any) -> int:
        return self._variant(arguments, ())(1, arguments)

    def bound(self, *fixed: Any) -> Callable[..., int]:
        """For a function of `(part, parts, *fixed, *rest)`, one of `(parts, *rest)`.

        The types of the rest are looked at in the first call only.
        """
        launch = None

        def run(parts: int, *rest: Any) -> int:
            nonlocal launch
            launch = launch or self._variant(fixed + rest, abi.words(3)[1:])
            return launch(parts, fixed, rest)

        return run

    def _variant(
        self, arguments: tuple[Any, ...], leading: tuple[Parameter, ...]
    ) -> Callable[..., int]:
        kinds = tuple([(a.dtype,) if isinstance(a, np.ndarray) else type(a) for a in arguments])
        if kinds not in self._variants:
            parameters = leading + tuple(map(_parameter, range(1, abi.MAX_FRAME), kinds))
            entry = entry_point(self._function, parameters)
            self._variants[kinds] = launcher(entry, subject=self._function)
        return self._variants[kinds]


def _parameter(slot: int, kind: Any) -> Parameter:
    if isinstance(kind, tuple):
        return Parameter("pointer", slot, kind[0].name)
    assert kind in (int, float), f"argument {slot} is {kind}"
    return Parameter("scalar", slot, np.dtype(kind).name)
