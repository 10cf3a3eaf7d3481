"""The nonlinear interior point in other units, at flat points, and from warm starts."""

import dataclasses
import sys
import tempfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from nl_cases import read
from nl_units import MODELS, ball, box_volume, in_units, lifetimes, utility
from scipy import sparse
from scipy.sparse.csgraph import structural_rank

import opdsl as od
from opdsl import solvers
from opdsl.kernels.factors.matching import partners

COSTS = np.array([3.0, 5.0, 9.0])
FREE, POSITIVE = ("3",), ("2", 0.0)


def solved(program, **options):
    return solvers.solve(program, method="interior-point", **options)


def at(*x, bounds=FREE):
    return [
        ("x", len(x)),
        *(("", j, float(v)) for j, v in enumerate(x)),
        ("b",),
        *[bounds] * len(x),
    ]


@pytest.mark.parametrize("model", [box_volume, utility, lifetimes])
@pytest.mark.parametrize(
    "change",
    [
        {"cost": 1e-9},
        {"row": 1e-9},
        {"units": 1e8},
        {"units": [1e-6, 1, 1e6]},
        {"constant": 1e12},
        {"cost": 1e-8, "shift": 1e4},
    ],
    ids=str,
)
def test_units_do_not_change_the_optimum(tmp_path, model, change):
    model = model(COSTS, 4.0, 30.0)
    program, back = in_units(tmp_path, model, **change)
    result = solved(program)
    assert result.status == "optimal"
    assert back(result.x.gather()) == pytest.approx(model.x, rel=1e-3)


@pytest.mark.parametrize("examples", [10, pytest.param(400, marks=pytest.mark.long)])
def test_random_units_draw_no_false_verdict(examples):
    scales, answers = st.integers(-30, 30).map(lambda k: 2.0**k), []

    @settings(max_examples=examples, deadline=None, derandomize=True, database=None)
    @given(
        st.sampled_from(MODELS),
        st.lists(st.integers(1, 9), min_size=3, max_size=3),
        st.sampled_from([1.5, 30.0, 1000.0]),
        st.lists(scales, min_size=5, max_size=5),
        st.sampled_from([0.0, 100.0, -1e4]),
        st.sampled_from([0.0, 1e3, -1e8]),
    )
    def check(model, costs, far, scales, shift, constant):
        model, (cost, row, *units) = model(np.array(costs, float), 4.0, far), scales
        with tempfile.TemporaryDirectory() as folder:
            change = cost, row, units[: len(model.x)], shift, constant * cost
            program, back = in_units(Path(folder), model, *change)
        result = solved(program, max_iter=2000)
        assert result.status not in ("infeasible", "unbounded")
        answers.append(result.status == "optimal")
        if answers[-1]:
            assert back(result.x.gather()) == pytest.approx(model.x, rel=1e-2)

    check()
    assert np.mean(answers) >= 0.8  # tiny units far from 0 leave too few digits for `tol`


@pytest.mark.parametrize("row", ["o2 n5.67e-8 o5 v0 n4", "o2 n5.67e-8 o2 o77 v0 o77 v1"])
def test_a_flat_start_proves_no_infeasibility(tmp_path, row):
    result = solved(read(tmp_path, 2, "o0 o77 v0 o77 v1", [(row, ("4", 459.27))]))
    assert result.status == "optimal"
    assert abs(result.x[0]) == pytest.approx(300)


@pytest.mark.parametrize("bounds", [FREE, POSITIVE])
def test_an_optimum_at_the_start_and_at_zero_is_accepted(tmp_path, bounds):
    rows = [("o1 v0 o44 o77 v1", ("2", -1.0))]
    result = solved(read(tmp_path, 2, "v0", rows, extra=at(0, 0, bounds=bounds)))
    assert (result.status, result.objective) == ("optimal", pytest.approx(0, abs=1e-9))
    assert result.iterations <= 30


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_infeasible_in_any_units(tmp_path, scale):
    rows = [(f"o2 n{scale} o0 o77 v0 o77 v1", ("1", scale)), (f"o2 n{scale} v0", ("2", 2 * scale))]
    assert solved(read(tmp_path, 2, "o0 v0 v1", rows, extra=at(3, 1))).status == "infeasible"


def test_a_run_that_has_met_a_feasible_point_never_ends_infeasible(tmp_path):
    # Only a narrow bump around the start is feasible, and the bound pushes the start off it.
    bump = "o0 o44 o2 n-1e8 o77 v0 o2 n0.1 o44 o16 o77 o1 v0 n3"
    result = solved(read(tmp_path, 1, "o16 v0", [(bump, ("2", 0.5))], extra=at(0, bounds=POSITIVE)))
    assert result.status == "optimal"
    assert result.x[0] == pytest.approx(np.log(2) ** 0.5 / 1e4, rel=1e-3)


