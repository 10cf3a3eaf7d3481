"""NumPy's other names under `opdsl`, so that `import opdsl as xp` runs a NumPy program."""

import functools
from types import ModuleType
from typing import Any

import numpy as np

from opdsl.kernels.fused import forms
from opdsl.language import basics, creation, dispatch, elementwise
from opdsl.language.vectors import Vector


def named(module: ModuleType, name: str) -> Any:
    """Ours if we have it. Constants and types are NumPy's; its other functions work on gathered
    copies, and give our arrays."""
    if name.startswith("_") or not hasattr(module, name):
        raise AttributeError(f"{module.__name__.replace('numpy', 'opdsl')} has no {name!r}")
    theirs = getattr(module, name)
    if theirs is np.ndarray:
        return Vector
    if not callable(theirs) or isinstance(theirs, type):
        return theirs
    if isinstance(theirs, np.ufunc) and theirs.nout == 1 and theirs.signature is None:
        return elementwise.function_for(theirs)

    @functools.wraps(theirs)
    def function(*arguments: Any, **options: Any) -> Any:
        if (result := dispatch.served(theirs, arguments, options)) is not NotImplemented:
            return result
        result = dispatch.gathering(theirs, name, arguments, options)
        is_new = (
            type(result) is np.ndarray and result.flags.writeable and result.dtype in forms.DTYPES
        )
        if not is_new or "out" in options:
            return result
        is_replicated = any(x.split is None for x in arguments if isinstance(x, Vector))
        return creation.array(
            result,
            split=None if is_replicated else "longest",
            comm=basics.communicator_of(arguments),
        )

    return function
