"""The promises of the language, one at a time."""

import copy
import math
import pickle

import numpy as np
import pytest

import opdsl as od


def test_the_callers_arrays_are_copied():
    array = np.array([1.0, 2.0])
    x = od.vector(array)
    kept = x + array
    x += 1
    assert list(array) == [1, 2]
    array[:] = 0
    x.gather()[:] = 0
    assert (list(x), list(kept)) == ([2, 3], [2, 4])


@pytest.mark.parametrize("size", [2, 20_000])
def test_a_target_may_be_an_operand(size):
    x = od.vector(np.ones(size))
    x[:] = x - 0.001 * x
    assert set(x) == {0.999}


@pytest.mark.parametrize("size", [4, 20_000])
@pytest.mark.parametrize(
    "statement",
    [
        "x[1:] += x[:-1]",
        "x[:-1] += x[1:]",
        "x[:] = x[::-1]",
        "x[::-1] = x",
        "x[::-1] += x",
        "x[::2] = x[1::2]",
        "x[1:][::-1][1:] = x[2:]",
    ],
)
def test_overlapping_slices_read_the_old_entries(statement, size):
    array = np.arange(1.0, size + 1)
    x = od.vector(array)
    exec(statement, {"x": array})
    exec(statement, {"x": x})
    np.testing.assert_array_equal(x, array)


def test_an_expression_keeps_its_value():
    x, y = od.vector([1.0, 2.0]), od.zeros(2)
    doubled, shifted, view = 2 * x, x[1:] + 1, x[1:]
    y[:] = x
    x[:] = doubled
    x += 1
    x[0] = 0
    x.local[1] = 9
    assert [list(v) for v in (doubled, shifted, y, x, view)] == [[2, 4], [3], [1, 2], [0, 9], [9]]


def test_an_expression_serves_as_a_vector():
    x = od.vector([1.0, 2.0])
    e = x + 1
    e[0] = 7
    e += x
    assert (list(e), list(x), len(x + 1), (x + 1)[-1]) == ([8, 5], [1, 2], 2, 3)


def test_local_is_no_copy_and_finishes_waiting_work():
    x = od.vector([1.0, 2.0])
    with od.fuse():
        x += 1
        assert list(x.local) == [2, 3]
    assert np.shares_memory(x.local, x.local)


@pytest.mark.parametrize("size", [3, 5000])
def test_an_array_from_local_is_never_reused_for_another_vector(size):
    x = od.zeros(size)
    held = od.ones_like(x).local[1:]
    others = [od.zeros_like(x) for _ in range(6)]
    assert held.all()
    assert not any(other.local.any() for other in others)


def test_a_reduction_may_stand_anywhere():
    x = od.vector([1, 3])
    assert -od.sum(x) == -4
    assert list(x / od.sum(x)) == [0.25, 0.75]
    with od.fuse():
        x[:] = x / od.sum(x)
    assert list(x) == [0.25, 0.75]


def test_masks():
    x = od.vector([-1.0, 0.0, 2.0])
    mask = ((x < 0) | ~(x <= 1)).copy()
    assert (mask.dtype, list(mask), mask[0]) == (bool, [True, False, True], True)
    assert (od.sum(mask), od.any(mask), od.all(mask)) == (2, True, False)
    x[mask] = 5
    assert list(x) == [5, 0, 5]


def test_the_parts_of_a_concatenation_are_views():
    first = od.vector([1.0, 2.0])
    both = od.concatenate([first, [3.0, 4.0]])
    plus, minus = both[:2], both[2:]
    plus[:] = plus - minus
    both += 1
    assert [list(v) for v in (both, minus, first)] == [[-1, -1, 4, 5], [4, 5], [1, 2]]


def test_numpys_functions_build_expressions():
    x, before = od.vector([1.0, 4.0]), od.counters()
    built = [np.sqrt(x), np.ones(2) + x, np.float64(2) * x, np.where(x > 1, x, 0), np.clip(x, 2, 3)]
    assert all(isinstance(expression, od.Vector) for expression in built)
    assert (od.counters() - before).passes == 0
    assert (np.sum(x), np.dot(x, x), x @ x, np.ones(2) @ x, [1, 1] @ x) == (5, 17, 17, 5, 5)
    with pytest.warns(UserWarning, match="cumsum collects"):
        assert np.cumsum(x).flags.writeable and list(np.cumsum(x)) == [1, 5]
    assert np.add(x, 1.0, out=x) is x
    array = np.ones(2)
    array += x
    assert list(array) == [3, 6]


def test_numpy_never_writes_to_a_gathered_copy_in_silence():
    x = od.vector([1.0, 4.0])
    for write, expected in (
        (lambda: np.copyto(x, 0), [0, 0]),
        (lambda: np.copyto(dst=x, src=2), [2, 2]),
        (lambda: np.add.at(x, [0], 1), [3, 2]),
        (lambda: np.cumsum(x, out=x), [3, 5]),
        (lambda: np.clip(x, 0, 4, x), [3, 4]),
    ):
        write()
        assert list(x) == expected
    with pytest.warns(UserWarning, match="collects"):
        with pytest.raises(od.Error, match="cannot write"):
            np.nan_to_num(x, copy=False)
        with pytest.raises(ValueError, match="read-only"):
            np.flip(x)[:1] = 7
    with pytest.raises(TypeError, match="int64"):
        np.add(x, 0.5, out=np.zeros(2, np.int64))


