"""The two generated models, their demos, and the public SMPS models on one rank and three."""

import json
import runpy

import numpy as np
import pytest
from model_files import references
from support import DATA, ROOT, needs_data, run_function, run_opdsl

import opdsl as od
from opdsl import problems, solvers

INSTANCES = runpy.run_path(ROOT / "benchmarks" / "instances.py")
OBJECTIVES = {
    "asset_liability": ([(3, 3), 4], -1.366671558),
    "capacity_expansion": ([(3, 3)], 19994.83719),
}
SMALL_SMPS = 1000  # nonzeros


def check_entries():
    for name, arguments in (
        ("capacity_expansion", [(3, 1, 2), 5, 4]),
        ("capacity_expansion", [(), 1]),
        ("asset_liability", [(2, 7), 3, 1.7, 0.01, 3]),
        ("asset_liability", [(1,), 1]),
    ):
        data, tree = INSTANCES[name](*arguments)
        program = getattr(problems, name)(*arguments).assembled()
        for key, expected in data.items():
            found = getattr(program, key)
            if key in ("A", "Q"):
                assert (found.to_scipy() != expected).nnz == 0, (name, key)
            else:
                assert np.array_equal(np.full(len(expected), found), expected), (name, key)
        assert all(map(np.array_equal, tree, vars(program.tree).values()))


def check_objective(model, method, tol):
    arguments, objective = OBJECTIVES[model]
    result = solvers.solve(getattr(problems, model)(*arguments), method=method, tol=tol)
    assert result.status == "optimal", result.message
    assert result.objective == pytest.approx(objective, rel=max(tol, 1e-7))


def check_public_models(most_nonzeros):
    missed = []
    for line in references("smps"):
        if int(line["nonzeros"]) <= most_nonzeros:
            result, objective = solvers.solve(problems.read(DATA / line["file"])), line["objective"]
            if result.status != "optimal" or result.objective != pytest.approx(float(objective)):
                missed.append((line["file"], result.status, result.objective, objective))
    assert missed == []


def check_models():
    check_entries()
    for model in OBJECTIVES:
        check_objective(model, "interior-point", 1e-8)
    check_public_models(SMALL_SMPS)


def test_the_models_have_their_stated_entries_and_objectives():
    check_models()


@pytest.mark.long
def test_the_models_on_three_ranks():
    run_function(check_models, ranks=3)


@pytest.mark.long
def test_the_papers_576_scenarios_take_few_iterations():
    result = solvers.solve(problems.capacity_expansion((24, 24)))
    assert result.status == "optimal" and result.objective == pytest.approx(20650.80693, rel=1e-7)
    assert result.iterations <= 33


def test_opal_reaches_the_objective_of_the_portfolio():
    check_objective("asset_liability", "opal", 1e-4)


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("model", OBJECTIVES)
def test_opal_reaches_the_objectives(model, ranks):
    run_function(check_objective, model, "opal", 1e-4, ranks=ranks)


@needs_data
@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 3])
def test_all_public_models(ranks):
    run_function(check_public_models, 10**9, ranks=ranks, timeout=1500)


def print_reproducible_solution():
    result = solvers.solve(problems.asset_liability((3, 3), 4), reproducible=True)
    od.print(result.status, result.x.gather().tobytes().hex())


@pytest.mark.long
def test_a_reproducible_solve_has_the_same_bits_on_any_number_of_ranks():
    one, three = (run_function(print_reproducible_solution, ranks=n).stdout for n in (1, 3))
    assert one.startswith("optimal")
    assert one == three


def squared_shortfall(program, result):
    chances = INSTANCES["scenario_tree"]((3, 3))[2]
    return sum(p * program.at(result, k).x["shortfall"] ** 2 for k, p in enumerate(chances))


def test_a_limit_on_the_shortfall_has_the_weight_of_the_risk_as_its_dual():
    weighted = problems.asset_liability((3, 3), 4, risk=2.0, seed=3)
    limit = squared_shortfall(weighted, first := solvers.solve(weighted))
    limited = problems.asset_liability((3, 3), 4, seed=3, shortfall_limit=limit)
    result = solvers.solve(limited, tol=1e-8)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(first.objective - 2 * limit, rel=1e-6)
    assert squared_shortfall(limited, result) == pytest.approx(limit, rel=1e-4)
    assert (limited.row_names[-1], result.row_duals[-1]) == ("risk", pytest.approx(-2, rel=1e-2))


def test_the_portfolio_demo_shows_the_first_stage_and_writes_its_files(tmp_path):
    pytest.importorskip("matplotlib")
    files = "--output", tmp_path / "x.json", "--plot", tmp_path / "run.svg"
    done = run_opdsl("demo", "portfolio", "--branching", "3,3", "--assets", 4, *files)
    written = json.loads((tmp_path / "x.json").read_text())
    assert written["objective"] == pytest.approx(-1.366671558)
    shown = dict(line.split() for line in done.stdout.split("first stage\n")[1].splitlines())
    assert float(shown["hold[3]"]) == pytest.approx(written["x"]["hold[3]@0"])
    assert "<svg" in (tmp_path / "run.svg").read_text()


@pytest.mark.parametrize("ranks", [1, pytest.param(2, marks=pytest.mark.long)])
def test_the_capacity_demo_gives_the_first_stage_as_json(ranks):
    sizes = "--branching", "2,2", "--resources", 5, "--seed", 3
    fields = json.loads(run_opdsl("demo", "capacity", *sizes, "--json", ranks=ranks).stdout)
    result = solvers.solve(program := problems.capacity_expansion((2, 2), 5, 3))
    assert (fields["ranks"], fields["objective"]) == (ranks, pytest.approx(result.objective))
    assert fields["first_stage"] == pytest.approx(program.at(result, 0).x, abs=1e-5)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["capacity", "--branching", "3x3"], "numbers with commas between"),
        (["portfolio", "--risk", 1, "--shortfall-limit", 1], "only one of"),
    ],
)
def test_a_demo_refuses_bad_flags(arguments, cause):
    done = run_opdsl("demo", *arguments, check=False)
    assert done.returncode == 2
    assert cause in done.stderr
