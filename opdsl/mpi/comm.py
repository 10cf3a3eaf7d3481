"""Communication between ranks. The only module that imports mpi4py, and only when it must."""

import builtins
import contextlib
import functools
import itertools
import operator
import os
import sys
import time
import weakref
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.counters import tally
from opdsl.kernels.errors import Error, LaunchError, OperandError, UnsupportedError
from opdsl.kernels.fused import exact_sums as exact
from opdsl.mpi import launchers
from opdsl.mpi.abort import end_job_on_failure, note_own_communicator, watch_for_the_end
from opdsl.mpi.collective_check import Check, Signature
from opdsl.mpi.collective_hooks import Call, collective

T = TypeVar("T")
Parcels = list[tuple[int, Array]]  # each with the rank that it goes to, or comes from

PIECE = 2**26  # entries per message: MPI counts in 32 bits
_PATIENCE = 1e-4  # seconds for which a rank polls before it sleeps, and for which it sleeps
_REDUCTION = [
    [f"reduction of {{}} {noun}", f"reduction of {{}} {noun} with a maximum"]
    for noun in ("number", "numbers")
]
IN_STEP, AT_WILL, _SWAPPING, *_ANNOUNCING = range(5)  # the tags of `Communicator.private`


def _sending(name: str) -> Callable[..., Call]:
    """A call in which all ranks pass arrays of one size."""
    return lambda comm, array, *_: Call(name, comm, array.nbytes)


def _exchange(comm: "Communicator", source: Array, sent: Array, *_: Array) -> Call:
    counts = sent[1] - sent[0]
    return Call("redistribution", comm, source.itemsize * int(counts.sum() - counts[comm.rank]))


def _swap(comm: "Communicator", sent: Parcels, received: Parcels) -> Call:
    return Call("neighbour exchange", comm, sum(array.nbytes for _, array in sent))


def _all_to_all(comm: "Communicator", parcels: list[Array]) -> Call:
    sent = sum(parcel.nbytes for parcel in parcels) - parcels[comm.rank].nbytes
    return Call("all-to-all", comm, sent)


def reduction_signature(numbers: int, has_maximum: bool) -> Signature:
    return _REDUCTION[numbers > 1][has_maximum], numbers


