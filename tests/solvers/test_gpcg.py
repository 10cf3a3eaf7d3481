"""GPCG: the paper's problem, the optimality conditions, and what goes wrong."""

import json
import re
import runpy
import sys
import time

import numpy as np
import pytest
import scipy.sparse
from quadratic_cases import assert_solved, dense_case, grid_case, random_bounds
from support import DATA, ROOT, needs_data, run_function, run_opdsl

import opdsl as od
from opdsl.problems import QuadraticProgram, journal_bearing, obstacle, read_matrix
from opdsl.solvers import solve

KINDS = ["jacobi", "ilu0", "ilu2", "multigrid"]
PAPER = {"tol": 1e-4, "norm": 2}
BEARING = {0.1: (-0.180574370, 0.68), 0.9: (-20.47074377, 0.54)}  # at 100 x 100


def solved(Q, c, bounds, **options):
    result = solve(QuadraticProgram(c, Q=Q, **bounds), **options)
    assert result.method == "gpcg"
    assert_solved(Q, c, result, **bounds)
    return result


def check_bearing(eccentricity, **options):
    result = solve(journal_bearing(100, 100, eccentricity), **PAPER, **options)
    objective, free = BEARING[eccentricity]
    assert (result.status, result.method) == ("optimal", "gpcg")
    assert result.objective == pytest.approx(objective, rel=1e-6)
    assert np.mean(result.x.gather() > 0) == pytest.approx(free, abs=0.015)
    return result


@pytest.mark.parametrize("eccentricity", BEARING)
def test_the_bearing_takes_fewer_steps_with_each_better_preconditioner(eccentricity):
    results = [check_bearing(eccentricity, preconditioner=kind) for kind in KINDS]
    steps = [result.counts["cg_iterations"] for result in results]
    assert steps == sorted(set(steps), reverse=True)
    assert max(result.iterations for result in results) <= 12
    assert check_bearing(eccentricity).objective == results[-1].objective


def test_the_bearing_is_the_benchmarks_model():
    H, c = runpy.run_path(ROOT / "benchmarks" / "instances.py")["journal_bearing"](7, 4, 0.3, 2.0)
    program = journal_bearing(7, 4, 0.3, 2.0)
    assert program.Q.to_scipy().toarray() == pytest.approx(H.toarray(), rel=1e-14)
    assert program.c.gather() == pytest.approx(c, rel=1e-14)


def test_multigrid_needs_few_iterations_on_any_grid_if_it_starts_from_the_coarse_levels():
    for size in 60, 240:
        result = solve(journal_bearing(size, size, 0.1), **PAPER)
        assert result.iterations <= 3 and result.counts["cg_iterations"] <= 8
    assert solve(journal_bearing(240, 240, 0.1), coarse_start=False, **PAPER).iterations > 6


@pytest.mark.parametrize("kind", KINDS)
def test_the_membrane_touches_both_obstacles(kind):
    program = obstacle(50, 41)
    bounds = {"lower": program.lower.gather(), "upper": program.upper.gather()}
    result = solve(program, preconditioner=kind)
    assert_solved(program.Q.to_scipy(), program.c.gather(), result, **bounds)
    assert all(np.sum(result.x.gather() == bound) > 40 for bound in bounds.values())


@needs_data
@pytest.mark.parametrize("kind", ["auto", "jacobi", "ilu0", "multigrid"])
@pytest.mark.parametrize("name", ["1138bus.mtx", "bcsstk09.mtx.gz", "LFAT5.mtx"])
def test_public_matrices_with_random_bounds(name, kind):
    Q = read_matrix(DATA / "mtx" / name).to_scipy()
    c = np.random.default_rng(1).standard_normal(Q.shape[0]) * np.sqrt(Q.diagonal())
    assert solved(Q, c, random_bounds(len(c)), preconditioner=kind).iterations < 40


@pytest.mark.parametrize("kind", KINDS)
def test_a_degenerate_solution(kind):
    """A third of the variables lie on a bound with no gradient."""
    Q, c = grid_case(15, shift=0)
    place = np.arange(len(c)) % 3
    x, g = np.where(place == 0, 0.5, 0.0), np.where(place == 1, 1.0, 0.0)
    bounds = {"lower": np.zeros(len(c)), "upper": np.ones(len(c))}
    result = solved(Q, g - Q @ x, bounds, preconditioner=kind)
    assert result.x.gather() == pytest.approx(x, abs=1e-5)


def floating_membrane(side):
    """Singular: nothing holds the edges."""
    Q = grid_case(side, shift=0)[0]
    return Q - scipy.sparse.diags_array(Q.sum(axis=1))


@pytest.mark.parametrize("kind", KINDS)
def test_a_semidefinite_matrix_has_a_minimum_or_is_unbounded(kind):
    Q, wave = floating_membrane(15), np.sin(np.arange(225))
    bounds = {"lower": np.where(wave > 0.9, -1.0, -np.inf), "upper": np.full(225, np.inf)}
    bounds["upper"][0] = 1e3
    for tilt in 0, 0.1, -0.1:
        solved(Q, wave - wave.mean() + tilt, bounds, preconditioner=kind)
    result = solve(QuadraticProgram(wave - 0.1, Q=Q, lower=0), preconditioner=kind, **PAPER)
    assert result.status == "unbounded" and "singular" in result.message


def test_ill_conditioning_does_not_make_it_zigzag():
    Q, c = dense_case(40)
    U = np.linalg.eigh(Q)[1]
    assert solved((U * np.logspace(-6, 2, 40)) @ U.T, c, random_bounds(40, 10)).iterations < 15


