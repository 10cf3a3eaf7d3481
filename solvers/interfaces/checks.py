"""Refusing bad vectors, on every rank."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.internal import InputError, ShapeError
from opdsl.mpi.comm import Communicator
from opdsl.solvers.interfaces.result import Solution


def epsilon(x: Vector) -> float:
    """The relative spacing of the numbers that x can hold."""
    return float(np.finfo(x.dtype).eps)


def as_vector(data: Any, name: str, comm: Communicator) -> Vector:
    """A column counts as a vector. An error names the data."""
    if getattr(data, "shape", ())[1:] == (1,):
        data = (data.toarray() if hasattr(data, "toarray") else np.asanyarray(data)).reshape(-1)
    try:
        return od.vector(data, comm=comm)
    except od.Error as error:
        raise type(error)(f"{name}: {error}") from None


def checked_start(x0: Any, size: int, comm: Communicator) -> Vector:
    """The user's starting point, or that of an earlier result, in float64."""
    x0 = x0.x if isinstance(x0, Solution) else x0
    if len(x := od.vector(as_vector(x0, "x0", comm), dtype=float)) != size:
        raise ShapeError(f"x0 has {len(x)} entries but the problem has {size} variables")
    check_finite(x, "x0")
    return x


def check_finite(x: Vector, name: str) -> None:
    """Refuse, on every rank, a vector with NaN or an infinity."""
    refuse_where(~od.isfinite(x), lambda i: f"{name}[{i}] is {x[i]}; it must be a finite number")


def refuse_where(mask: Vector, describe: Callable[[int], str]) -> None:
    """Raise on every rank if the mask holds anywhere, with a message on the first such index."""
    if od.any(mask):
        index = od.from_local(mask.layout.indices(), layout=mask.layout)
        raise InputError(describe(int(od.min(od.where(mask, index, math.inf)))))
