"""Reading .nl files: every segment, every encoding, and what is refused."""

import gzip
import math
import os
import re
import threading
from pathlib import Path

import numpy as np
import pytest
from nl_cases import jacobian_of, nl_bytes, read
from support import run_function

import opdsl as od
from opdsl import problems
from opdsl.kernels.errors import FormatError, UnsupportedError
from opdsl.problems.formats.nl.reader import read_nl

pytestmark = pytest.mark.filterwarnings("error")

ORDERS = [None, "<", ">"]
INF = math.inf


def sample(order=None, **changes):
    """max e^2 + e - 3y + 2.5z with e = x + 1, and a row of each kind."""
    rows = [
        ("o2 v0 v1", ("0", -1.5, 2.0)),
        ("o54 3 v3 s-7 l70000", ("1", 4.0)),
        ("n0", ("2", 0.1)),
        ("n0", ("3",)),
        ("n0", ("4", 1e-3)),
    ]
    extra = [
        ("S", 0, 1, "priority"), ("", 2, 9),
        ("S", 5, 1, "scale"), ("", 4, 0.25),
        ("d", 1), ("", 1, -0.5),
        ("x", 2), ("", 0, 2.0), ("", 2, 1 / 3),
        ("b",), ("0", -INF, 5.0), ("2", -1.0), ("4", 7.0),
        ("k", 2), ("", 1), ("", 3),
        ("J", 0, 2), ("", 0, 0.0), ("", 1, 0.0),
        ("J", 2, 2), ("", 2, 6.0), ("", 1, -1.25),
        ("G", 0, 2), ("", 1, -3.0), ("", 2, 2.5),
    ]  # fmt: skip
    keywords = {"defined": [([(0, 1)], "n1")], "extra": extra, "sense": 1, "order": order}
    return nl_bytes(3, "o0 o5 v3 n2 v3", rows, **keywords | changes)


def read_bytes(folder, content, **options):
    (path := folder / "model.nl").write_bytes(content)
    return read_nl(path, **options)


def check_sample(program):
    model, x = program.model, np.array([2.0, 3.0, 4.0])
    assert program.shape == (5, 3) and model.maximize
    assert (model.lower.tolist(), model.upper.tolist()) == ([-INF, -1, 7], [5, INF, 7])
    assert model.row_lower.tolist() == [-1.5, -INF, 0.1, -INF, 1e-3]
    assert model.row_upper.tolist() == [2, 4, INF, INF, 1e-3]
    assert (model.x0.tolist(), model.y0.tolist()) == ([2, 0, 1 / 3], [0, -0.5, 0, 0, 0])
    f, h = model.values(x)
    assert (f, h.tolist()) == (13, [6, 69996, 20.25, 0, 0])
    assert jacobian_of(model, x).toarray()[:3].tolist() == [[3, 2, 0], [1, 0, 0], [0, -1.25, 6]]
    assert model.linear_rows.tolist() == [False, True, True, True, True]
    assert {key: np.ravel(suffix).tolist() for key, suffix in program.suffixes.items()} == {
        ("variable", "priority"): [2, 9],
        ("constraint", "scale"): [4, 0.25],
    }


@pytest.mark.parametrize("order", ORDERS)
def test_every_segment_in_text_and_both_byte_orders(tmp_path, order):
    check_sample(read_bytes(tmp_path, sample(order)))
    check_sample(read_bytes(tmp_path, gzip.compress(sample(order))))


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.replace("\n", "\r\n").encode(),
        lambda text: text.replace("\n", "\r").encode() + b"\x1a",
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.replace("\n", " \t# größe\n").encode("cp1252"),
        lambda text: ("\n" + text.replace("\nC", "\n\n# a row\n  C") + "\n\n").encode(),
        lambda text: text.replace("-inf", "-Infinity").replace("2.5", "+.25E+1").encode(),
    ],
)
def test_text_as_editors_save_it(tmp_path, saved):
    check_sample(read_bytes(tmp_path, saved(sample().decode())))