def test_a_steep_row_is_scaled_anew_on_the_way(tmp_path):
    cubes = "o5 o2 o2 v0 v1 v2 n3"
    model = 3, "o54 3 o2 n3 v0 o2 n5 v1 o2 n9 v2", [(cubes, ("2", 10.0))]
    program = read(tmp_path, *model, extra=at(45, 45, 45, bounds=POSITIVE))
    result = solved(program, max_iter=200)
    assert (result.status, result.objective) == ("optimal", pytest.approx(19.87667))
    for stop in range(1, result.iterations, 7):
        solved(program, max_iter=stop, checkpoint=tmp_path / "run")
    assert solved(program, checkpoint=tmp_path / "run").objective == result.objective


@pytest.mark.parametrize("objective", ["o16 o39 v0", "o16 o43 v0", "o2 n-1e-12 o5 v0 n1.5"])
def test_an_objective_that_falls_without_end_is_unbounded(tmp_path, objective):
    assert (
        solved(read(tmp_path, 1, objective, extra=at(2, bounds=("2", 1.0)))).status == "unbounded"
    )


def test_a_result_starts_the_duals_too(tmp_path):
    program = in_units(tmp_path, box_volume(COSTS, 4.0, 30.0))[0]
    first = solved(program)
    again = solved(program, x0=first)
    assert (again.status, again.iterations) == ("optimal", 1)
    model = box_volume(1.01 * COSTS, 4.04, 30.0)
    changed = in_units(tmp_path, model)[0]
    warm = solved(changed, x0=first)
    assert warm.x.gather() == pytest.approx(model.x)
    assert warm.iterations <= min(5, solved(changed).iterations / 2)


@pytest.mark.parametrize("sense", [0, 1])
@pytest.mark.parametrize("suffix", [None, "ipopt_zL_in", "rc"])
def test_duals_and_suffixes_in_the_file_make_a_warm_start(tmp_path, suffix, sense):
    model = 2, "o16 " * sense + "o0 o44 v0 o2 n9 v1", [("o0 o5 v0 n3 v1", ("2", 1.0))]
    cold = solved(read(tmp_path, *model, sense=sense, extra=at(5, 5, bounds=POSITIVE)))
    extra = [*at(*cold.x.gather(), bounds=POSITIVE), ("d", 1), ("", 0, cold.row_duals[0])]
    extra += [("S", 4, 1, suffix), ("", 1, cold.bound_duals[1])] if suffix else []
    warm = solved(read(tmp_path, *model, sense=sense, extra=extra))
    assert cold.iterations > 6
    assert (warm.status, warm.objective) == ("optimal", pytest.approx(cold.objective))
    assert warm.iterations <= 2


@pytest.mark.long
def test_pyomo_sends_its_duals_for_a_warm_start(tmp_path):
    pe = pytest.importorskip("pyomo.environ")
    m = pe.ConcreteModel()
    m.x = x = pe.Var(range(2), bounds=(0, None), initialize=5)
    m.cost, m.row = (
        pe.Objective(expr=pe.exp(x[0]) + 9 * x[1]),
        pe.Constraint(expr=x[0] ** 3 + x[1] >= 1),
    )
    m.dual, m.rc = (pe.Suffix(direction=pe.Suffix.IMPORT_EXPORT) for _ in range(2))
    solver = pe.SolverFactory("asl:opdsl", executable=str(Path(sys.executable).with_name("opdsl")))
    cold, warm = (solver.solve(m).solver.message for _ in range(2))
    assert "; 1 iterations" in warm and "; 1 iterations" not in cold
    assert (m.cost(), m.dual[m.row]) == pytest.approx((np.e, np.e / 3))


@pytest.mark.parametrize("factor", [-1e6, 0.0, 1e12, np.nan])
def test_a_bad_warm_start_costs_only_time(tmp_path, factor):
    model = utility(COSTS, 4.0, 30.0)
    first = solved(program := in_units(tmp_path, model)[0])
    duals = {"row_duals": factor * first.row_duals, "bound_duals": factor + first.bound_duals}
    result = solved(program, x0=dataclasses.replace(first, x=first.x - 1, **duals))
    assert result.x.gather() == pytest.approx(model.x, rel=1e-5)


def test_the_result_of_another_problem_is_refused(tmp_path):
    other = solved(in_units(tmp_path, lifetimes(COSTS, 1.0, 2.0))[0])
    with pytest.raises(od.Error, match="x0 is the result of another problem"):
        solved(in_units(tmp_path, ball(COSTS, 1.0, 2.0))[0], x0=other)


def test_rows_wait_for_a_largest_matching():
    random = np.random.default_rng(0)
    for _ in range(50):
        A = sparse.csr_array(random.random(random.integers(1, 40, 2)) < 0.15 * random.random())
        own = partners(A.indptr.astype(int), A.indices.astype(int), A.shape[1])
        rows = np.flatnonzero(own >= 0)
        assert len(set(own[rows])) == len(rows) == structural_rank(A)
        assert A.toarray()[rows, own[rows]].all()
