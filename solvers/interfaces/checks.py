"""Refusing bad entries of a vector, on every rank."""

import math
from collections.abc import Callable

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.internal import InputError


def epsilon(x: Vector) -> float:
    """The relative spacing of the numbers that x can hold."""
    return float(np.finfo(x.dtype).eps)


def check_finite(x: Vector, name: str) -> None:
    """Refuse, on every rank, a vector with NaN or an infinity."""
    refuse_where(~od.isfinite(x), lambda i: f"{name}[{i}] is {x[i]}; it must be a finite number")


def refuse_where(mask: Vector, describe: Callable[[int], str]) -> None:
    """Raise on every rank if the mask holds anywhere, with a message on the first such index."""
    if od.any(mask):
        index = od.from_local(mask.layout.indices(), layout=mask.layout)
        raise InputError(describe(int(od.min(od.where(mask, index, math.inf)))))