class Communicator:
    """A group of ranks. Every method is collective; on one rank none needs MPI.

    `mpi` is the user's communicator. Our messages travel on duplicates, by way of `check`.
    """

    def __init__(self, mpi: Any = None) -> None:
        self.mpi = mpi
        self.rank: int = 0 if mpi is None else mpi.Get_rank()
        self.size: int = 1 if mpi is None else mpi.Get_size()
        self.layouts: weakref.WeakValueDictionary[Any, Any] = weakref.WeakValueDictionary()
        self._subgroups: dict[tuple[int, ...], Communicator] = {}
        self.direct_merges: dict[tuple[int, bool], tuple[Any, ...]] = {}  # for compiled code
        self._tags = itertools.cycle(_ANNOUNCING)

    def __repr__(self) -> str:
        name = "world" if self is world() else "a communicator"
        return f"{name} of {self.size} rank{'s' * (self.size > 1)}"

    def __reduce__(self) -> tuple[Any, ...]:
        """What is unpickled lies on all ranks."""
        self.require_picklable()
        return world, ()

    def require_picklable(self) -> None:
        """Not collective: a pickle is made by one rank, which has only its own share."""
        if self.size > 1:
            raise UnsupportedError(
                "what lies on several ranks cannot be pickled; gather its data, or make it with "
                "comm=MPI.COMM_SELF"
            )

    @collective(_sending("reduction"))
    def merge(self, totals: Array, has_maximum: bool) -> None:
        """Combine every rank's partial reductions, in place."""
        tally.allreduces += 1
        if self.size > 1:
            signature = reduction_signature(len(totals), has_maximum)
            on, mpi = self.check.enter(signature), _mpi()
            # With its type given, mpi4py need not work that out from the buffer.
            kind, how = _merge_operation() if has_maximum else (mpi.INT64_T, mpi.SUM)
            on.Allreduce(mpi.IN_PLACE, (totals, kind), how)
            if channel := self.check.channels.get(signature):
                direct = channel.calls, on.Allreduce, mpi.IN_PLACE, kind, how
                self.direct_merges[len(totals), has_maximum] = direct

    @collective(
        lambda comm, array, operation="SUM": Call(f"allreduce {operation}", comm, array.nbytes)
    )
    def allreduce(self, array: Array, operation: str = "SUM") -> None:
        """Combine a contiguous array entry by entry, in place."""
        tally.allreduces += 1
        if self.size > 1 and array.size:
            flat = array.reshape(-1)
            on = self.check.enter(("allreduce {} of {} {}", operation, array.size, array.dtype))
            for start in range(0, len(flat), PIECE):
                piece = flat[start : start + PIECE]
                on.Allreduce(_mpi().IN_PLACE, piece, getattr(_mpi(), operation))

    @collective(_sending("vote"))
    def vote(self, numbers: Array) -> None:
        """The largest of each of a few floats, in place. Housekeeping, so it is not counted."""
        if self.size > 1:
            on = self.check.enter(("vote on {} numbers", numbers.size))
            on.Allreduce(_mpi().IN_PLACE, numbers, _mpi().MAX)

    @collective(_exchange)
    def exchange(self, source: Array, sent: Array, target: Array, received: Array) -> None:
        """Send `source[sent[0, r]:sent[1, r]]` to each rank r, and likewise receive."""
        longest = max(len(source), len(target))
        if self.size == 1 or self._meet("redistribution of {}", source.dtype, most=longest) > PIECE:
            parts = self.all_to_all([source[start:stop] for start, stop in sent.T])
            for part, (start, stop) in zip(parts, received.T, strict=True):
                target[start:stop] = part
            return
        self.private.Alltoallv(
            [source, (sent[1] - sent[0], sent[0])],
            [target, (received[1] - received[0], received[0])],
        )

    @collective(_swap)
    def swap(self, sent: Parcels, received: Parcels) -> None:
        """Send contiguous arrays to some ranks and fill others from some. No other rank waits."""
        own = self.private
        for peer in {peer for peer, array in sent + received if len(array)} - {self.rank}:
            self.check.exchanges("neighbour exchange", peer)[0] += 1
        requests = [
            begin([array[start : start + PIECE], _mpi().BYTE], peer, _SWAPPING)
            for begin, parcels in ((own.Irecv, received), (own.Isend, sent))
            for peer, array in parcels
            for start in range(0, len(array), PIECE)
        ]
        _mpi().Request.Waitall(requests)

    @collective(lambda comm, parcels, dtype: Call("delivery", comm))
    def deliver(self, parcels: dict[int, Array], dtype: Any) -> dict[int, Array]:
        """Send arrays to ranks that do not expect them. Gives those that came, by ascending sender.

        The cost is that of the messages and of one barrier. Empty arrays are not sent.
        """
        sent = [(peer, np.ascontiguousarray(a, dtype)) for peer, a in parcels.items() if len(a)]
        if self.size == 1:
            return dict(sent)
        self._meet("delivery of {}", np.dtype(dtype))
        lengths = self._announce({peer: len(array) for peer, array in sent})
        arrived = {peer: np.empty(lengths[peer], dtype) for peer in sorted(lengths)}
        self.swap(sent, list(arrived.items()))
        return arrived

    def _announce(self, numbers: dict[int, int]) -> dict[int, int]:
        """A rank joins a barrier once its own messages are taken, and listens until that ends."""
        own, mpi = self.private, _mpi()
        tag = next(self._tags)  # a quick rank may begin the next round while another listens
        sends = [own.Issend(np.array([number]), peer, tag) for peer, number in numbers.items()]
        barrier, status, heard, inbox = None, mpi.Status(), {}, np.array([0])
        impatient = time.perf_counter() + _PATIENCE
        while barrier is None or not barrier.Test():
            if own.Iprobe(mpi.ANY_SOURCE, tag, status):
                own.Recv(inbox, status.source, tag)
                heard[status.source] = int(inbox[0])
            elif barrier is None and mpi.Request.Testall(sends):
                barrier = own.Ibarrier()
            elif time.perf_counter() > impatient:  # the rank that is late may need this core
                time.sleep(_PATIENCE)
        return heard

    def assemble(self, array: Array) -> None:
        """Fill in a contiguous array of which each entry is zero on all ranks but one."""
        self.allreduce(array.reshape(-1).view(f"u{array.itemsize}"), "BOR")

    @collective(_sending("scan"))
    def sum_before(self, array: Array) -> Array:
        """The sum, entry by entry, of the arrays of the lower ranks."""
        total = np.zeros_like(array)
        if self.size > 1:
            self._meet("scan of {} {}", array.size, array.dtype)
            for start in range(0, len(array), PIECE):
                self.private.Exscan(array[start : start + PIECE], total[start : start + PIECE])
        return total if self.rank else np.zeros_like(array)

    @collective(_all_to_all)
    def all_to_all(self, parcels: list[Array]) -> list[Array]:
        """Send `parcels[r]` to each rank r, and get one from each. All have one type."""
        if self.size == 1:
            return parcels
        longest = self._meet("all-to-all of {}", parcels[0].dtype, most=max(map(len, parcels)))
        own = self.private
        lengths = own.alltoall([len(parcel) for parcel in parcels])
        arrived = [np.empty(length, parcels[0].dtype) for length in lengths]
        step = max(1, PIECE // self.size)
        for start in range(0, longest, step):
            sent = [parcel[start : start + step] for parcel in parcels]
            places = [parcel[start : start + step] for parcel in arrived]
            counts = [len(place) for place in places]
            joined = np.empty(sum(counts), parcels[0].dtype)
            own.Alltoallv([np.concatenate(sent), [len(s) for s in sent]], [joined, counts])
            for place, part in zip(places, np.split(joined, np.cumsum(counts[:-1])), strict=True):
                place[:] = part
        return arrived

    def subgroup(self, colours: list[int]) -> "Communicator":
        """The ranks r for which `colours[r]` is the same as for this one, in their order."""
        first: dict[int, int] = {}
        key = tuple(first.setdefault(colour, r) for r, colour in enumerate(colours))
        if len(first) == 1:
            return self
        if len(first) == self.size:
            return Communicator()
        if key not in self._subgroups:  # kept for good: freeing one would be collective
            self._subgroups[key] = self._split(key[self.rank])
        return self._subgroups[key]

    @collective(lambda comm, colour: Call("split", comm))
    def _split(self, colour: int) -> "Communicator":
        self._meet("split")
        return Communicator(self.private.Split(colour, self.rank))

    @functools.cached_property
    def private(self) -> Any:
        """A duplicate, so that our messages never meet a receive of the user's."""
        return self.check.private if self.size > 1 else self.mpi.Dup()

    @functools.cached_property
    def check(self) -> Check:
        """Only for several ranks. The first use is collective."""
        return Check(_mpi(), self.mpi)

    def _meet(self, *signature: Any, most: int = 0) -> int:
        return self.check.handshake(signature, most)

    @collective(lambda comm, path, writing: Call("opening of a file", comm))
    def open_file(self, path: str, writing: bool) -> Any:
        """A handle for MPI-IO. Its failures are RuntimeErrors."""
        mode = _mpi().MODE_WRONLY if writing else _mpi().MODE_RDONLY
        self._meet("opening of a file")
        return _mpi().File.Open(self.private, path, mode)

    @staticmethod
    def at_offset(method: Any, offset: int, raw: Array) -> int:
        """Call a handle's `Read_at` or `Write_at`, on this rank alone. Gives the bytes moved."""
        status = _mpi().Status()
        method(offset, [raw, _mpi().BYTE], status)
        return status.Get_count(_mpi().BYTE)  # type: ignore[no-any-return]

    @collective(lambda comm, value: Call("allgather", comm))
    def collect(self, value: T) -> list[T]:
        """Every rank's small value. It grows with the ranks: prefer `combine`."""
        return self.check.enter(("allgather",)).allgather(value) if self.size > 1 else [value]

    @collective(lambda comm, value, operation: Call("agreement", comm))
    def combine(self, value: T, operation: Callable[[T, T], T]) -> T:
        """Every rank's small value, joined pairwise in their order. It is not counted."""
        if self.size == 1:
            return value
        on = self.check.enter(("agreement by {}", getattr(operation, "__name__", "a function")))
        return on.allreduce(value, operation)  # type: ignore[no-any-return]

    def total(self, count: int) -> int:
        """The sum of the ranks' counts. It is not counted."""
        return self.combine(int(count), operator.add)

    def everywhere(self, holds: object) -> bool:
        """Whether something holds on all ranks. It is not counted."""
        return self.combine(bool(holds), operator.and_)

    def dissent(self, value: T) -> tuple[T, int, T] | None:
        """Unless all ranks give the same: rank 0's value, the first other rank, and its value."""
        first = self.broadcast(value)
        own = [] if value == first else [(first, self.rank, value)]
        return next(iter(self.combine(own, lambda lower, upper: lower or upper)), None)

    @collective(lambda comm, counts: Call("allgather of lengths", comm))
    def edges(self, counts: Array | list[int]) -> Array:
        """Where stretches of every rank's lengths begin when laid end to end, and the end."""
        lengths = np.array(counts, np.int64)
        if self.size > 1:
            numbers, own = np.empty(self.size, np.int64), lengths
            self._meet("allgather of lengths")
            self.private.Allgather(np.array([len(own)], np.int64), numbers)
            lengths = np.empty(numbers.sum(), np.int64)
            self.private.Allgatherv(own, [lengths, numbers])
        return np.append(0, np.cumsum(lengths))

    @collective(lambda comm, value, root=0: Call("broadcast", comm))
    def broadcast(self, value: T, root: int = 0) -> T:
        if self.size == 1:
            return value
        self._meet("broadcast of rank {}'s value", root)
        return self.private.bcast(value, root)  # type: ignore[no-any-return]

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Raise on all ranks the `Error` that the block raised on any. It must not communicate."""
        own = None
        try:
            yield
        except Error as error:
            own = error
        if (first := self._first_error(own)) is not None:
            raise first

    @collective(lambda comm, own: Call("check for errors", comm))
    def _first_error(self, own: Error | None) -> Error | None:
        first = np.array([self.size if own is None else self.rank])
        if self.size > 1:
            self.check.enter(("check for errors",)).Allreduce(_mpi().IN_PLACE, first, _mpi().MIN)
        if first[0] == self.size:
            return None
        agreed = self.broadcast(own, int(first[0]))
        return own if first[0] == self.rank else agreed


def communicator(comm: Any) -> Communicator:
    """Ours for an mpi4py communicator; None stands for all ranks."""
    if comm is None:
        return world()
    if isinstance(comm, Communicator):
        return comm
    if "mpi4py.MPI" not in sys.modules or not isinstance(comm, _mpi().Intracomm) or not comm:
        raise OperandError(f"comm must be a live mpi4py intracommunicator, not {comm!r}")
    if comm == _mpi().COMM_WORLD and comm.Get_size() == world().size:
        return world()
    # Kept as an attribute, since MPI reuses the handle of a communicator that was freed.
    if (ours := comm.Get_attr(_attribute_key())) is None:
        ours = Communicator(comm)
        note_own_communicator()
        if ours.size > 1:  # so that this rank takes leave of the others
            end_job_on_failure(_mpi)
        comm.Set_attr(_attribute_key(), ours)
    return ours  # type: ignore[no-any-return]


@functools.cache
def world() -> Communicator:
    if not launchers.is_parallel_job():
        return Communicator()
    comm = _mpi().COMM_WORLD
    launchers.check_after_start(_mpi())
    if comm.Get_size() > 1:
        end_job_on_failure(_mpi)
    return Communicator(comm)


def rank() -> int:
    """This process's number among all ranks; 0 in a serial run."""
    return world().rank


def num_ranks() -> int:
    """How many ranks run this program; 1 in a serial run."""
    return world().size


def print(*values: object, **options: Any) -> None:
    """Like the built-in, but only rank 0 writes. All ranks call it."""
    texts = [str(value) for value in values]  # a pending number needs every rank to finish it
    if rank() == 0:
        builtins.print(*texts, **options)


def library() -> str:
    """The name and version of the MPI library."""
    is_unused = world().mpi is None and "mpi4py.MPI" not in sys.modules
    # Started here, it could wait for the tasks of a launcher that this process is no rank of.
    return launchers.library(_load(start=False) if is_unused else _mpi())


def _load(start: bool) -> Any:
    try:
        import mpi4py

        if not start and "mpi4py.MPI" not in sys.modules:
            mpi4py.rc(initialize=False, finalize=True)
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise LaunchError(
            f"mpi4py found no MPI library ({str(error).splitlines()[0]}). "
            "Load your cluster's MPI, or install one with `pip install mpich`"
        ) from None
    return MPI


@functools.cache
def _mpi() -> Any:
    is_ours = "mpi4py.MPI" not in sys.modules
    MPI = _load(start=not launchers.speaks_only_pmix())
    if launchers.speaks_only_pmix() and not MPI.Is_initialized():
        launchers.check_before_start(MPI)
        MPI.Init_thread()
    if MPI.Is_initialized() and not MPI.Is_finalized() and MPI.COMM_WORLD.Get_size() > 1:
        watch_for_the_end(MPI, is_ours)
    return MPI


@functools.cache
def _attribute_key() -> Any:
    return _mpi().Comm.Create_keyval(delete_fn=_free_duplicate)


def _free_duplicate(_comm: Any, _key: int, ours: Communicator) -> None:
    """Called when the user frees a communicator. MPI has only a few thousand."""
    check, duplicate = (vars(ours).pop(name, None) for name in ("check", "private"))
    ours.direct_merges.clear()
    if check:
        check.free()
    elif duplicate:
        duplicate.Free()


@functools.cache
def _merge_operation() -> tuple[Any, Any]:
    row = _mpi().INT64_T.Create_contiguous(exact.WIDTH).Commit()
    return row, _mpi().Op.Create(exact.merger(), True)


if launchers.claim_this_rank():
    end_job_on_failure(_mpi)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=world.cache_clear)  # a child runs alone