def test_names_come_from_the_files_beside_it_if_they_fit(tmp_path):
    (path := tmp_path / "a.b.nl.gz").write_bytes(gzip.compress(sample()))
    assert read_nl(path).column_names is None
    (tmp_path / "a.b.col").write_bytes(b"x\r\ny['a b']\r\nz\r\n")
    (tmp_path / "a.b.row").write_text("a\nb\nc\nd\ne\nprofit\n")
    program = read_nl(path)
    assert (program.column_names, program.row_names) == (["x", "y['a b']", "z"], list("abcde"))
    (tmp_path / "a.b.col").write_text("x\ny\n")
    assert read_nl(path).column_names is None


def test_several_objectives_or_none(tmp_path):
    second = [("O", 1, 1), ("o", 44), ("v", 0), ("G", 1, 1), ("", 0, 2.0)]
    content = nl_bytes(1, "o77 v0", extra=second, header={2: "1 0 2 0 0"})
    for objective, expected in (0, (9, False)), (1, (math.exp(3) + 6, True)), (None, (0, False)):
        model = read_bytes(tmp_path, content, objective=objective).model
        assert (model.values([3])[0], model.maximize) == pytest.approx(expected)
    with pytest.raises(od.Error, match="no objective 2"):
        read_bytes(tmp_path, content, objective=2)
    assert read(tmp_path, 1, None, [("v0", ("3",))]).model.gradient([1]) == 0


def test_no_variables(tmp_path):
    program = read(tmp_path, 0, "o44 n0", [("n2", ("1", 3.0))])
    model = program.model
    assert model.values([]) == (1, [2]) and program.as_quadratic() is None
    assert len(model.gradient([])) == len(model.jacobian([])) == len(model.hessian([], 1, [1])) == 0


def test_a_quadratic_model_becomes_a_quadratic_program(tmp_path):
    # (x + 1)^2 + xy / 4, with 2 (y + 3) <= 10.
    objective, rows = "o0 o5 v2 o0 n1 n1 o3 o2 v0 v1 n4", [("o2 o0 v1 n3 o39 n4", ("1", 10.0))]
    program = read(tmp_path, 2, objective, rows, defined=[([(0, 1)], "n1")], sense=1).as_quadratic()
    v = od.vector([1.0, 10.0])
    assert (program.c.gather().tolist(), program.constant, program.maximize) == ([2, 0], 1, True)
    assert (program.Q @ v).gather().tolist() == [4.5, 0.25]
    assert ((program.A @ v)[0], program.row_upper[0]) == (20, 4)
    assert read(tmp_path, 2, "o1 v0 v1").as_quadratic().Q is None


@pytest.mark.parametrize(
    ("objective", "row"),
    [
        ("o2 v0 o77 v0", "v0"),
        ("o15 v0", "v0"),
        ("o3 n1 v0", "v0"),
        ("o5 n2 v0", "v0"),
        ("o5 v0 n1.5", "v0"),
        ("v0", "o77 v0"),
        ("v0", "o13 v0"),
        ("v0", "o35 o22 v0 n1 n2 n3"),
        ("o0 v0 o43 n-1", "v0"),
    ],
)
def test_other_models_do_not(tmp_path, objective, row):
    assert read(tmp_path, 1, objective, [(row, ("3",))]).as_quadratic() is None


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize(
    ("changes", "named"),
    [
        ({"header": {7: "1 0 0 0 1"}}, r"line 7: .*integer variables \(2\).*--relax"),
        ({"header": {3: "1 1 1 0 0 0"}}, "line 3: complementarity"),
        ({"rows": [("v0", ("5", 1, 1))]}, "complementarity"),
        ({"header": {2: "2 0 1 0 0 1"}}, "line 2: logical constraints"),
        ({"extra": [("L", 0), ("n", 1.0)]}, "logical constraints"),
        ({"extra": [("F", 0, 1, -1, "gsl_erf")]}, "imported function 'gsl_erf'"),
        ({"extra": [("S", 0, 1, "sosno"), ("", 0, 1)]}, "special ordered sets"),
        ({"objective": "o74 2 v0 v1"}, r"o74 \(alldiff\)"),
        ({"objective": "o57 v0 n0"}, r"o57 \(round\)"),
    ],
)
def test_what_cannot_be_solved_is_refused_by_name(tmp_path, order, changes, named):
    with pytest.raises(UnsupportedError, match=named):
        read(tmp_path, **{"n": 2, "objective": "v0", "order": order} | changes)


