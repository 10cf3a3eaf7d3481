"""The limits under which a reader must give a result or one of our errors."""

import contextlib
import os
import re
import resource
import signal
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

import pytest
from hypothesis import given, settings

import opdsl as od
from opdsl.kernels.compiler import linker
from opdsl.kernels.errors import KernelError
from opdsl.problems.formats import FormatWarning

MEMORY = 2**28  # bytes beyond what the process has already
SECONDS = 5  # of CPU time, without compiling
STUCK = 150  # seconds of CPU time that end the process, since compiled code runs no handler

LENGTH = int(os.environ.get("FUZZ_LENGTH", 1))
outcomes = Counter()


def fuzzed(examples, *strategies):
    """Like `given`. A longer run takes FUZZ_LENGTH times the examples, and new ones each time."""
    chosen = settings(max_examples=examples * LENGTH, derandomize=LENGTH == 1, print_blob=True)
    return lambda test: chosen(given(*strategies)(test))


def outcome(read, path, seconds=SECONDS, by_name=True, **options):
    """What `read` returns, or None if it refuses the file by its name."""
    test = re.search(r"::(\w+)", os.environ["PYTEST_CURRENT_TEST"])[1]
    try:
        with limited(seconds), warnings.catch_warnings():
            warnings.simplefilter("ignore", FormatWarning)
            found = read(path, **options)
    except od.Error as error:
        if isinstance(error, KernelError) or (by_name and str(path.parent) not in str(error)):
            raise
        outcomes[test, "refused"] += 1
        return None
    outcomes[test, "read"] += 1
    return found


@contextlib.contextmanager
def limited(seconds=SECONDS):
    def overdue(_, frame):
        if not any(f.f_globals is vars(linker) for f, _ in traceback.walk_stack(frame)):
            pytest.fail(f"not done in {seconds} s")
        signal.setitimer(signal.ITIMER_PROF, seconds)

    used = int(Path("/proc/self/statm").read_text().split()[5]) * resource.getpagesize()
    signal.signal(signal.SIGPROF, overdue)
    signal.setitimer(signal.ITIMER_PROF, seconds)
    try:
        with (
            _lowered(resource.RLIMIT_CPU, int(time.process_time()) + STUCK),
            _lowered(resource.RLIMIT_DATA, used + MEMORY),
        ):
            yield
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)


@contextlib.contextmanager
def _lowered(kind, limit):
    before = resource.getrlimit(kind)
    resource.setrlimit(kind, (limit, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(kind, before)
