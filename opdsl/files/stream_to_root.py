"""Passing vectors to rank 0 a stretch at a time, so that no rank ever holds a whole one."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import numpy as np

from opdsl.distribution import layouts
from opdsl.distribution.redistribute import transfer
from opdsl.graph.expressions import entries
from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import Error
from opdsl.language.vectors import Vector
from opdsl.mpi.comm import Communicator

T = TypeVar("T")

STRETCH = 2**17  # entries


def stretches(x: Vector) -> Iterator[tuple[int, Array]]:
    """Where each begins, and its entries: on rank 0, and none on the others. Collective."""
    comm, own = x.layout.comm, entries(x)
    for start in range(0, len(x), STRETCH):
        old, offset = x.layout.sliced(range(start, min(len(x), start + STRETCH)))
        new = layouts.between(comm, old.size * np.minimum(np.arange(comm.size + 1), 1))
        stretch = np.empty(new.local_size, own.dtype)
        transfer(own[offset : offset + old.local_size], old, stretch, new)
        yield start, stretch


def consume_on_first(
    comm: Communicator, items: Iterator[T], consume: Callable[[Iterator[T]], None]
) -> None:
    """Only rank 0 consumes items that all ranks help to make. Its error is everyone's."""
    failure = None
    try:
        if comm.rank == 0:
            consume(items)
    except Error as error:
        failure = error
    for _ in items:
        pass
    with comm.together():
        if failure:
            raise failure
