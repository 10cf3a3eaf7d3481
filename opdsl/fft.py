"""`numpy.fft` for our arrays. A vector is transformed on a whole copy. An array with more axes is
split along another one first."""

import functools
from typing import Any

import numpy as np

from opdsl.distribution import spaces
from opdsl.graph.expressions import on_space
from opdsl.graph.nodes import Routine, sort_of
from opdsl.graph.operations import supported
from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import InputError
from opdsl.language import basics, joining, namespace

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


def _over_axes(theirs: Any, each: Any, last: Any, default: Any) -> Any:
    """`last` is the transform along the last of the axes."""

    @basics.implements(theirs)
    def transform(a: Any, s: Any = None, axes: Any = default, norm: Any = None) -> Any:
        x = basics.ours(a)
        if axes is None:
            axes = range(-(x.ndim if s is None else len(s)), 0)
        lengths = [None] * len(axes) if s is None else [None if n == -1 else n for n in s]
        if len(lengths) != len(axes):
            raise InputError(f"the lengths {s} and the axes {axes} differ in number")
        steps = list(zip([each] * (len(axes) - 1) + [last], lengths, axes, strict=False))
        for function, n, axis in steps if last is irfft else steps[::-1]:
            x = function(x, n, axis, norm)
        return x

    return transform


fft2, fftn = _over_axes(np.fft.fft2, fft, fft, (-2, -1)), _over_axes(np.fft.fftn, fft, fft, None)
ifft2 = _over_axes(np.fft.ifft2, ifft, ifft, (-2, -1))
ifftn = _over_axes(np.fft.ifftn, ifft, ifft, None)
rfft2 = _over_axes(np.fft.rfft2, fft, rfft, (-2, -1))
rfftn = _over_axes(np.fft.rfftn, fft, rfft, None)
irfft2 = _over_axes(np.fft.irfft2, ifft, irfft, (-2, -1))
irfftn = _over_axes(np.fft.irfftn, ifft, irfft, None)


def _shift(theirs: Any, sign: int) -> Any:
    @basics.implements(theirs)
    def shift(x: Any, axes: Any = None) -> Any:
        axes = basics.checked_axes(axes, np.ndim(x))
        return joining.roll(x, [sign * (np.shape(x)[k] // 2) for k in axes], axes)

    return shift


fftshift, ifftshift = _shift(np.fft.fftshift, 1), _shift(np.fft.ifftshift, -1)


def __getattr__(name: str) -> Any:
    return namespace.named(np.fft, name)
