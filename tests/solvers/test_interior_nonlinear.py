"""The interior-point method on .nl models, and what `auto` makes of them."""

import csv
import math

import numpy as np
import pytest
from nl_cases import read
from support import DATA, needs_data, run_function

import opdsl as od
from opdsl import problems, solvers
from opdsl.solvers.fallback import in_turn

CIRCLE = "o0 o5 v0 n2 o5 v1 n2"
SUM = "o0 v0 v1"
ROUNDED = 2, "o0 o44 v0 o41 v1", [(CIRCLE, ("1", 0.7))]  # no float solves it exactly


def start(*x):
    return [("x", len(x)), *(("", j, float(v)) for j, v in enumerate(x))]


def solved(folder, *model, method="interior-point", **more):
    options = {name: more.pop(name) for name in ("tol", "max_iter", "x0") if name in more}
    return solvers.solve(read(folder, *model, **more), method=method, **options)


@pytest.mark.parametrize("sense", [0, 1])
def test_duals_are_the_change_of_the_optimum(tmp_path, sense):
    # x + y over x^2 + y^2 <= r is -+sqrt(2 r); the fixed z adds z^3.
    bounds = [("b",), ("3",), ("3",), ("4", 2.0)]
    result = solved(
        tmp_path, 3, f"o0 {SUM} o5 v2 n3", [(CIRCLE, ("1", 2.0))], extra=bounds, sense=sense
    )
    sign = 2 * sense - 1
    assert result.status == "optimal"
    assert result.x.gather() == pytest.approx([sign, sign, 2])
    assert result.objective == pytest.approx(8 + 2 * sign)
    assert result.row_duals.gather() == pytest.approx([sign / 2])
    assert result.bound_duals.gather() == pytest.approx([0, 0, 12])


def test_functions_are_evaluated_only_inside_the_bounds(tmp_path):
    extra = [*start(-5, 7), ("b",), ("2", 0.0), ("0", 1.0, 2.0)]
    program = read(tmp_path, 2, "o0 o2 v0 o43 v0 o0 v1 o5 o1 v1 n1 n1.5", extra=extra)
    seen, evaluate = [], program.model.graph.evaluate
    program.model.graph.evaluate = lambda x: (seen.append(x.copy()), evaluate(x))
    result = solvers.solve(program, method="interior-point")
    assert result.objective == pytest.approx(1 - 1 / math.e, abs=1e-6)
    assert (np.min(seen, 0) >= [0, 1]).all()
    assert np.max(seen, 0)[1] <= 2


def test_a_domain_error_shortens_the_step(tmp_path):
    result = solved(tmp_path, 1, "o1 v0 o43 v0", extra=start(30))  # Newton's step ends at -840
    assert (result.status, result.objective) == ("optimal", pytest.approx(1))


def test_a_start_without_a_slope_is_left(tmp_path):
    result = solved(tmp_path, 2, f"o0 o39 {CIRCLE} o5 o1 v0 n3 n2")
    assert (result.status, result.objective) == ("optimal", pytest.approx(2.75))


@pytest.mark.parametrize("model", [(1, "o43 o1 v0 n1"), (1, "v0", [("o43 o1 v0 n1", ("2", 0.0))])])
def test_a_start_without_a_value_is_an_error(tmp_path, model):
    assert solved(tmp_path, *model).status == "numerical_error"


@pytest.mark.parametrize(
    ("model", "extra", "lowest"),
    [
        ((1, "o46 v0"), [], -1),
        ((2, "o0 o5 v0 n2 o1 o5 v1 n4 o5 v1 n2"), start(1, 0), -0.25),
        ((2, SUM, [(CIRCLE, ("4", 2.0))]), start(1, 1), -2),
        ((2, "o2 v0 v1"), [("b",), ("0", -1.0, 1.0), ("0", -1.0, 1.0)], -1),
        ((2, CIRCLE, [("o2 v0 v1", ("4", 1.0))]), [], 2),
    ],
    ids=["maximum", "saddle", "maximum on a circle", "bilinear", "maximum of the violation"],
)
def test_stationary_points_that_are_no_minima_are_left(tmp_path, model, extra, lowest):
    result = solved(tmp_path, *model, extra=extra)
    assert (result.status, result.objective) == ("optimal", pytest.approx(lowest, abs=1e-6))


