"""Signals, kills and a full disk during a solve."""

import json
import os
import random
import resource
import signal
import subprocess
import threading
import time

import pytest
from checkpoint_cases import CASES, bearing, lasso, outcome, waves
from support import BIN, TIME_LIMIT, run_function

import opdsl as od
from opdsl import problems

FILE = "state.checkpoint"


def sending(number, iteration=3, rank=0):
    def callback(state):
        if state.iteration == iteration and od.rank() == rank:
            signal.raise_signal(number)

    return callback


@pytest.fixture(autouse=True)
def usual_ctrl_c():
    """A shell starts a job in the background with SIGINT ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert signal.getsignal(signal.SIGTERM) == signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL


def test_ctrl_c_gives_the_best_point_so_far():
    result, limited = (
        lasso(method="spg", **how)
        for how in ({"callback": sending(signal.SIGINT)}, {"max_iter": 3})
    )
    assert (result.status, result.message) == ("stopped", "interrupted by Ctrl-C")
    assert outcome(result)["bits"] == outcome(limited)["bits"]
    assert lasso(method="spg").status == "optimal"


def test_a_second_ctrl_c_aborts():
    def impatient(state):
        signal.raise_signal(signal.SIGINT)
        time.sleep(0.6)
        signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        lasso(method="spg", callback=impatient)


def test_ctrl_c_ends_a_long_iteration_and_a_path():
    calls = []

    def preconditioner(r):
        calls.append(signal.raise_signal(signal.SIGINT) if not calls else None)
        return r

    assert bearing(30, preconditioner=preconditioner, eta2=1e-12).status == "stopped"
    assert len(calls) <= 2
    problem = problems.Lasso(waves(12, 20), waves(12), nu_ratio=0.1)
    path = problem.path(5, method="spg", callback=sending(signal.SIGINT))
    assert [result.status for _, result in path] == ["optimal", "stopped"]


def test_a_handler_of_the_programs_own_is_left_alone():
    seen = []
    before = signal.signal(signal.SIGINT, lambda *_: seen.append(1))
    assert lasso(method="spg", callback=sending(signal.SIGINT)).status == "optimal"
    signal.signal(signal.SIGINT, before)
    assert seen == [1]


def test_a_solve_runs_on_another_thread(tmp_path):
    found = []
    thread = threading.Thread(target=lambda: found.append(lasso(checkpoint=tmp_path).status))
    thread.start()
    thread.join()
    assert found == ["optimal"]


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_and_stops(tmp_path, number):
    result = lasso(method="spg", checkpoint=tmp_path, callback=sending(number))
    assert (result.status, result.iterations) == ("stopped", 3)
    assert lasso(method="spg", checkpoint=tmp_path, max_iter=0).iterations == 3


def test_sigusr1_saves_and_goes_on(tmp_path):
    def crash(state):
        sending(signal.SIGUSR1)(state)
        assert state.iteration < 6

    with pytest.raises(AssertionError):
        lasso(method="spg", checkpoint=tmp_path, callback=crash)
    assert lasso(method="spg", checkpoint=tmp_path, max_iter=0).iterations == 3


def test_a_reproducible_run_finishes_its_iteration_before_it_saves(tmp_path):
    def run(calls, **options):
        def preconditioner(r):
            calls.append(signal.raise_signal(signal.SIGTERM) if len(calls) == 1 else None)
            return r

        return bearing(20, preconditioner=preconditioner, reproducible=True, **options)

    assert run([], checkpoint=tmp_path).status == "stopped"
    assert outcome(run([0, 0], checkpoint=tmp_path)) == outcome(run([0, 0]))


def fill_the_disk(folder):
    def shrink(state):
        if state.iteration == 3 and od.rank() == 0:
            resource.setrlimit(resource.RLIMIT_FSIZE, (100, hard))

    soft, hard = resource.getrlimit(resource.RLIMIT_FSIZE)
    result = lasso(method="spg", checkpoint=folder, checkpoint_interval=0, callback=shrink)
    resource.setrlimit(resource.RLIMIT_FSIZE, (soft, hard))
    assert (result.status, result.iterations) == ("stopped", 3)
    assert f"cannot write {folder}/{FILE}" in result.message
    assert lasso(method="spg", checkpoint=folder, max_iter=0).iterations == 2


def faults_on_one_rank(folder):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    result = lasso(method="spg", tol=0, callback=sending(signal.SIGINT, rank=1))
    assert result.message == "interrupted by Ctrl-C"
    assert lasso(method="spg", max_time=0 if od.rank() else 1e6).status == "time_limit"

    def private(problem, state):
        state.mine = od.rank()
        while True:
            yield state

    with pytest.raises(od.Error, match="differs between the ranks"):
        lasso(method=private, checkpoint=f"{folder}/private")
    fill_the_disk(f"{folder}/full")


def test_faults_on_one_rank_end_all_alike(tmp_path):
    run_function(faults_on_one_rank, str(tmp_path), ranks=2)
    assert os.listdir(tmp_path / "full") == [FILE]


def until_killed(name, folder, moment):
    """A rank kills itself that many seconds after the first new iteration, or if the moment is a
    whole number, in the middle of that write."""
    from opdsl.files.mpi_io import SharedFile

    def die():
        os.kill(os.getpid(), signal.SIGKILL)

    def halfway(file, offset, array):
        writes.append(None)
        is_last = len(writes) == moment
        write(file, offset, array[: len(array) // 2] if is_last else array)
        if is_last:
            die()

    def set_off(state):
        if timer and not timer.is_alive():
            timer.start()

    timer, writes, write = None, [], SharedFile.write
    if od.rank() == od.num_ranks() - 1 and moment is not None:
        if isinstance(moment, int):
            SharedFile.write = halfway
        else:
            timer = threading.Timer(moment, die)
            timer.daemon = True
    result = CASES[name](
        checkpoint=folder, checkpoint_interval=0, reproducible=True, callback=set_off
    )
    od.print(json.dumps(outcome(result)))


def check_kills(name, folder, rounds):
    chance, whole = random.Random(name), outcome(CASES[name](reproducible=True))
    reached, killed = [0], 0
    for k in range(rounds):
        moment = chance.uniform(0, 0.02) if k % 2 else chance.randint(8, 30)
        done = run_function(until_killed, name, str(folder), moment, ranks=1 + k % 3, check=False)
        killed += done.returncode != 0
        assert "Traceback" not in done.stderr
        if (folder / FILE).exists():
            reached.append(CASES[name](checkpoint=folder, reproducible=True, max_iter=0).iterations)
    assert killed and reached == sorted(reached)
    done = run_function(until_killed, name, str(folder), None, ranks=2 + rounds % 2)
    assert json.loads(done.stdout) == whole
    return reached


def test_a_run_that_is_killed_at_any_moment_ends_with_the_same_bits(tmp_path):
    assert check_kills("spg", tmp_path, 2)[-1] > 0
    assert os.listdir(tmp_path) == [FILE]


@pytest.mark.long
@pytest.mark.parametrize("name", ["spg", "asa", "gpcg", "opal-tree", "tree", "restoration"])
def test_many_kills(tmp_path, name):
    check_kills(name, tmp_path, 7)


@pytest.mark.parametrize(
    ("ranks", "number"),
    [(2, signal.SIGTERM), pytest.param(1, signal.SIGINT, marks=pytest.mark.long)],
)
def test_the_command_stops_on_a_signal_and_resumes(tmp_path, ranks, number):
    data = tmp_path / "data.csv"
    data.write_text("\n".join(",".join(map(str, row)) for row in waves(12, 21)))
    command = [
        BIN / "opdsl",
        "lasso",
        data,
        "--nu-ratio=1e-9",
        "--tol=0",
        "--method=gradient-descent",
    ]
    command += ["--json", "--checkpoint", tmp_path]
    launcher = [BIN / "mpiexec", "-n", str(ranks)] * (ranks > 1)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen([*launcher, *command], **pipes) as process:
        try:
            deadline = time.monotonic() + TIME_LIMIT
            while not (tmp_path / FILE).exists():
                assert process.poll() is None and time.monotonic() < deadline
                time.sleep(0.01)
            process.send_signal(number)
            first = json.loads(process.communicate(timeout=TIME_LIMIT)[0])
        finally:
            process.kill()
    assert first["status"] == "stopped"
    again = subprocess.run([*command, "--max-iter=0"], timeout=TIME_LIMIT, **pipes)
    assert json.loads(again.stdout)["iterations"] == first["iterations"]
    assert f"resuming from iteration {first['iterations']}" in again.stderr
