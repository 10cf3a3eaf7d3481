"""What release 3d12f69 promised: its names, flags, pickles, and the programs of its manual."""

import importlib
import json
import pickle
import runpy

import numpy as np
import pytest
import surface
from support import ROOT, run_function

import opdsl as od
from opdsl import problems, solvers

RELEASE = ROOT / "tests" / "data" / "release-3d12f69"
RELEASED = json.loads((RELEASE / "surface.json").read_text())
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def breaks(old, new):
    """The parameters at which a call that fitted `old` would fail, or mean something else."""
    if old is None or new is None:
        return []
    now = {name: (kind, default) for name, kind, default in new}
    kinds = {kind for kind, _ in now.values()}
    found = [n for n, _, d in new if d == "required" and n not in [name for name, *_ in old]]
    found = [name for name in found if not now[name][0].startswith("VAR")]
    for place, (name, kind, default) in enumerate(old):
        if kind.startswith("VAR"):
            fits = kind in kinds
        elif name not in now or (kind in POSITIONAL and new[place : place + 1] == []):
            fits = False
        else:
            in_place = kind not in POSITIONAL or (new[place][0] == name and now[name][0] == kind)
            fits = in_place and default in ("required", now[name][1])
        if not fits:
            found.append(name)
    return found


@pytest.mark.parametrize(
    "new",
    [lambda b, a=1: 0, lambda a: 0, lambda a, b=2: 0, lambda a, *, b=1: 0, lambda a, b=1, *, c: 0],
)
def test_a_broken_signature_is_noticed(new):
    assert breaks(surface.parameters(lambda a, b=1: 0), surface.parameters(new))


def test_names_and_signatures_are_kept():
    names = surface.names()
    assert sorted(RELEASED["names"].keys() - names.keys()) == []
    broken = {name: breaks(old, names[name]) for name, old in RELEASED["names"].items()}
    assert {name: parameters for name, parameters in broken.items() if parameters} == {}


@pytest.mark.parametrize("part", ["flags", "methods"])
def test_flags_and_options_are_kept(part):
    present = surface.flags() if part == "flags" else surface.method_options()
    for name, released in RELEASED[part].items():
        assert set(released) <= set(present[name]), name


def check_homes():
    for module, names in RELEASED["homes"].items():
        for name in names:
            assert callable(getattr(importlib.import_module(module), name))
    assert callable(solvers.pcg) and callable(od.matrix)


def test_a_pickle_finds_every_released_function_and_class():
    run_function(check_homes)


def stored(name):
    return pickle.loads((RELEASE / "pickles" / f"{name}.pickle").read_bytes())


def test_pickled_vectors():
    for name, expected in (
        ("vector", np.array([1.5, -2, 3])),
        ("mask", np.array([True, False])),
        ("single", np.float32([1, 2])),
    ):
        assert isinstance(stored(name), od.Vector)
        np.testing.assert_array_equal(stored(name).gather(), expected, strict=True)


def test_pickled_results():
    lasso, program = stored("result"), stored("program_result")
    assert lasso.status == program.status == "optimal"
    assert lasso.x.gather() == pytest.approx([11 / 9, 19 / 18], abs=1e-3)
    assert lasso.history[-1].iteration == lasso.iterations and "optimal" in repr(lasso)
    assert program.row_duals.gather() == pytest.approx([1], abs=1e-6)


def test_a_pickled_estimator():
    estimator = stored("estimator")
    assert estimator.predict([[1.0, 1.0]]) == pytest.approx(
        estimator.coef_.sum() + estimator.intercept_
    )
    before = estimator.coef_.copy()
    assert estimator.fit([[1, 0], [0, 2], [1, 1]], [1, 2, 3]).coef_ == pytest.approx(before)


def test_pickled_parts_of_problems():
    assert stored("functions")[:4] == [od.dot, od.norm, od.clip, od.matrix]
    assert stored("sqrt") is od.sqrt
    assert (od.counters() - stored("counters"))._fields == od.counters()._fields
    assert isinstance(stored("tree"), problems.ScenarioTree)
    assert isinstance(stored("node"), problems.Node)
    assert stored("dense").shape == (3, 2)
    for method, search in (("spg", "armijo"), ("cg-descent", "wolfe")):
        result = solvers.minimize(squares, np.ones(2), method=method, line_search=stored(search))
        assert result.status == "optimal"
    result = solvers.minimize(squares, np.ones(2), constraints=[stored("constraint")])
    assert result.objective == pytest.approx(0.5, abs=1e-5)


def squares(x):
    return od.dot(x, x)


@pytest.mark.parametrize("page", sorted(path.name for path in (RELEASE / "manual").glob("*.py")))
def test_the_programs_of_its_manual_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(RELEASE / "manual" / page), run_name="__main__")