@pytest.mark.parametrize("kind", KINDS)
def test_one_variable_and_none_that_is_free(kind):
    for c, x in (-1.0, 0.5), (-9.0, 1.0), (9.0, -1.0):
        result = solved(
            np.array([[2.0]]), np.array([c]), {"lower": [-1], "upper": [1]}, preconditioner=kind
        )
        assert result.x[0] == x


def test_a_preconditioner_of_ones_own():
    class Exact:
        def setup(self, A):
            inverse = np.linalg.inv(A.to_scipy().toarray())
            return lambda r: inverse @ r.gather()

    (Q, c), bounds = grid_case(), random_bounds(144)
    plain = solved(Q, c, bounds, preconditioner=lambda r: r).counts
    exact = solved(Q, c, bounds, preconditioner=Exact()).counts
    assert exact["cg_iterations"] == exact["faces"] < plain["cg_iterations"]
    program = QuadraticProgram(c, Q=Q, **bounds)
    result = solve(program, preconditioner=lambda r: -r.gather())
    assert result.status == "numerical_error" and "preconditioner is not pos" in result.message
    for bad, message in (lambda r: [1.0], "returned 1 entries"), (lambda r: None, "a vector"):
        with pytest.raises(od.Error, match=message):
            solve(program, preconditioner=bad)


def test_without_pyamg_the_default_is_ilu2(monkeypatch):
    monkeypatch.setitem(sys.modules, "pyamg", None)
    assert check_bearing(0.9).objective == check_bearing(0.9, preconditioner="ilu2").objective
    with pytest.raises(od.Error, match="pip install pyamg"):
        check_bearing(0.9, preconditioner="multigrid")


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: solve(obstacle(3, 3), preconditioner="ilu"), "must be 'auto', 'jacobi'"),
        (lambda: solve(obstacle(3, 3), eta2=1), "eta2 must be between 0 and 1"),
        (lambda: journal_bearing(0, 3, 0.1), "nx must be a whole number"),
        (lambda: journal_bearing(3, 3, 1), "eccentricity must be below 1"),
        (lambda: journal_bearing(3, 3, 0.1, b=0), "b must be a positive number"),
        (lambda: obstacle(10**7, 10**7), "10000000 x 10000000 grid"),
    ],
)
def test_bad_arguments_are_named(attempt, message):
    with pytest.raises(od.Error, match=re.escape(message)):
        attempt()


def test_a_run_goes_on_from_its_x_alone():
    program, options = journal_bearing(50, 50, 0.1), {"preconditioner": "ilu0", **PAPER}
    whole, first = solve(program, **options), solve(program, max_iter=2, **options)
    rest = solve(program, x0=first.x, **options)
    assert (rest.iterations + 2, rest.objective) == (whole.iterations, whole.objective)


def test_the_deadline_ends_a_run_of_conjugate_gradients():
    calls = []

    def slow(r):
        calls.append(time.sleep(0.2))
        return r

    program, options = journal_bearing(50, 50, 0.1), {"eta2": 1e-12, **PAPER}
    assert (
        solve(program, preconditioner=lambda r: r, max_iter=1, **options).counts["cg_iterations"]
        > 50
    )
    assert solve(program, preconditioner=slow, max_time=0.5, **options).status == "time_limit"
    assert len(calls) <= 3


def test_a_tolerance_below_rounding_stalls():
    result = solve(obstacle(20, 20), tol=0)
    assert result.status == "stalled" and result.optimality < 1e-13 and result.iterations < 200


def test_the_operations_account_for_the_time():
    times = dict(check_bearing(0.1, preconditioner="ilu2").times)
    total, _ = times.pop("total"), times.pop("compile")
    names = "products reductions updates extraction preconditioner_setup preconditioner"
    assert set(times) == set(names.split())
    assert min(times.values()) > 0 and sum(times.values()) <= total


def print_bits():
    bits = []
    for kind in KINDS:
        assert check_bearing(0.9, preconditioner=kind).iterations <= 12
        result = check_bearing(0.1, preconditioner=kind, reproducible=True)
        bits.append((result.iterations, hash(tuple(result.x.gather()))))
        for n in 2, 9:  # dense, and with ranks that have nothing
            result = solved(
                *dense_case(n), random_bounds(n), preconditioner=kind, reproducible=True
            )
            bits.append(hash(tuple(result.x.gather())))
    assert check_bearing(0.1).counts["cg_iterations"] <= 8
    od.print(bits)


def test_the_same_bits_on_any_number_of_ranks(capsys):
    print_bits()
    assert capsys.readouterr().out == run_function(print_bits, ranks=3).stdout


@pytest.mark.long
@pytest.mark.parametrize("ranks", [2, 5])
def test_the_same_bits_on_further_numbers_of_ranks(ranks):
    assert run_function(print_bits).stdout == run_function(print_bits, ranks=ranks).stdout


def test_the_demo_on_two_ranks(tmp_path):
    plot, output = tmp_path / "pressure.png", tmp_path / "x.npy"
    flags = "--size", 100, "--eccentricity", 0.1, "--preconditioner", "ilu2", "--json"
    done = run_opdsl("demo", "bearing", *flags, "--plot", plot, "--output", output, ranks=2)
    report = json.loads(done.stdout)
    assert report["objective"] == pytest.approx(BEARING[0.1][0], rel=1e-8)
    assert report["free_share"] == np.mean(np.load(output) > 0)
    assert "extraction" in [row["operation"] for row in report["operations"]]
    assert plot.read_bytes().startswith(b"\x89PNG")
