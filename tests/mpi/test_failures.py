"""Faults from outside: each ends in a message, and none in a hang or in a file half written."""

import contextlib
import functools
import json
import os
import resource
import shutil
import signal
import sys
import threading
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from command import TABLE, opdsl
from files import saved
from nl_cases import nl_bytes
from support import BIN, long, run, run_function, run_opdsl, run_python

import opdsl as od
from opdsl.mpi import launchers

LIMIT = {"check": False, "timeout": 120}
needs_full_disk = pytest.mark.skipif(not os.path.exists("/dev/full"), reason="no /dev/full")


@pytest.fixture
def lasso(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return "lasso", saved(tmp_path, "data.csv", TABLE), "--nu", 1


def fail_on_rank_one(statement, when):
    def fail(state=None):
        if os.environ.get("PMI_RANK", os.environ.get("PMIX_RANK")) == "1":
            od.mpi.abort.GRACE = 1
            exec(statement, {"os": os, "signal": signal, "sys": sys})

    if when == "in a callback":
        od.solvers.solve(od.problems.Lasso(np.eye(2), [3.0, 1.0], nu=1), callback=fail)
    elif when == "after start":
        od.rank()
    fail()
    od.vector([1.0, 2.0])


@pytest.mark.parametrize(
    ("statement", "when", "status", "message"),
    [
        ("raise KeyError('the cause')", "before start", None, "KeyError: 'the cause'"),
        pytest.param("1 / 0", "in a callback", 1, "ZeroDivisionError", marks=pytest.mark.long),
        ("sys.exit(3)", "after start", 3, "rank 1 exited with status 3"),
        ("sys.exit(True)", "after start", 1, "rank 1 exited with status 1 at <string>:1,"),
        ("raise SystemExit(3)", "after start", 3, "rank 1 exited with status 3"),
        ("raise SystemExit", "in a callback", 1, "rank 1: the end of the program"),
        ("os.kill(os.getpid(), signal.SIGKILL)", "in a callback", None, "signal 9"),
    ],
)
def test_a_failure_on_one_rank_ends_the_job(statement, when, status, message):
    done = run_function(fail_on_rank_one, statement, when, ranks=2, **LIMIT)
    assert done.returncode != 0 and status in (None, done.returncode)
    assert message in done.stdout + done.stderr


@pytest.mark.parametrize(
    ("ending", "status"), [("od.rank(); raise SystemExit(1)", 1), ("sys.exit(2)", 2)]
)
def test_an_exit_that_all_ranks_share_is_quiet(ending, status):
    done = run_python(f"import sys, opdsl as od; {ending}", ranks=3, **LIMIT)
    assert (done.returncode, done.stdout) == (status, "")
    assert "opdsl" not in done.stderr and "abort(" not in done.stderr.lower()


def test_an_exit_that_is_caught_or_in_a_thread_or_with_zero_is_no_failure():
    source = """
        import sys, threading, time, opdsl as od
        od.mpi.abort.GRACE = 0.1
        try:
            sys.exit(od.rank())
        except SystemExit as caught:
            assert caught.code == od.rank()
        if od.rank() == 1:
            threading.Thread(target=sys.exit, args=[5]).start()
            raise SystemExit
        time.sleep(1)
        print("done")
    """
    done = run_python(source, ranks=2)
    assert (done.stdout, done.stderr) == ("done\n", "")


def solve_with_limits_of_rank_one():
    A = np.random.default_rng(0).standard_normal((5, 8))
    solve = functools.partial(od.solvers.solve, od.problems.Lasso(A, np.ones(5), nu=0.01))
    for limit, status in (
        ({"max_iter": 2}, "iteration_limit"),
        ({"max_time": 0}, "time_limit"),
        ({"callback": lambda state: True}, "stopped"),
    ):
        assert solve(method="spg", **(limit if od.rank() == 1 else {})).status == status
    with pytest.raises(od.Error, match="tol"):
        solve(method="spg", tol=0.1 / (1 + od.rank()))


def test_limits_that_differ_by_rank_end_all_ranks_alike():
    run_function(solve_with_limits_of_rank_one, ranks=2, timeout=120)


def test_ctrl_c_reaches_the_caller_of_an_adapter():
    from scipy.optimize import minimize, rosen

    def interrupt(_):
        signal.raise_signal(signal.SIGINT)

    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            minimize(rosen, [-1.2, 1.0], method=od.frontends.scipy.spg, callback=interrupt)
    finally:
        signal.signal(signal.SIGINT, usual)


def test_a_launcher_of_another_mpi_is_named_before_a_file_is_written(lasso):
    launched = {"SLURM_STEP_NUM_TASKS": 4}
    done = run_opdsl(*lasso, "--output", "x.csv", env=launched, **LIMIT)
    assert done.returncode == 2 and not os.path.exists("x.csv")
    assert "error: the launcher started 4 ranks (SLURM_STEP_NUM_TASKS), but MPI" in done.stderr
    source = "import opdsl as od; print(od.num_ranks())"
    assert run_python(source, env={**launched, "OPDSL_MPI": 0}).stdout == "1\n"


SLURM_SHELL = {"SLURM_STEP_NUM_TASKS": 4, "SLURM_PTY_PORT": 1234, "SLURM_PROCID": 0}


@pytest.mark.parametrize(
    ("variables", "is_parallel"),
    [
        ({"PMI_PORT": "node:1", "PMI_ID": 0}, True),
        ({"SLURM_STEP_NUM_TASKS": 1, "PMIX_RANK": 0, "PMIX_NAMESPACE": "prterun-node-1@1"}, True),
        ({"SLURM_STEP_NUM_TASKS": 1, "PMIX_RANK": 0, "PMIX_NAMESPACE": "slurm.pmix.7.0"}, False),
        (SLURM_SHELL, False),
        ({**SLURM_SHELL, "PMI_SIZE": 4, "PMI_RANK": 0}, False),
        ({**SLURM_SHELL, "PMI_SIZE": 2, "PMI_RANK": 0, "MPI_LOCALNRANKS": 2}, True),
        ({**SLURM_SHELL, "SLURM_TASK_PID": "own"}, True),
        ({**SLURM_SHELL, "SLURM_PROCID": 1}, True),
        ({"PMI_SIZE": 2, "PMI_RANK": 0, "PMI_FD": 999}, False),
    ],
)
def test_what_launchers_set(variables, is_parallel, monkeypatch):
    for name, value in variables.items():
        monkeypatch.setenv(name, str(os.getpid() if value == "own" else value))
    assert launchers.is_parallel_job() == is_parallel


def test_info_works_in_the_shell_of_srun():
    assert json.loads(run_opdsl("info", "--json", env=SLURM_SHELL).stdout)["ranks"] == 1


@pytest.mark.skipif(not (BIN / "mpiexec.hydra").exists(), reason="the flag is MPICH's")
def test_ranks_that_reach_the_launcher_by_a_port_are_one_job():
    source = "import opdsl as od; od.print(od.num_ranks())"
    flags = "-pmi-port", "-localhost", "127.0.0.1", "-n", 2
    assert run([BIN / "mpiexec", *flags, sys.executable, "-c", source], **LIMIT).stdout == "2\n"


@pytest.mark.parametrize("parent", ["opdsl; opdsl.rank()", long("mpi4py.MPI")])
def test_a_child_of_a_rank_runs_alone(parent):
    source = f"""
        import os, subprocess, sys, {parent}
        child = "import opdsl; assert opdsl.num_ranks() == 1"
        subprocess.run([sys.executable, "-c", child], check=True, close_fds=False)
        if not os.fork():
            exec(child * ("opdsl" in sys.modules))
            os._exit(0)
        assert os.wait()[1] == 0
    """
    run_python(source, ranks=2, timeout=120)


def test_so_is_one_that_tells_only_the_rank(monkeypatch):
    alone = mock.Mock(**{"COMM_WORLD.Get_size": lambda: 1, "Get_library_version": lambda: "An MPI"})
    monkeypatch.setenv("PMIX_RANK", "3")
    with pytest.raises(od.Error, match=r"this is rank 3 \(PMIX_RANK\).*\(An MPI\)"):
        launchers.check_after_start(alone)


@pytest.mark.long
@pytest.mark.skipif(
    not (shutil.which("mpiexec.openmpi") and (BIN / "mpiexec.hydra").exists()),
    reason="it needs both MPICH and Open MPI",
)
def test_open_mpis_launcher_is_told_from_mpichs(lasso):
    flags = "--allow-run-as-root --oversubscribe --mca oob_tcp_if_include lo -n 2"
    done = run(["mpiexec.openmpi", *flags.split(), BIN / "opdsl", *lasso], **LIMIT)
    assert (done.returncode, done.stdout) == (2, "")
    assert "belongs to another MPI than mpi4py uses (MPICH" in done.stderr


@contextlib.contextmanager
def no_room():
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (8, usual[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, usual)


@pytest.mark.parametrize("name", ["x.csv", "x.npy", "x.png", "x.opd", "x.libsvm.gz", "x.sol"])
def test_a_file_that_does_not_fit_leaves_the_old_one(lasso, name):
    saved(Path(), "x.nl", nl_bytes(1, "o77 v0"))
    command = {
        "x.png": (*lasso, "--plot", name),
        "x.opd": ("convert", "data.csv", name),
        "x.libsvm.gz": ("convert", "data.csv", name),
        "x.sol": ("x.nl", "-AMPL", "tol=-1"),  # a refusal is written too, and compiles nothing
    }.get(name, (*lasso, "--output", name))
    assert opdsl(*command)[0] == 0
    old = Path(name).read_bytes()
    with no_room():
        status, text, error = opdsl(*command)
    assert status == 2 and error.endswith(f"error: cannot write {name}: File too large\n")
    assert Path(name).read_bytes() == old and set(os.listdir()) == {"data.csv", "x.nl", name}
    assert ("optimal" in text) == (command[0] == "lasso")


@pytest.mark.long
def test_a_full_cache_costs_only_time(tmp_path):
    source = """
        import resource, opdsl as od
        resource.setrlimit(resource.RLIMIT_FSIZE, (8, 8))
        print(od.sum(od.vector([1.0, 2.0])))
    """
    done = run_python(source, env={"OPDSL_CACHE_DIR": tmp_path})
    assert done.stdout == "3.0\n" and done.stderr.count("kernels cannot be kept") == 1
    assert list(tmp_path.rglob("*.*")) == []


@needs_full_disk
@pytest.mark.parametrize(
    ("redirection", "cause"),
    [(">/dev/full", "No space left on device"), (">&-", "it is closed"), (">&{}", "Broken pipe")],
)
def test_the_solution_is_written_though_standard_output_is_lost(lasso, redirection, cause):
    reader, writer = os.pipe()
    os.close(reader)
    shell = "bash", "-c", f'exec "$@" {redirection.format(writer)}', "-", BIN / "opdsl"
    buffered = {"PYTHONUNBUFFERED": None}
    command = *shell, *lasso, "--quiet", "--output", "x.csv"
    done = run(command, env=buffered, pass_fds=[writer], **LIMIT)
    os.close(writer)
    assert done.stderr == f"opdsl: error: cannot write to standard output: {cause}\n"
    assert done.returncode == 2 and "height" in Path("x.csv").read_text()


@needs_full_disk
def test_a_solve_outlives_its_log(lasso):
    done = run(["bash", "-c", 'exec "$@" 2>/dev/full', "-", BIN / "opdsl", *lasso])
    assert "optimal" in done.stdout


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.long)])
def test_ctrl_c_while_reading(tmp_path, ranks):
    """Rank 0 waits for the rest of a pipe, and any other in a collective."""
    os.mkfifo(pipe := tmp_path / "data")
    has_ended = threading.Event()

    def interrupt_the_reader():
        with pipe.open("w"), contextlib.suppress(ProcessLookupError):
            while not has_ended.wait(0.5):  # Python misses a signal that comes just before a read
                os.kill(int((tmp_path / "pid").read_text()), signal.SIGINT)

    threading.Thread(target=interrupt_the_reader, daemon=True).start()
    source = f"""
        import os, pathlib, signal, sys, opdsl as od
        from opdsl.frontends import cli
        signal.signal(signal.SIGINT, signal.default_int_handler)
        if od.rank() == 0:
            pathlib.Path("pid").write_text(str(os.getpid()))
        sys.argv = ["opdsl", "lasso", "{pipe.name}", "--nu", "1"]
        cli.main()
    """
    done = run_python(source, ranks=ranks, cwd=tmp_path, **LIMIT)
    has_ended.set()
    assert done.returncode == 130 and "Traceback" not in done.stderr
    assert done.stderr.count("opdsl: interrupted\n") == 1


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere signals are not timed")
@pytest.mark.parametrize(("pause", "ending"), [(0, "noted"), (0.8, "aborted")])
def test_two_ctrl_cs_within_one_compiled_call_are_told_from_an_echo(pause, ending):
    source = f"""
        import ctypes, operator, os, signal
        from functools import partial
        from opdsl.solvers.interfaces import signals
        signal.signal(signal.SIGINT, signal.default_int_handler)
        c = ctypes.CDLL(None)
        send = partial(c.kill, os.getpid(), signal.SIGINT)
        steps = send, partial(c.usleep, {int(pause * 1e6)}), send
        with signals.noting(False) as notes:
            try:
                list(map(operator.call, steps))  # no Python runs between them
                (lambda: None)()
                print("noted" if notes.stop else "missed")
            except KeyboardInterrupt:
                print("aborted")
            notes.heed(signal.SIGINT)
    """
    assert run_python(source, timeout=120).stdout == ending + "\n"
