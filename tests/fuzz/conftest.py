"""These tests need a process of their own, with NUMBA_BOUNDSCHECK=1: see `make fuzz`."""

import importlib

import pytest
from guards import outcomes

from opdsl.problems.formats.data import libsvm, table


@pytest.fixture(scope="session", autouse=True)
def checked_parsers():
    """The parsers index their text through a pointer, which has no bounds; here it is the array."""
    for library in ("opdsl.kernels.compiler.build", "scipy.io", "scipy.sparse"):
        importlib.import_module(library)  # outside the limits
    with pytest.MonkeyPatch.context() as patch:
        for parser in (libsvm, table):
            patch.setattr(parser, "pointer_to", lambda chunk: chunk)
        yield


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """After a crash, the input is still here."""
    return tmp_path_factory.mktemp("fuzz")


def pytest_terminal_summary(terminalreporter):
    for test in dict.fromkeys(test for test, _ in outcomes):
        read, refused = outcomes[test, "read"], outcomes[test, "refused"]
        terminalreporter.write_line(f"{read:7} read {refused:7} refused  {test}")
