"""Recording where the time goes."""

import threading
from time import perf_counter
from typing import Any, Self

import numpy as np

from opdsl.diagnostics import byte_counts
from opdsl.diagnostics.profile_tables import Row, Table
from opdsl.kernels.counters import tally
from opdsl.kernels.runtime import bandwidth, launch
from opdsl.mpi import call_sites, collective_hooks
from opdsl.mpi.collective_hooks import Call
from opdsl.mpi.comm import communicator

_Key = tuple[
    str, str, call_sites.Place | None
]  # kernel or collective, its name, where it was called


class _Sum:
    __slots__ = ("bytes", "calls", "has_rate", "seconds")

    def __init__(self) -> None:
        self.calls, self.seconds, self.has_rate = 0, 0.0, True
        self.bytes: int | None = 0


class _Recorder(collective_hooks.Watcher):
    """What one thread of one rank does."""

    def __init__(self) -> None:
        self._sums: dict[_Key, _Sum] = {}
        self._thread, self._own_seconds = threading.get_ident(), 0.0
        self._compiled = tally.compilations, tally.compile_seconds, tally.link_seconds
        self._began = perf_counter()

    def launched(
        self, subject: Any, arguments: tuple[Any, ...], began: float, ended: float
    ) -> None:
        if isinstance(subject, tuple):
            key: _Key = "kernel", "loop", call_sites.caller()
            (moved,) = subject
        else:
            key = "kernel", byte_counts.name_of(subject), None
            moved = byte_counts.of_function(subject, arguments)
        self._add(key, moved, True, began, ended)

    def after(self, call: Call, began: float, ended: float) -> None:
        if call.comm.size > 1:
            key = "collective", call.name, call_sites.caller()
            self._add(key, call.bytes, not call.is_overlapped, began, ended)

    def table(self, rank: int) -> Table:
        seconds = perf_counter() - self._began
        compilations, compiling, loading = self._compiled
        rows: dict[tuple[str, str, str], Row] = {}
        for (kind, name, place), own in self._sums.items():
            statement = place.statement() if place else ""
            row = Row.of(rank, own.seconds, own.calls, own.bytes, own.has_rate, statement)
            key = kind, name, str(place or "")
            while key in rows:  # files of one name, in different folders
                key = kind, name, key[2] + "'"
            rows[key] = row
        parts = {
            f"{kind}s": sum(own.seconds for key, own in self._sums.items() if key[0] == kind)
            for kind in ("kernel", "collective")
        }
        parts["compiling"] = tally.compile_seconds - compiling
        parts["loading"] = tally.link_seconds - loading
        parts["profiling"] = self._own_seconds
        parts["python"] = max(0.0, seconds - sum(parts.values()))
        totals = {name: Row.of(rank, part) for name, part in {**parts, "total": seconds}.items()}
        return Table(rows, totals, tally.compilations - compilations)

    def _add(
        self, key: _Key, moved: int | None, has_rate: bool, began: float, ended: float
    ) -> None:
        if threading.get_ident() != self._thread:
            return
        own = self._sums.get(key) or self._sums.setdefault(key, _Sum())
        own.calls += 1
        own.seconds += ended - began
        own.bytes = None if moved is None or own.bytes is None else own.bytes + moved
        own.has_rate &= has_rate
        self._own_seconds += perf_counter() - ended


class profile:
    """Time every kernel and collective that a `with` block runs.

        with od.profile() as p:
            result = solvers.solve(problem)
        od.print(p)

    Leaving the block is collective over `comm`, by default all ranks: it measures the memory's
    bandwidth and combines the ranks' figures. An exception leaves each rank with its own.
    """

    def __init__(self, comm: Any = None) -> None:
        self._comm, self._recorder = communicator(comm), _Recorder()
        self._finished: Table | None = None

    def __enter__(self) -> Self:
        self._recorder, self._finished = _Recorder(), None
        launch.watch(self._recorder.launched)
        collective_hooks.watch(self._recorder)
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        launch.unwatch(self._recorder.launched)
        collective_hooks.unwatch(self._recorder)
        self._finished = self._table()
        if failure is None:
            self._comm.vote(np.zeros(1))  # so that the ranks measure at once, as they ran
            own = self._finished._replace(bandwidth=bandwidth.bytes_per_second())
            self._finished = self._comm.combine(own, Table.merged)

    def __repr__(self) -> str:
        return str(self._table())

    def as_dict(self) -> dict[str, Any]:
        """All figures, in plain types. It does not communicate."""
        return self._table().as_dict()

    def _table(self) -> Table:
        return self._finished or self._recorder.table(self._comm.rank)
