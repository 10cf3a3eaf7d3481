"""Slices of split vectors: NumPy's meaning, and what they send."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
from derivative_cases import rosenbrock
from support import run_function

import opdsl as od
from opdsl.mpi.comm import Communicator


def _vectors(data):
    """The same entries on layouts of every kind."""
    pattern = scipy.sparse.csc_array(np.triu(np.ones((len(data), len(data)))))
    parts = od.vector(data[:9]), od.vector(data[9:13], layout="replicated"), od.vector(data[13:])
    yield od.vector(data)
    yield od.concatenate(parts)
    for partition in ("outside-in", "nonzeros"):
        yield od.vector(data, layout=od.matrix(pattern, partition=partition).column_layout)


def slices_have_numpys_meaning():
    rng = np.random.default_rng(0)
    data = rng.normal(size=40)
    for x in _vectors(data):
        array = data.copy()
        for _ in range(16):
            start, stop = rng.integers(-45, 45, 2).tolist()
            key = slice(start, stop, int(rng.choice([1, -1, 2, -2, 3, -7])))
            view, other = x[key], slice(len(array[key]))
            kept, old = view[::-2].copy(), array[key][::-2].copy()
            x[key] = x[other]
            array[key] = array[other].copy()
            assert list(x) == list(array) and list(view) == list(array[key])
            assert list(kept) == list(old)
            assert list(view.local) == list(array[key][view.layout.indices()])
            x[::-1][key] = data[key]
            array[::-1][key] = data[key]


def test_slices_have_numpys_meaning():
    run_function(slices_have_numpys_meaning, ranks=3)


def print_sums_of_slices():
    data = np.random.default_rng(0).normal(size=9000) * 10.0 ** (np.arange(9000) % 9)
    x = od.concatenate([od.vector(data[:5000]), od.vector(data[5000:])])
    keys = slice(1, None), slice(3, None, 2), slice(None, None, -3), slice(None, None, -1)
    assert [od.sum(x[key]) for key in keys] == pytest.approx([data[key].sum() for key in keys])
    od.print([od.sum(x[key]).hex() for key in keys])
    od.print(od.sum(od.grad(rosenbrock)(np.sin(data))).hex())


def test_sums_of_slices_have_the_same_bits_on_any_number_of_ranks():
    assert len({run_function(print_sums_of_slices, ranks=ranks).stdout for ranks in (1, 3)}) == 1


def shifts_send_only_their_edges():
    data = np.random.default_rng(0).normal(size=300_000)
    x, g = od.vector(data), od.zeros(len(data))
    sent, swap, rank = [], Communicator.swap, od.rank()

    def recorded(self, parcels, places):
        sent.extend((peer - rank, parcel.nbytes) for peer, parcel in parcels)
        swap(self, parcels, places)

    def messages(statement):
        statement()
        sent.clear()
        tracemalloc.start()
        statement()
        allocated = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        assert allocated < x.local.nbytes / 10
        return sorted(sent)

    def stencil():
        g[2:-1] += x[:-3] - x[3:]

    exchange, Communicator.swap, Communicator.exchange = Communicator.exchange, recorded, None
    left, right = rank > 0, rank < od.num_ranks() - 1
    assert messages(lambda: od.sum(x[1:] - x[:-1])) == [(1, 8)] * right
    assert all(size <= 24 and abs(way) == 1 for way, size in messages(stencil)) and sent
    assert set(messages(lambda: od.grad(rosenbrock)(x))) == {*[(-1, 8)] * left, *[(1, 8)] * right}
    Communicator.exchange = exchange
    np.testing.assert_array_equal(g[2:-1].gather(), 2 * (data[:-3] - data[3:]))

    # The entries that stay are read where they lie, and a kept expression keeps its edges too.
    steps = x[1:] - x[:-1]
    assert all(np.shares_memory(b.array, x._home.array) for b in steps._home.values)
    if rank == 0:
        x.local[:] = 0
    changed = x.gather()
    later = x[1:] - x[:-1]
    x[1:] += x[:-1]
    np.testing.assert_array_equal(steps.gather(), np.diff(data))
    np.testing.assert_array_equal(later.gather(), np.diff(changed))
    np.testing.assert_array_equal(x[1:].gather(), changed[1:] + changed[:-1])


def test_shifts_send_only_their_edges():
    run_function(shifts_send_only_their_edges, ranks=3)


def shifts_leave_the_users_communicator_alone():
    from mpi4py import MPI

    comm, inbox = MPI.COMM_WORLD.Dup(), np.zeros(1)
    waiting = comm.Irecv(inbox, MPI.ANY_SOURCE, MPI.ANY_TAG)
    x = od.vector(np.arange(40.0) ** 2, comm=comm)
    assert od.sum(x[1:] - x[:-1]) == 39**2 and not waiting.Test()
    comm.Send(np.ones(1), comm.rank)
    waiting.Wait()
    duplicate = x.layout.comm.private
    comm.Free()
    assert duplicate == MPI.COMM_NULL


def test_shifts_leave_the_users_communicator_alone():
    run_function(shifts_leave_the_users_communicator_alone, ranks=2)
