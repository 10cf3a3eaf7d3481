"""NumPy's functions on our arrays give NumPy's results, in the way that the manual says."""

import ast
import collections
import operator
import re
import warnings
from unittest import mock

import numpy as np
import pytest
import scipy.sparse
from array_programs import assert_same
from interpreter import interpreted
from numpy_calls import CALLS, evaluated
from support import ROOT, call_on_ranks, long

import opdsl as od
from opdsl.graph.traces import Plain, local_part
from opdsl.language import gather_scatter
from opdsl.language.basics import OURS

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
        long("longest", "opdsl", 3),
        long("last", "numpy", 2),
        long("last", "opdsl", 3),
        long("nowhere", "numpy", 2),
    ],
)
def test_calls_give_what_numpy_gives(place, module, ranks):
    call_on_ranks(check_calls, place, module, ranks=ranks)


def table_of_the_manual():
    """The names in each row of the table, by its first word."""
    page = (ROOT / "docs" / "language.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| (fused|distributed|gathers)\b.*?\| (.*) \|$", page, re.M)
    table = collections.defaultdict(set)
    for kind, cell in rows:
        table[kind].update(" ".join(re.findall(r"`([\w. ]+)`", cell)).split())
    return table


def way_of(call):
    """What the first call of a function does, on arrays that are split."""
    with (
        mock.patch.object(Plain, "call", autospec=True, side_effect=Plain.call) as called,
        mock.patch.object(Plain, "change", autospec=True, side_effect=Plain.change) as changed,
        mock.patch.object(gather_scatter, "local_part", side_effect=local_part) as searched,
    ):
        before = od.counters()
        evaluated(call, np if "(a=" in call else od, od.array)
    if (od.counters() - before).gathers:
        return "gathers"
    routines = {one.args[1].name for one in called.call_args_list + changed.call_args_list}
    return "distributed" if searched.called or routines - {"arange", "item"} else "fused"


def test_the_manuals_table_says_what_is_fused_and_what_gathers():
    first = {}
    for line in CALLS:
        for call in map(ast.unparse, ast.parse(line).body[0].value.elts):
            if match := re.match(r"xp\.([\w.]+)\(", call):
                first.setdefault(match[1], call)
    found = collections.defaultdict(set)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for name, call in first.items():
            with interpreted():  # no short cut may skip what is watched
                found[way_of(call)].add(name)
    table = table_of_the_manual()
    for kind, names in table.items():
        assert names - found[kind] == set(), kind
    tried = {operator.attrgetter(name)(np) for name in first}
    listed = {operator.attrgetter(name)(np) for names in table.values() for name in names}
    creators = {np.identity, np.tri, np.logspace, np.asanyarray}
    assert {f.__name__ for f in OURS.keys() - creators - (tried & listed)} == set()


def test_functions_that_make_arrays():
    calls = """
        xp.identity(3), xp.eye(3, 4, 1, int), xp.tri(3, 4, -1), xp.logspace(0, 2, 5),
        xp.arange(3.0), xp.ones((2, 3)),
        xp.arange(9, 0, -2), xp.linspace(0, 1, 7, False), xp.linspace([0, 1], 2, 3),
        xp.zeros(shape=(2, 3), order="F"), xp.full((2, 3), fill_value=1j), xp.asanyarray([[1, 2]]),
        xp.array([x, y], ndmin=3), xp.asarray(K, float), xp.full((2, 41), x), xp.fft.fftfreq(6)
    """
    with interpreted():
        got = evaluated(f"({calls})", od, od.array)
        assert all(isinstance(array, od.Vector) for array in got)
        assert_same(got, evaluated(f"({calls})", np, np.copy))


def test_a_gather_is_counted_and_warns_once_for_its_line():
    x, before = od.array(np.arange(6.0)), od.counters()
    with pytest.warns(UserWarning, match="insert collects a split array of shape") as caught:
        for _ in range(3):
            np.insert(x, 2, 0.0)
    assert len(caught) == 1 and (od.counters() - before).gathers == 3
    np.insert(od.array([1.0, 2.0], split=None), 1, 0.0)
    assert (od.counters() - before).gathers == 3


def test_what_takes_an_array_unasked_gathers_too():
    x, array, before = od.array([0, 1]), np.zeros(2), od.counters()
    assert np.asarray(x).tolist() == x.tolist() and not (od.counters() - before).gathers
    with pytest.warns(UserWarning, match="collects") as caught:
        array[:] = x
        array += x
        assert array[x].tolist() == [0, 2]
        assert (scipy.sparse.eye_array(2) @ x).tolist() == [0, 1]
    assert len(caught) == 4


def test_released_vectors_keep_their_habits():
    x = od.vector([3, 1, 2])
    with pytest.warns(UserWarning, match="collects"):
        whole = np.sort(x), np.cumsum(x), np.tile(x, 2), np.hstack([x, x]), np.round(x), np.diag(x)
    assert {type(array) for array in whole} == {np.ndarray}
    assert isinstance(od.sort(x), od.Vector) and ((x > 1) + 1).dtype == np.float64


def check_random_numbers():
    draws = """
        rng.random(5), rng.standard_normal((7, 3)), rng.normal(1, 2, (2, 9, 4)),
        rng.uniform(size=70001),
        rng.integers(5, size=(3, 30001)), rng.integers(0, 2, 9, bool), rng.random(9, np.float32),
        rng.normal(v, size=(4, 3)), rng.normal(), rng.exponential(2, 5), rng.permutation(7),
        rng.choice(x, 4, replace=False), rng.choice(9, 4), rng.permutation(A), rng.shuffle(x), x,
        rng.gamma(2, size=0), rng.multivariate_normal([0, 0], np.eye(2), 3), rng.random(out=A),
        xp.random.seed(3), xp.random.rand(3, 8), xp.random.randn(5), xp.random.randint(9, size=4),
        xp.random.randn(), xp.random.RandomState(1).uniform(-1, 1, 6)
    """
    source = f"(lambda rng: ({draws}))(xp.random.default_rng(5))"
    with interpreted(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        got = evaluated(source, od, od.array)
        for ours, theirs in zip(got, evaluated(source, np, np.copy), strict=True):
            assert isinstance(ours, od.Vector) == isinstance(theirs, np.ndarray)
            assert np.array_equal(np.asarray(ours), theirs)
        assert got[3].local.size < 1.1 * got[3].size / od.num_ranks()
        unseeded = od.random.default_rng().random()
        assert np.ptp(od.from_local([unseeded]).gather()) == 0


@pytest.mark.parametrize("ranks", [1, 2, long(3)])
def test_random_numbers_are_numpys(ranks):
    call_on_ranks(check_random_numbers, ranks=ranks)
