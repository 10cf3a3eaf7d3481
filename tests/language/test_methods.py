"""Methods that were written for NumPy run unchanged on our arrays."""

import contextlib
import runpy
import warnings

import numpy as np
import pytest
from interpreter import interpreted
from support import ROOT, call_on_ranks, long

import opdsl as od

MAY_GATHER = {"fft_deconvolution", "admm_lasso"}  # a transform, and a factorisation


def check_methods(is_compiled):
    catalogue = runpy.run_path(ROOT / "benchmarks" / "methods" / "catalogue.py")
    assert len(catalogue["NAMES"]) == 23
    for name in catalogue["NAMES"]:
        method = catalogue["load"](name)
        expected = method.run(np, 4, **method.make(400, np.random.default_rng(0)))
        for xp in od, np:
            data = catalogue["ours"](method.make(400, np.random.default_rng(0)))
            with (
                contextlib.nullcontext() if is_compiled else interpreted(),
                warnings.catch_warnings(),
            ):
                warnings.simplefilter("ignore" if name in MAY_GATHER else "error")
                before = od.counters()
                got = method.run(xp, 4, **data)
                assert name in MAY_GATHER or not (od.counters() - before).gathers, name
                np.testing.assert_allclose(np.asarray(got), expected, 1e-8, 1e-10, err_msg=name)


@pytest.mark.parametrize(
    ("ranks", "is_compiled"), [(1, False), (2, False), long(3, False), long(1, True), long(2, True)]
)
def test_methods_give_what_numpy_gives_and_gather_nothing(ranks, is_compiled):
    call_on_ranks(check_methods, is_compiled, ranks=ranks)
