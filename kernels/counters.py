"""Running totals of the work that this process has done."""

import ctypes

_COUNTS = "passes", "allreduces", "transfers", "gathers", "compilations"


class Tally(ctypes.Structure):
    """In C's layout, so that machine code can count too."""

    passes: int
    allreduces: int
    transfers: int
    gathers: int
    compilations: int
    compile_seconds: float
    link_seconds: float  # finding kernels in the cache and loading them; no compiling

    _fields_ = (
        *[(name, ctypes.c_int64) for name in _COUNTS],
        *[(name, ctypes.c_double) for name in ("compile_seconds", "link_seconds")],
    )


tally = Tally()


def address_of(counter: str) -> int:
    offset: int = getattr(Tally, counter).offset
    return ctypes.addressof(tally) + offset
