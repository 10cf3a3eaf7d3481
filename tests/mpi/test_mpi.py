"""The language on several ranks: layouts, communicators and bad input."""

import contextlib
import gc
import math
import os
import socket
import stat
import struct
import sys

import numpy as np
import pytest
from random_programs import placed
from support import run_function, run_python

import opdsl as od
from opdsl.mpi import comm

LAYOUTS = "split", "replicated", "uneven"


def check_empty_shares():
    x = od.vector([-3.0, -1.0])
    assert (od.max(x), od.min(x), od.sum(x), x[0], x[-1]) == (-1, -3, -4, -3, -1)
    assert od.sum(od.vector(np.arange(1, 11))) == 55
    last = od.from_local([1.0, 2.0] if od.rank() == od.num_ranks() - 1 else [])
    assert list(last + x) == [-2, 1]
    assert od.sum(od.vector([])) == len(od.vector([]).gather()) == 0


def check_layouts_meet():
    values = np.arange(37.0)
    for left in LAYOUTS:
        for right in LAYOUTS:
            x, y, before = placed(values, left), placed(2 * values, right), od.counters()
            assert list(x + y) == list(3 * values)
            moves = {left, right} == {"split", "uneven"}
            assert (od.counters() - before).redistributions == moves
            assert np.array_equal(x.local, values[x.layout.indices()])


def check_transfers_in_pieces():
    piece, comm.PIECE = comm.PIECE, 5
    check_layouts_meet()
    array = np.arange(23.0)
    comm.world().allreduce(array)
    assert list(array) == list(od.num_ranks() * np.arange(23.0))
    rank, ranks = od.rank(), od.num_ranks()
    places, target = 7 * np.array([range(ranks), range(1, ranks + 1)]), np.empty(7 * ranks)
    comm.world().exchange(np.repeat(10.0 * rank + np.arange(ranks), 7), places, target, places)
    assert list(target) == list(np.repeat(10.0 * np.arange(ranks) + rank, 7))
    comm.PIECE = piece


def check_parts_of_a_concatenation_keep_their_layouts():
    x, y = od.vector(np.arange(9.0)), od.vector([1.0, 2.0], layout="replicated")
    before = od.counters()
    both = od.concatenate([x, y, x])
    assert (both[:9].layout, both[9:11].layout, both[11:].layout) == (x.layout, y.layout, x.layout)
    assert od.sum(both) == 75
    assert (od.counters() - before).redistributions == 0


def check_one_rank_may_look_and_drop():
    x = od.vector(np.arange(50.0))
    expression, before = x + x, od.counters()
    with od.fuse():
        total = od.sum(x)
        if od.rank() == 0:
            assert "50" in repr(x) + str(expression)
            assert "pending" in repr(total + 1)
            del expression
            gc.collect()
        assert (od.counters() - before).allreduces == 0
    assert total == 1225


def check_ranks_may_run_their_loops_at_different_moments():
    x, y = od.vector(np.arange(10.0)), od.vector(np.arange(20.0))
    everywhere = od.vector([1.0, 2.0], layout="replicated")
    with od.fuse():
        first, second = od.sum(x), od.sum(y)
        x[0] = 100.0  # only its owner has to run the waiting loops
        third = od.sum(x)
    assert (first, second, third) == (45, 190, 145)
    with od.fuse():
        first, small = od.sum(x), od.sum(everywhere)
        x[0] = 0.0
        assert small == 3
        second = od.sum(x)
    assert (first, second) == (145, 45)


def check_sub_communicators():
    from mpi4py import MPI

    colour = od.rank() % 2
    group = MPI.COMM_WORLD.Split(colour)
    x, everyones = od.vector(np.arange(5.0 + colour), comm=group), od.vector(np.ones(5))
    with od.fuse():
        own, shared = od.sum(x + od.vector(x.gather(), comm=group)), od.sum(everyones)
    assert (own, shared) == ((20, 30)[colour], 5)
    with pytest.raises(od.Error, match="communicators"):
        x[:5] + everyones
    assert od.sum(od.vector([od.rank()], comm=MPI.COMM_SELF)) == od.rank()
    assert od.vector([1.0], comm=MPI.COMM_WORLD).layout is od.vector([1.0]).layout
    group.Free()
    with pytest.raises(od.Error, match="live"):
        od.vector([1.0], comm=group)


def check_bad_input_on_one_rank_raises_on_all():
    with pytest.raises(ValueError, match=r"1 entries of float64 on rank 0 but 2 .* on rank 1"):
        od.vector(np.ones(1 + od.rank()))
    for make in (od.vector, od.from_local):
        with pytest.raises(TypeError, match="real numbers"):
            make(["a"] if od.rank() == 1 else [1.0])
    with pytest.raises(ValueError, match="3 and 4 entries"):
        od.zeros(3) + od.zeros(4)
    assert math.isnan(od.max(od.from_local([math.nan if od.rank() == 1 else 1.0])))


def run_checks():
    for name, check in globals().items():
        if name.startswith("check_"):
            check()
    od.print("checked on", od.num_ranks())


@pytest.mark.parametrize("ranks", [2, 4, 5])
def test_layouts_communicators_and_bad_input(ranks):
    assert run_function(run_checks, ranks=ranks).stdout == f"checked on {ranks}\n"


OVER_TCP = {  # for MPICH, then for Open MPI
    "MPIR_CVAR_NOLOCAL": 1,
    "MPIR_CVAR_CH4_NETMOD": "ofi",
    "FI_PROVIDER": "tcp",
    "FI_TCP_IFACE": "lo",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,tcp",
    "OMPI_MCA_btl_tcp_if_include": "lo",
}


def bytes_received_by_tcp():
    total = 0
    for descriptor in map(int, os.listdir("/proc/self/fd")):
        with contextlib.suppress(OSError):
            if stat.S_ISSOCK(os.fstat(descriptor).st_mode):
                with socket.socket(fileno=os.dup(descriptor)) as connection:
                    facts = connection.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 256)
                    total += struct.unpack_from("Q", facts, 128)[0]  # tcpi_bytes_received
    return total


def run_checks_over_tcp():
    run_checks()
    before = bytes_received_by_tcp()
    od.from_local(np.ones(100_000)).gather()
    assert bytes_received_by_tcp() - before >= 800_000


@pytest.mark.skipif(sys.platform != "linux", reason="it reads Linux's counts of bytes")
def test_ranks_need_no_shared_memory():
    assert run_function(run_checks_over_tcp, ranks=3, env=OVER_TCP).stdout == "checked on 3\n"


def test_a_serial_script_needs_no_mpi(tmp_path):
    source = "import sys, opdsl as od; print(od.sum(od.vector([1, 2])), 'mpi4py' in sys.modules)"
    missing = {"MPI4PY_LIBMPI": tmp_path / "libmpi.so"}
    assert run_python(source, env=missing).stdout == "3.0 False\n"
    done = run_python(source, env={**missing, "OPDSL_MPI": 1}, check=False)
    assert "found no MPI library" in done.stderr
