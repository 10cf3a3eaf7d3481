"""A short, seeded run of tests/fuzz, in a process whose kernels check every index."""

import re
import sys

from support import ROOT, run


def test_any_input_gives_a_result_or_our_error(tmp_path):
    files = sorted((ROOT / "tests" / "fuzz").glob("fuzz_*.py"))
    env = {"NUMBA_BOUNDSCHECK": 1, "FUZZ_LENGTH": None, "PYTEST_ADDOPTS": None}
    options = "-p", "no:cacheprovider", "--basetemp", tmp_path
    printed = run([sys.executable, "-m", "pytest", *options, *files], env=env, timeout=600).stdout
    read, refused = map(
        sum, zip(*(map(int, n) for n in re.findall(r"(\d+) read +(\d+)", printed)), strict=True)
    )
    assert min(read, refused) > 200, printed