def test_integrality_is_dropped_on_request(tmp_path):
    program = read_bytes(tmp_path, sample(header={7: "0 2 0 0 0"}), relax=True)
    check_sample(program)
    assert program.describe()["relaxed_integers"] == 2


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("g3 1 1 0", "NAME afiro", "starts with g"),
        ("3 5 1 0 0", "3 five 1", "expected the numbers of variables"),
        ("3 5 1 0 0", "3000000000000 5 1", "too small for its 3000000000000 variables"),
        ("o2\n", "o7\n", "unknown operator o7"),
        ("o2\n", "o-9\n", "unknown operator o-9"),
        ("o2\n", "o999\n", "unknown operator o999"),
        ("o2\n", "o35\n", "lacks an operand"),
        ("C0\no2\n", "C0\n", "more than one expression"),
        ("v1\n", "v4\n", "no variable 4"),
        ("v1\n", "v-1\n", "no variable -1"),
        ("v1\n", "v1.5\n", "expected a whole number"),
        ("v1\n", "q1\n", "expected a segment or an expression; found 'q1'"),
        ("n1.0\n", "v3\n", "used before its V segment"),
        ("V3 ", "V2 ", "only a defined variable"),
        ("n2.0\n", "n2,5\n", "expected a number; found 'n2,5'"),
        ("n2.0\n", "n2_5\n", "expected a number"),
        ("n2.0\n", "nnan\n", "expected a number"),
        ("n2.0\n", "n2 5\n", "expected the end of the line"),
        ("C3\n", "C2\n", "repeats an earlier one"),
        ("C3\n", "C5\n", "no constraint 5"),
        ("O0 1\n", "O0 2\n", "the sense"),
        ("d1\n", "d-1\n", "cannot be negative"),
        ("d1\n", "v0\nd1\n", "outside any C, O or V segment"),
        ("2 0.1\n", "7 0.1\n", "bound type"),
        ("2 6.0\n", "2 1e999\n", "infinite"),
        ("o2\n", "o64\n99999999999\n", "lacks slopes"),
    ],
)
def test_damage_is_named_with_its_line(tmp_path, old, new, cause):
    text = sample().decode()
    line = text.count("\n", 0, text.index(old)) + 1
    with pytest.raises(FormatError, match=rf"model\.nl, line {line}: .*{re.escape(cause)}"):
        read_bytes(tmp_path, text.replace(old, new, 1).encode())


@pytest.mark.parametrize(
    ("term", "cause"),
    [("o64 2 n1 v0 n2 v0", "a slope or a breakpoint"), ("o64 3 n1 n5 n2 n4 n3 v0", "increase")],
)
def test_a_malformed_piecewise_linear_term(tmp_path, term, cause):
    with pytest.raises(FormatError, match=cause):
        read(tmp_path, 1, term)


@pytest.mark.parametrize("order", ORDERS[:2])
def test_a_file_cut_anywhere_is_refused(tmp_path, order):
    content = sample(order)
    for length in range(2, len(content)):
        with pytest.raises(FormatError, match=r"(line|byte) \d+: .*cut short"):
            read_bytes(tmp_path, content[:length])


def test_a_model_may_come_through_a_pipe(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    threading.Thread(target=pipe.write_bytes, args=(sample("<"),), daemon=True).start()
    check_sample(problems.read(pipe))


def read_on_every_rank(folder):
    check_sample(read_nl(Path(folder, "good.nl")))
    with pytest.raises(FormatError, match="cut short"):
        read_nl(Path(folder, "bad.nl"))


def test_every_rank_gets_the_model_or_the_error(tmp_path):
    (tmp_path / "good.nl").write_bytes(sample())
    (tmp_path / "bad.nl").write_bytes(sample()[:-20])
    run_function(read_on_every_rank, str(tmp_path), ranks=2)