def test_rows_may_repeat_be_constant_or_be_free(tmp_path):
    rows = [(CIRCLE, ("4", 2.0))] * 2 + [("n1", ("4", 1.0)), ("n1", ("1", 1.0)), (SUM, ("3",))]
    result = solved(tmp_path, 2, SUM, rows, extra=start(0.3, -2))
    assert (result.status, result.objective) == ("optimal", pytest.approx(-2))


def test_the_restoration_phase_passes_what_defeats_a_line_search(tmp_path):
    # Wächter and Biegler's example: x^2 - y = 1, x - z = 0.5, y, z >= 0.
    rows = [("o1 o5 v0 n2 v1", ("4", 1.0)), ("o1 v0 v2", ("4", 0.5))]
    extra = [*start(-2, 3, 1), ("b",), ("3",), ("2", 0.0), ("2", 0.0)]
    result = solved(tmp_path, 3, "v0", rows, extra=extra)
    assert (result.status, result.objective) == ("optimal", pytest.approx(1))


def test_rows_hold_absolutely_whatever_their_units(tmp_path):
    result = solved(
        tmp_path, 2, f"o2 n1e7 {SUM}", [(f"o2 n1e6 {CIRCLE}", ("4", 2e6))], extra=start(9, -20)
    )
    assert result.status == "optimal"
    assert abs(1e6 * (result.x @ result.x) - 2e6) <= 1e-6


@pytest.mark.parametrize("method", ["interior-point", "auto"])
def test_infeasible_and_unbounded(tmp_path, method):
    apart = [(CIRCLE, ("1", 1.0)), ("v0", ("2", 2.0))]
    result = solved(tmp_path, 2, SUM, apart, extra=start(3, 1), method=method)
    assert result.status == "infeasible"
    assert "locally" in result.message
    result = solved(tmp_path, 2, "o2 n-1e-3 v0", [("o44 v1", ("1", 2.0))], method=method)
    assert result.status == "unbounded"
    assert result.objective < -1e20
    assert result.infeasibility <= 1e-6


@pytest.mark.parametrize(("level", "status"), [(2.0, "optimal"), (3.0, "infeasible")])
def test_all_variables_fixed(tmp_path, level, status):
    extra = [("b",), ("4", 1.0), ("4", 1.0)]
    assert solved(tmp_path, 2, SUM, [(CIRCLE, ("4", level))], extra=extra).status == status


def test_an_unreachable_tolerance_stalls(tmp_path):
    result = solved(tmp_path, *ROUNDED, tol=1e-25)
    assert result.status == "stalled"
    assert result.optimality < 1e-10
    assert result.iterations < 600


def test_a_bad_start_is_refused(tmp_path):
    with pytest.raises(od.Error, match="x0 has 3 entries"):
        solved(tmp_path, 1, "o46 v0", x0=[1.0, 2.0, 3.0])


def test_convex_quadratic_models_get_certificates_and_their_tolerance(tmp_path):
    result = solved(tmp_path, 2, CIRCLE, [(SUM, ("2", 2.0))], method="auto")
    assert (result.method, result.objective) == ("interior-point", pytest.approx(2, abs=1e-7))
    assert "1e-08" in result.message
    result = solved(tmp_path, 2, CIRCLE, [(SUM, ("2", 2.0)), (SUM, ("1", 1.0))], method="auto")
    assert result.status == "infeasible"
    assert result.certificate is not None


def test_auto_falls_back_within_the_same_limits(tmp_path):
    program = read(tmp_path, *ROUNDED)

    def fails_at_first(method, max_iter, **options):
        if method == "interior-point":
            return solvers.solve(program, method=method, tol=1e-25)
        return solvers.solve(program, method=method, max_iter=max_iter)

    first, names = fails_at_first("interior-point", None), ["interior-point", "opal"]
    result = in_turn(fails_at_first, names, None, None, None, {})
    assert (result.status, result.method) == ("optimal", "opal")
    assert "interior-point ended stalled" in result.message
    assert [r.iteration for r in result.history] == [*range(result.iterations + 1)]
    result = in_turn(fails_at_first, names, first.iterations + 1, None, None, {})
    assert (result.status, result.iterations) == ("iteration_limit", first.iterations + 1)
    assert solvers.solve(program, inner="spg").method == "opal"
    assert solvers.solve(program, max_iter=2).iterations == 2


