"""Running programs as a user would, and finding the public data."""

import os
import shutil
import signal
import subprocess
import sys
import textwrap
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]
BIN = Path(sys.executable).parent
DATA = ROOT.parent / "shared" / "data"
SEARCH_PATH = os.pathsep.join(
    map(str, {path.parent for path in (ROOT / "tests").glob("*/*.py")} | {ROOT / "tests"})
)
TIME_LIMIT = 300
# Tests crowd more processes onto the machine than it has cores, where a spinning rank costs the
# others a whole time slice for each collective.
_SLEEP_WHILE_WAITING = {"MPIR_CVAR_ENABLE_HEAVY_YIELD": 1}

needs_data = pytest.mark.skipif(not DATA.is_dir(), reason="no public data beside the checkout")


def run(command, *, ranks=1, env=None, check=True, timeout=TIME_LIMIT, **options):
    """Run a command, under mpiexec for several ranks. A value of None in `env` unsets it."""
    command = [str(word) for word in command]
    if ranks > 1:
        mpiexec = shutil.which("mpiexec", path=f"{BIN}{os.pathsep}{os.environ['PATH']}")
        command = [mpiexec, "-n", str(ranks), *command]
    merged = {**os.environ, **_SLEEP_WHILE_WAITING, "PYTHONPATH": SEARCH_PATH, **(env or {})}
    stdin = options.pop("input", "")
    with subprocess.Popen(
        command,
        env={name: str(value) for name, value in merged.items() if value is not None},
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        **options,
    ) as process:
        try:
            stdout, stderr = process.communicate(stdin, timeout=timeout)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGTERM)
            pytest.fail(f"not done in {timeout} s: {command}\n{process.communicate(timeout=30)}")
    assert not check or process.returncode == 0, f"exit {process.returncode}\n{stdout}\n{stderr}"
    return subprocess.CompletedProcess(command, process.returncode, stdout, stderr)


def run_python(source, **options):
    return run([sys.executable, "-c", textwrap.dedent(source)], **options)


def run_function(function, *arguments, **options):
    """Call a function of a test module in a new process, on every rank."""
    module, name = function.__module__, function.__name__
    return run_python(f"from {module} import {name}; {name}(*{arguments!r})", **options)


def call_on_ranks(function, *arguments, ranks):
    """The same, for a check that on one rank needs no process of its own."""
    if ranks == 1:
        function(*arguments)
    else:
        run_function(function, *arguments, ranks=ranks)


def long(*values):
    """A case of a parametrised test that is left to `make test-long`."""
    return pytest.param(*values, marks=pytest.mark.long)


def run_opdsl(*arguments, **options):
    return run([BIN / "opdsl", *arguments], **options)
