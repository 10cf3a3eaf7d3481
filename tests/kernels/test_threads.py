"""Worker threads: how many, and that they survive forks and other Python threads."""

import multiprocessing
import os
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support import run_function, run_python

import opdsl as od
from opdsl.kernels.runtime import cores

SIZE = 300_000


def work(seed):
    x = od.vector(np.full(SIZE, float(seed)))
    for _ in range(20):
        with od.fuse():
            x += 1.0
            total = od.sum(x)
    return float(total) / SIZE - 20


def evaluate_then_fork():
    assert work(1) == 1
    with multiprocessing.get_context("fork").Pool(2) as pool:
        assert pool.map(work, range(6)) == list(range(6))
    assert work(2) == 2


def test_a_fork_pool_works_after_a_threaded_kernel():
    run_function(evaluate_then_fork, env={"OPDSL_NUM_THREADS": 2}, timeout=120)


def test_python_threads_compute_at_once():
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(work, range(12))) == list(range(12))


def test_a_fuse_block_belongs_to_its_thread():
    x, results = od.vector([1.0, 2.0]), []
    with od.fuse():
        thread = threading.Thread(target=lambda: results.append(od.sum(x)))
        thread.start()
        thread.join()
    assert [(type(result), result) for result in results] == [(float, 3)]


@pytest.fixture
def threads_on_eight_cores(monkeypatch):
    monkeypatch.setattr(cores, "_affinity", lambda process: 8)
    monkeypatch.setattr(cores, "_quota", lambda: 8)

    def count(env):
        with monkeypatch.context() as patch:
            patch.setattr(os, "environ", env)
            return cores.thread_count.__wrapped__()

    return count


@pytest.mark.parametrize(
    ("env", "threads"),
    [
        ({}, 8),
        ({"OMP_NUM_THREADS": "1"}, 1),
        ({"OMP_NUM_THREADS": "4,2"}, 4),
        ({"OMP_NUM_THREADS": "1", "OPDSL_NUM_THREADS": "3"}, 3),
        ({"OPDSL_NUM_THREADS": "99"}, 8),
        ({"PMI_SIZE": "64", "MPI_LOCALNRANKS": "3"}, 2),
        ({"OMPI_COMM_WORLD_SIZE": "16"}, 1),
        ({"SLURM_STEP_TASKS_PER_NODE": "4(x2),3"}, 2),
    ],
)
def test_the_environment_caps_the_threads(threads_on_eight_cores, env, threads):
    assert threads_on_eight_cores(env) == threads


@pytest.mark.parametrize("text", ["0", "two", "-1"])
def test_a_bad_thread_count_is_named(threads_on_eight_cores, text):
    with pytest.raises(od.Error, match=f"OPDSL_NUM_THREADS is '{text}'"):
        threads_on_eight_cores({"OPDSL_NUM_THREADS": text})


@pytest.mark.parametrize("ranks", [1, 2])
def test_ranks_times_threads_stays_within_the_cores(ranks):
    source = f"""
        import opdsl as od
        from opdsl.kernels.runtime import cores, thread_pool as pool
        od.sum(od.zeros({10**7}))
        assert pool._started > 1 or cores.thread_count() == 1
        od.print(od.sum(od.from_local([pool._started])))
    """
    unset = {"OPDSL_NUM_THREADS": None, "OMP_NUM_THREADS": None}
    threads = float(run_python(source, ranks=ranks, env=unset).stdout)
    assert ranks <= threads <= max(ranks, cores._affinity(0))