@pytest.mark.parametrize("kind", ["square", "log of a sum", "variance"])
def test_long_sums_change_the_size_of_the_factor_and_not_the_steps(tmp_path, monkeypatch, kind):
    n = 120

    def total(term):
        return f"o54 {n} " + " ".join(term.format(j=j, c=j % 7 / 7) for j in range(n))

    outer = {
        "square": f"o77 o1 {total('v{j}')} n1",
        "log of a sum": f"o2 v1 o43 {total('o44 v{j}')}",
        "variance": total(f"o77 o1 v{{j}} v{n}"),
    }[kind]
    model = (
        n,
        f"o0 {total('o77 o1 v{j} n{c}')} {outer}",
        [(f"o77 {total('o41 v{j}')}", ("1", 90.0))],
    )
    more = {
        "defined": [([(j, 1 / n) for j in range(n)], "n0")],
        "extra": [*start(*[0.01] * n), ("b",), ("4", 0.5), *[("0", -5.0, 5.0)] * (n - 1)],
    }
    dense = solved(tmp_path, *model, **more)
    monkeypatch.setattr("opdsl.problems.nonlinear.model._LONG", 50)
    program = read(tmp_path, *model, **more)
    assert len(program.model.lifted.pattern.indices) <= 3 * n
    lifted = solvers.solve(program)
    assert (lifted.status, lifted.iterations) == ("optimal", dense.iterations)
    assert lifted.x.gather() == pytest.approx(dense.x.gather(), abs=1e-8)


def solves_file(path):
    result = solvers.solve(problems.read(path))
    od.print(result.status, result.iterations, result.x.gather().tolist())


@pytest.mark.long
def test_three_ranks_give_the_same_bits(tmp_path):
    result = solved(tmp_path, 2, SUM, [(CIRCLE, ("4", 2.0))], extra=start(1, 1))
    printed = run_function(solves_file, str(tmp_path / "model.nl"), ranks=3).stdout
    assert printed == f"optimal {result.iterations} {result.x.gather().tolist()}\n"


def is_right(reference, method):
    program = problems.read(DATA / reference["file"])
    result, model = solvers.solve(program, method=method), program.model
    if result.status != "optimal":
        assert result.status == reference["status"] or result.status == "stalled", reference["file"]
        return result.status == reference["status"]
    f, h = model.values(result.x.gather())
    assert abs(h - h.clip(model.row_lower, model.row_upper)).max(initial=0) <= 1e-6
    others = reference["reference"].partition("also end at")[2].split(";")[0].split()
    listed = [float(v) for v in (reference["objective"], *others)]
    return (
        any(abs(f - v) <= 1e-5 * (1 + abs(v)) for v in listed) or (f > listed[0]) == model.maximize
    )


def references():
    with (DATA / "references.tsv").open() as lines:
        rows = csv.DictReader(lines, delimiter="\t")
        return {row["file"][3:].split(".")[0]: row for row in rows if row["kind"] == "nlp"}


@needs_data
@pytest.mark.parametrize("name", ["hs071", "hs107", "hs099", "catenary", "lakes", "swopf", "hs045"])
def test_public_models(name):
    assert is_right(references()[name], "interior-point")


@needs_data
@pytest.mark.long
def test_auto_gets_the_public_models():
    wrong = {name for name, row in references().items() if not is_right(row, "auto")}
    assert wrong <= {"fletchbv"}  # it ends at one of very many other local optima


@needs_data
@pytest.mark.parametrize(
    ("name", "status", "most"),
    [
        ("opf_118_ieee", "optimal", 30),
        pytest.param("opf_300_ieee_load1.5", "infeasible", 100, marks=pytest.mark.long),
        pytest.param("opf_1354_pegase_compact", "optimal", 70, marks=pytest.mark.long),
        pytest.param("opf_1951_rte__api", "optimal", 90, marks=pytest.mark.long),
    ],
)
def test_power_flows_take_few_iterations(name, status, most):
    program = problems.read(DATA / "large" / f"{name}.nl.gz")
    result = solvers.solve(program)
    assert (result.status, result.method) == (status, "interior-point")
    assert result.iterations <= most
    if status == "optimal":
        assert solvers.solve(program, x0=result).iterations <= 3
