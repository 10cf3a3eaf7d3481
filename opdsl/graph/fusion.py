"""`fuse()`, and the other block that changes how statements run."""

import contextlib
import functools
import weakref
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

from opdsl.graph.traces import current, run_waiting_loops

__all__ = ["fuse", "is_reproducible", "reproducible", "run_waiting_loops"]

is_reproducible = ContextVar("is_reproducible", default=False)


@contextlib.contextmanager
def reproducible(wanted: bool = True) -> Iterator[None]:
    """In this block products, `add.at`, `cumsum` and sums along the split axis give the same bits
    on any number of ranks and threads, as elementwise work and whole reductions always do."""
    token = is_reproducible.set(wanted or is_reproducible.get())
    try:
        yield
    finally:
        is_reproducible.reset(token)


def _leave(_: object, failure: object, *details: object) -> None:
    trace = current.trace
    del trace.blocks[-1:]
    if trace.blocks:
        return
    if failure is None:
        trace.finish()
    else:  # the other ranks may not have failed, so do not wait for them
        run_waiting_loops()
        trace.awaited.unmerged.clear()


class _Exit:
    """An interrupt may come as a block is entered or left, and then `__exit__` never runs. But a
    `with` statement holds its `__exit__` for just as long as it lasts: so that keeps it open."""

    def __get__(self, block: "fuse | None", _: type) -> Callable[..., None]:
        if block is None:
            return _leave
        leave = functools.partial(_leave, None)
        block.exit = weakref.ref(leave)
        return leave


class fuse:
    """Run the statements of a `with` block in as few passes and allreduces as their order allows.

    The results are those of running them one at a time. A reduction inside gives a pending number,
    which works like a float; using it inside the block first runs what came before, on all ranks.

        with od.fuse():
            d[:] = od.clip(x - step * g, lower, upper) - x
            slope, size = od.dot(g, d), od.norm(d, math.inf)
    """

    exit: Any = None

    def __enter__(self) -> None:
        blocks, leave = current.trace.blocks, self.exit and self.exit()
        blocks.append(weakref.ref(leave, blocks.remove) if leave else self)

    __exit__ = _Exit()
