"""NumPy's functions on our arrays give NumPy's results, in the way that the manual says."""

import ast
import warnings

import numpy as np
import pytest
from array_programs import assert_same
from interpreter import interpreted
from numpy_calls import CALLS, evaluated
from support import call_on_ranks, long

import opdsl as od

PLACES = {
    "longest": od.array,
    "last": lambda array: od.array(array, split=-1),
    "nowhere": lambda array: od.array(array, split=None),
}


def check_calls(place, module):
    with interpreted(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for line in CALLS:
            expected = evaluated(line, np, np.copy)
            got = evaluated(line, {"numpy": np, "opdsl": od}[module], PLACES[place])
            calls = ast.parse(line).body[0].value.elts
            for call, ours, theirs in zip(calls, got, expected, strict=True):
                if module == "opdsl" and isinstance(ours, bool | int | float | complex):
                    ours = np.asarray(theirs).dtype.type(ours)
                try:
                    assert_same(ours, theirs)
                except AssertionError as error:
                    raise AssertionError(ast.unparse(call)) from error


@pytest.mark.parametrize(
    ("place", "module", "ranks"),
    [
        ("longest", "numpy", 1),
        ("nowhere", "opdsl", 1),
        ("longest", "opdsl", 3),
        long("last", "numpy", 2),
        long("last", "opdsl", 3),
        long("nowhere", "numpy", 2),
    ],
)
def test_calls_give_what_numpy_gives(place, module, ranks):
    call_on_ranks(check_calls, place, module, ranks=ranks)
