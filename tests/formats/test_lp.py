import gzip

import pytest
from files import as_people_save, refusal, saved
from model_files import INF, LP, changed, contents

from opdsl import problems, solvers
from opdsl.problems.formats import FormatWarning

MEANING = {
    "c": [3, 2, -1],
    "Q": [[-2, 0.5, 0], [0.5, -4, 0], [0, 0, 0]],
    "constant": 7,
    "maximize": True,
    "A": [[1, 0, -1], [-1, 2.5, 0], [1, 1, 0]],
    "row_lower": [-INF, 0, -2],
    "row_upper": [5, 0, 6],
    "lower": [0, -INF, -3],
    "upper": [4, INF, INF],
    "row_names": ["own", "r1", "cap"],
    "column_names": ["x", "y(1,2)", "z"],
}
SAVED = {
    **{way: text for way, text in as_people_save(LP).items() if way != "comments"},
    "gzip": gzip.compress(LP.encode()),
    "no blanks": LP.replace(" + ", "+")
    .replace(" - ", "-")
    .replace(" <= ", "<=")
    .replace("3 x", "3x"),
    "a term a line": LP.replace(" + ", "\n+").replace(" - ", "\n-").replace("z <= 5", "z\n<= +5"),
    "short keywords": LP.replace("Maximize\n", "MAX ").replace("Subject To\n", "s.t. "),
    "other relations": LP.replace("<= 5", "=< 5").replace("x <= 4", "4 > x").replace("= 0", "== 0"),
    "comments": LP.replace("5\n", "5 \\ café\n\\* two\nlines *\\\n"),
    "empty sections": LP.replace("End", "Generals\nbin\nsemi\nSOS\nend"),
    "lazy rows": LP.replace(" cap", "Lazy Constraints 2\n cap"),
    "repeats": LP.replace("own: x", "own: 3 x - 2 * x + 0 z"),
    "a constant on the left": LP.replace("z <= 5", "z + 1 <= 6"),
    "squares": LP.replace("x^2", "x ^ 2")
    .replace("+ [ -", "- [ +")
    .replace("+ x *", "- x *")
    .replace("- 4 y", "+ 4 y"),
    "infinities": LP.replace("y(1,2) free", "-Infinity <= y(1,2) <= +inf\n z <= 1e30"),
    "typographic": LP.replace("- z", "\u2212 z").replace("<= 5", "\u2264 5"),
}


@pytest.mark.parametrize("way", SAVED)
def test_every_spelling_has_one_meaning(tmp_path, way):
    for name in "a.lp", "a.txt":
        assert contents(problems.read(saved(tmp_path, name, SAVED[way]))) == MEANING


@pytest.mark.parametrize(
    "name", ["free", "end", "gen", "bin", "st", "min", "bounds", "e1", "f[a-b]"]
)
def test_a_variable_may_be_called_like_a_keyword(tmp_path, name):
    text = LP.replace("x", name).replace(f"Ma{name}", "Max").replace("own: ", "")
    expected = {"column_names": [name, "y(1,2)", "z"], "row_names": ["r0", "r1", "cap"]}
    assert contents(problems.read(saved(tmp_path, "a.lp", text))) == MEANING | expected


def test_the_names_that_gurobi_and_highs_pass_on(tmp_path):
    body = "min\n 2 a-b + 3 1st\nst\n r: 1 a-b + 1 1st >= 1\nbounds\n 1st <= 4\nend\n"
    gurobi = "\\ LP format - for model browsing. Use MPS format.\n" + body
    assert problems.read(saved(tmp_path, "a.lp", gurobi)).column_names == ["a-b", "1st"]
    refusal(
        saved(tmp_path, "a.lp", changed(gurobi, "1 1st", "57")), "no number", reader=problems.read
    )
    highs = "\\ File written by HiGHS .lp file handler\n" + body.replace("a-b", ".a")
    assert problems.read(saved(tmp_path, "a.lp", highs)).column_names == [".a", "1st"]


def test_what_pyomo_writes(tmp_path):
    pyo = pytest.importorskip("pyomo.environ")
    model = pyo.ConcreteModel()
    x = model.x = pyo.Var(["a b", "c"], bounds=(None, 3))
    model.cost = pyo.Objective(expr=(x["a b"] - 5) ** 2 + (x["a b"] - x["c"]) ** 2 + 1)
    model.row = pyo.Constraint(expr=(1, x["a b"] + x["c"], 5))
    model.write(str(tmp_path / "a.lp"), io_options={"symbolic_solver_labels": True})
    assert solvers.solve(problems.read(tmp_path / "a.lp")).objective == pytest.approx(6)


def test_integers_are_refused_unless_relaxed(tmp_path):
    path = saved(tmp_path, "a.lp", changed(LP, "End", "General x\nBinaries\n z\nEnd"))
    refusal(path, "line 12", "'x' is an integer", "--relax", reader=problems.read)
    relaxed = MEANING | {"lower": [0, -INF, 0], "upper": [4, INF, 1]}
    assert contents(problems.read(path, relax=True)) == relaxed


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("End\n", "", 11, "cut short"),
        ("Maximize", "max:", 2, "lp_solve"),
        ("Maximize", "Maximize multi-objectives", 2, "several objectives"),
        ("+ 2 y", "2 y", 3, "a term with its sign"),
        ("x^2", "x^3", 3, "a term like"),
        ("3 x", "3e999 x", 3, "too large"),
        ("/ 2", "/ 0", 3, "divided by zero"),
        ("z <= 5", "z <= 5 + x", 5, "one number"),
        ("z <= 5", "z <= 1,5", 5, "one number"),
        ("z <= 5", "z <= x", 5, "and a number"),
        ("z <= 5", "z >= inf", 5, "no value of this row"),
        ("z <= 5", "z + [ x * z ] <= 5", 5, "quadratic constraints"),
        ("z <= 5", "z = 1 -> x <= 1", 5, "indicator"),
        ("<= 6", ">= 6", 7, "both be <= or >="),
        ("x <= 4", "x <= -4", 9, "the lower bound is 0"),
        ("x <= 4", "2 x <= 4", 9, "a bound like"),
        ("End", "Semi-Continuous\n x\nEnd", 13, "semi-continuous"),
        ("End", "SOS\n s: S1 :: x:1 z:2\nEnd", 13, "special ordered sets"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, old, new, line, cause):
    path = saved(tmp_path, "a.lp", changed(LP, old, new))
    refusal(path, f"line {line}:", cause, reader=problems.read)


def test_what_readers_disagree_on_gives_a_warning(tmp_path):
    with pytest.warns(FormatWarning, match="line 3: .*not halved"):
        whole = problems.read(saved(tmp_path, "a.lp", changed(LP, " / 2", "")))
    assert contents(whole)["Q"][0] == [-4, 1, 0]
    with pytest.warns(FormatWarning, match="line 13: what follows End"):
        problems.read(saved(tmp_path, "a.lp", LP + "x <= 1\n"))
