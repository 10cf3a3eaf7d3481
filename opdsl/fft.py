"""`numpy.fft` for our arrays. A transform along the split axis works on a whole copy."""

import functools
from typing import Any

import numpy as np

from opdsl.distribution import spaces
from opdsl.graph.expressions import on_space
from opdsl.graph.nodes import Routine, sort_of
from opdsl.graph.operations import supported
from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import InputError
from opdsl.language import basics, namespace

__all__: list[str] = []


def _transform(theirs: Any) -> Any:
    @basics.implements(theirs)
    def transform(a: Any, n: Any = None, axis: int = -1, norm: Any = None) -> Any:
        x = basics.ours(a)
        axis, n = basics.checked_axis(axis, x.ndim), basics.concrete(n)
        length, dtype = _result(theirs, x.shape[axis], x.dtype, n, norm)
        own, gathers = x._node.space, 0
        if x.ndim == 1:
            gathers = basics.warn_of_gather(f"fft.{theirs.__name__}", own)
            x = on_space(x, spaces.replicated(own.comm, own.shape))
        else:
            x = basics.unsplit(x, axis)
        space = basics.with_axis(x._node.space, axis, (length,))
        routine = Routine("fft", _run, (theirs, n, axis, norm), strided=True, gathers=gathers)
        result = basics.call(routine, sort_of(space, dtype), x)
        return on_space(result, own.resized(space.shape)) if gathers else result

    return transform


@functools.lru_cache(maxsize=256)
def _result(theirs: Any, length: int, dtype: Any, n: Any, norm: Any) -> tuple[int, Any]:
    try:
        found = theirs(np.zeros(length, dtype), n, norm=norm)
    except ValueError as error:
        raise InputError(str(error)) from None
    return len(found), supported(found.dtype)


def _run(theirs: Any, n: Any, axis: int, norm: Any, x: Array, out: Array) -> None:
    if out.size:
        theirs(x, n, axis, norm, out)


fft, ifft, rfft, irfft = map(_transform, (np.fft.fft, np.fft.ifft, np.fft.rfft, np.fft.irfft))


def __getattr__(name: str) -> Any:
    return namespace.named(np.fft, name)
