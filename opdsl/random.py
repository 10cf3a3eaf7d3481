"""`numpy.random`, giving our arrays. The numbers are NumPy's for the same seed, on any number of
ranks: each rank draws the whole stream, a chunk at a time, and keeps its part."""

import functools
import inspect
import math
from typing import Any

import numpy as np

from opdsl.distribution import spaces
from opdsl.graph.handles import holding, is_array
from opdsl.graph.nodes import sort_of
from opdsl.kernels.errors import InputError
from opdsl.kernels.fused import forms
from opdsl.language import basics, creation, dispatch, indexing
from opdsl.mpi.comm import world

__all__ = ["Generator", "RandomState", "default_rng"]

_CHUNK = 1 << 16
_WIDE = set(forms.DTYPES) - {forms.BOOL}  # narrower integers share draws within a call
# Their entries are drawn one after another, so it makes no difference how many a call asks for.
_ENTRY_BY_ENTRY = """beta binomial chisquare exponential f gamma geometric gumbel integers laplace
    logistic lognormal normal pareto poisson power randint random random_sample rayleigh
    standard_cauchy standard_exponential standard_gamma standard_normal standard_t triangular
    uniform vonmises wald weibull zipf""".split()  # noqa: SIM905
_SIZE_AT = {  # where that is not after one parameter
    **dict.fromkeys(["random", "random_sample", "standard_cauchy"], 0),
    **dict.fromkeys(["standard_exponential", "standard_normal"], 0),
    **dict.fromkeys(["beta", "binomial", "f", "gamma", "gumbel", "integers", "laplace"], 2),
    **dict.fromkeys(["logistic", "lognormal", "normal", "randint", "uniform", "vonmises"], 2),
    "wald": 2,
    "triangular": 3,
}


class _Stream:
    def __init__(self, theirs: Any) -> None:
        self._theirs = theirs

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        found = getattr(self._theirs, name)
        return functools.partial(self._draw, name) if inspect.isroutine(found) else found

    def permutation(self, x: Any, **options: Any) -> Any:
        if not is_array(x):
            return self._draw("permutation", x, **options)
        axis = basics.checked_axis(options.get("axis", 0), x.ndim)
        return indexing.take(x, self._draw("permutation", x.shape[axis]), axis)

    def shuffle(self, x: Any, **options: Any) -> None:
        if is_array(x):
            x[...] = self.permutation(x, **options)
        else:
            self._theirs.shuffle(x, **options)

    def choice(self, a: Any, *arguments: Any, **options: Any) -> Any:
        if is_array(a) and a.ndim and "axis" not in options:
            return a[self._draw("choice", len(a), *arguments, **options)]
        return self._draw("choice", a, *arguments, **options)

    def _draw(self, name: str, *arguments: Any, **options: Any) -> Any:
        method, at = getattr(self._theirs, name), _SIZE_AT.get(name, 1)
        if is_array(options.get("out")):
            out = options.pop("out")
            return basics.into(out, self._draw(name, *arguments, **{"size": out.shape} | options))
        size = options.get("size", arguments[at] if arguments[at:] else None)
        others = {key: value for key, value in options.items() if key != "size"}

        def draw(count: int) -> Any:
            if "size" in options:
                return method(*arguments, size=count, **others)
            return method(*arguments[:at], count, *arguments[at + 1 :], **others)

        try:
            parameters = *arguments[:at], *arguments[at + 1 :], *others.values()
            is_plain = size is not None and not any(map(np.ndim, parameters))
            if name in _ENTRY_BY_ENTRY and is_plain and draw(0).dtype in _WIDE:
                return _in_chunks(draw, basics.checked_shape(size))
            result = dispatch.gathering(method, f"random.{name}", arguments, options)
        except ValueError as error:
            raise InputError(str(error)) from None
        is_new = (
            type(result) is np.ndarray and result.dtype.kind in "biufc" and "out" not in options
        )
        return creation.array(result) if is_new else result


class Generator(_Stream):
    """NumPy's, with its methods."""

    def __init__(self, bit_generator: Any) -> None:
        super().__init__(np.random.Generator(bit_generator))

    def spawn(self, n_children: int) -> list["Generator"]:
        return [Generator(child.bit_generator) for child in self._theirs.spawn(n_children)]


class RandomState(_Stream):
    """NumPy's older generator, with its methods."""

    def __init__(self, seed: Any = None) -> None:
        super().__init__(np.random.RandomState(_shared(seed)))

    def seed(self, seed: Any = None) -> None:
        self._theirs.seed(_shared(seed))

    def rand(self, *shape: int) -> Any:
        return self._draw("random_sample", shape or None)

    def randn(self, *shape: int) -> Any:
        return self._draw("standard_normal", shape or None)


def default_rng(seed: Any = None) -> Generator:
    """Without a seed, rank 0 chooses one for all."""
    if isinstance(seed, Generator):
        return seed
    return Generator(np.random.default_rng(_shared(seed)).bit_generator)


def _shared(seed: Any) -> Any:
    return world().broadcast(np.random.SeedSequence().generate_state(4)) if seed is None else seed


def _in_chunks(draw: Any, shape: tuple[int, ...]) -> Any:
    space, dtype = spaces.split(world(), shape), draw(0).dtype
    buffer, inner = space.allocate(dtype), math.prod(shape[space.axis + 1 :])
    # This rank has the columns first:last of the array, seen as rows of this width.
    width, first = space.layout.size * inner, (space.layout.contiguous_start or 0) * inner
    last, filled = first + space.layout.local_size * inner, 0
    for start in range(0, space.size, _CHUNK):
        chunk = draw(min(_CHUNK, space.size - start))
        if not space.is_whole:
            columns = np.arange(start, start + len(chunk)) % width
            chunk = chunk[(first <= columns) & (columns < last)]
        buffer.array[filled : filled + len(chunk)] = chunk
        filled += len(chunk)
    return holding(buffer, sort_of(space, dtype))


_global = functools.cache(RandomState)


def __getattr__(name: str) -> Any:
    """`seed`, `rand`, `randn` and the rest draw from one RandomState, which is not NumPy's own."""
    if name.startswith("_") or not hasattr(np.random, name):
        raise AttributeError(f"opdsl.random has no {name!r}")
    if not hasattr(np.random.RandomState, name):
        return getattr(np.random, name)
    return lambda *arguments, **options: getattr(_global(), name)(*arguments, **options)