def test_copies_and_pickles_are_independent():
    x = od.vector([1.0, 2.0], dtype="float32")
    copies = x.copy(), copy.copy(x), copy.deepcopy(x), pickle.loads(pickle.dumps(x)), od.vector(x)
    x[0] = 9
    assert [(list(c), c.dtype) for c in copies] == [([1, 2], np.float32)] * 5


def test_a_pending_number_works_like_a_float():
    x = od.vector([1.0, 3.0])
    with od.fuse():
        total = od.sum(x)
        derived, root = 1 - total / 2, od.sqrt(total)
        assert repr(derived) == "<pending number>"
    assert (derived, root, math.sqrt(total), np.sqrt(total), max(total, 1)) == (-1, 2, 2, 2, 4)
    assert (f"{total:.1f}", str(total), repr(derived), hash(total)) == ("4.0", "4.0", "-1.0", 4)
    assert (round(total), divmod(9, total), total.is_integer()) == (4, (2, 1), True)
    assert np.array([total, derived]).dtype == float
    assert list(total * x) == list(np.array([1, 3]) * total) == [4, 12]
    assert list(od.vector([total, derived])) == [4, -1]
    assert pickle.loads(pickle.dumps(total)) == 4


def test_a_pending_number_meets_an_array_as_it_is_now():
    array = np.array([1.0, 9.0])
    with od.fuse():
        larger = od.maximum(array, od.sum(od.vector([1.0, 3.0])))
        array[:] = 0
    assert list(larger) == [4, 9]


def test_fuse_nests_and_an_exception_keeps_earlier_statements():
    x, block = od.vector([1.0]), od.fuse()
    with pytest.raises(KeyError), block:
        with block:
            x += 1
        raise KeyError
    assert type(od.sum(x)) is float
    assert x[0] == 2


def test_explain_shows_the_loop():
    x, y = od.vector([1.0]), od.vector([2.0])
    text = od.explain(od.sqrt(x + y) * (x + y))
    assert (text.count("for "), text.count("sqrt"), text.count(" + ")) == (1, 1, 1)


def test_print_is_the_built_in_on_one_rank(capsys):
    od.print(od.rank(), od.num_ranks(), od.vector([1.5]), sep="|")
    assert capsys.readouterr().out == "0|1|vector([1.5])\n"


@pytest.mark.parametrize(
    ("statement", "kind", "words"),
    [
        ("x + od.zeros(2)", ValueError, "3 and 2 entries"),
        ("x[:] = od.zeros(2)", ValueError, "2 and 3 entries"),
        ("x[1:] = x", ValueError, "3 and 2 entries"),
        ("x += np.ones(4)", ValueError, "3 entries met an array of 4"),
        ("od.dot(x, x[1:])", ValueError, "3 and 2 entries"),
        ("x + np.ones((3, 2))", ValueError, r"shape \(3, 2\)"),
        ("od.vector([[1], [2, 3]])", ValueError, "one-dimensional"),
        ("od.vector(3.0)", ValueError, "one-dimensional"),
        ("od.vector([1j])", TypeError, "complex"),
        ("od.vector(np.ma.array([1, 2], mask=[0, 1]))", TypeError, "masked"),
        ("od.vector([1], dtype=int)", TypeError, "float64, float32 or bool"),
        ("od.vector([1], layout='round')", ValueError, "'round'"),
        ("od.vector([1], layout=x.layout)", ValueError, "do not fit"),
        ("od.vector([1], comm=3)", TypeError, "intracommunicator"),
        ("od.zeros(-1)", ValueError, "-1"),
        ("od.full_like(x, 'a')", TypeError, "real number"),
        ("x + 'a'", TypeError, "str"),
        ("x[:] = None", TypeError, "NoneType"),
        ("x *= 1j", TypeError, "complex"),
        ("x & x", TypeError, "takes masks"),
        ("-(x > 0)", TypeError, "multiply the mask"),
        ("m = x > 0; m += 1.5", TypeError, "mask cannot hold"),
        ("bool(x > 0)", ValueError, "od.any"),
        ("x[3]", IndexError, "index 3"),
        ("x[1:][-3] = 0", IndexError, "index -3"),
        ("x[1.0]", TypeError, "float"),
        ("x[x]", IndexError, "float64"),
        ("x[::0]", ValueError, "step"),
        ("x[0] = x", TypeError, "real number"),
        ("od.max(x[:0])", ValueError, "empty"),
        ("od.norm(x, 'fro')", ValueError, "'fro'"),
        ("od.sqrt(x, x, x)", TypeError, "1 operands, not 3"),
        ("od.concatenate([])", ValueError, "at least one"),
        ("od.explain(1.0)", TypeError, "float"),
    ],
)
def test_bad_input_is_named_and_changes_nothing(statement, kind, words):
    x = od.vector([1.0, 2.0, 3.0])
    with pytest.raises(od.Error, match=words) as caught:
        exec(statement, {"od": od, "np": np, "x": x})
    assert isinstance(caught.value, kind)
    assert list(x) == [1, 2, 3]
