import itertools
import tracemalloc

import numpy as np
import pytest
import scipy.sparse as sp
from lasso_cases import METHODS, instance, objective_and_gap, references, stationarity
from support import call_on_ranks, long, needs_data, run_function

import opdsl as od
from opdsl import problems, solvers
from opdsl.kernels.models.orthant import orthant_step
from opdsl.matrices.construction import PARTITIONS
from opdsl.problems import Lasso

each_method = pytest.mark.parametrize("method", METHODS)


def solved(problem, **options):
    result = solvers.solve(problem, **options)
    assert result.status == "optimal", result
    return result


def match_references(methods, partitions, every=1):
    for (path, nu, objective), partition in itertools.product(references()[::every], partitions):
        data = problems.read_data(path, partition=partition)
        A, b = data.A.to_scipy(), data.b.gather()
        for method in methods:
            result = solved(Lasso(data.A, data.b, nu), method=method)
            value, gap = objective_and_gap(A, b, nu, result.x.gather())
            assert gap <= 1e-6 + 1e-12, (path, method, partition)
            assert result.optimality == pytest.approx(gap, abs=1e-10)
            assert result.objective == pytest.approx(value, rel=1e-12)
            assert result.objective == pytest.approx(objective, rel=1e-6), (path, method, partition)


@needs_data
def test_every_method_matches_some_references():
    match_references(METHODS, ["auto"], every=5)


@needs_data
@pytest.mark.long
def test_every_method_matches_the_references():
    match_references(METHODS, ["auto"])


@needs_data
@pytest.mark.long
def test_every_method_and_partition_matches_the_references_on_two_ranks():
    run_function(match_references_on_every_partition, ranks=2)


def match_references_on_every_partition():
    match_references(["spg"], ["auto"])
    match_references(["working-set"], PARTITIONS[1:])
    match_references(["spg", "proximal-bb"], PARTITIONS[1:], every=2)  # the larger nu of each file


def solve_on_every_partition():
    """One column holds most of the nonzeros, so it spans ranks, and the tiny case empties some."""
    A, b = instance(m=60, n=14, sparse=True)
    A = sp.hstack([A[:, :4] * (np.arange(60) < 3)[:, None], np.arange(1.0, 61)[:, None]], "csc")
    cases = (A, b), (np.array([[1.0, 0], [0, 2]]), np.array([3.0, 1])), instance(20, 30)
    for (A, b), partition, method in itertools.product(cases, PARTITIONS, METHODS):
        if method == "working-set" or A.shape[1] < 10:
            problem = Lasso(od.matrix(A, partition=partition), b, nu_ratio=0.2)
            result = solved(problem, method=method)
            assert objective_and_gap(A, b, problem.nu, result.x.gather())[1] <= 1e-6 + 1e-12
            assert len(set(result.x.layout.comm.collect(result.iterations))) == 1


@pytest.mark.parametrize("ranks", [long(3), 4])
def test_every_partition_with_shared_columns_and_empty_ranks(ranks):
    run_function(solve_on_every_partition, ranks=ranks)


VARIANTS = {
    "weights": {"weights": np.linspace(0.5, 2, 90)},
    "free columns": {"weights": np.arange(90) % 9 * 0.25},
    "everything": {
        "weights": np.arange(90) % 9 * 0.25,
        "ridge": 3.0,
        "positive": True,
        "intercept": True,
    },
    "elastic net": {"ridge": 3.0, "intercept": True},
}


@each_method
@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("sparse", [False, True])
def test_variants_meet_their_optimality_conditions(method, variant, sparse):
    A, b = instance(sparse=sparse)
    options = VARIANTS[variant]
    problem = Lasso(A, b, 8.0, **options)
    result = solved(problem, method=method, tol=1e-11)
    x = result.x.gather()
    assert stationarity(A, b, x, 8.0, **options) < 1e-8
    assert x.min() >= 0 or not options.get("positive")
    r = A @ x + problem.intercept_at(x) - b
    penalty = 8 * np.sum(options.get("weights", 1) * abs(x)) + options.get("ridge", 0) / 2 * x @ x
    assert result.objective == pytest.approx(r @ r / 2 + penalty, rel=1e-12)


@pytest.mark.parametrize("intercept", [False, True])
def test_tall_dense_data_goes_through_the_gram_matrix(intercept):
    A, b = instance(m=600, n=40)
    x = solved(Lasso(A, b, 20.0, ridge=1.0, intercept=intercept), tol=1e-12).x.gather()
    assert stationarity(A, b, x, 20.0, ridge=1.0, intercept=intercept) < 1e-9


@pytest.mark.parametrize("reproducible", [False, True])
@pytest.mark.parametrize("kind", ["wide", "sparse", "polynomial", "steps"])
def test_nearly_dependent_columns_and_a_tiny_penalty_take_few_sweeps(kind, reproducible):
    t = np.linspace(0, 1, 120)
    A, b = {
        "wide": instance(40, 900),
        "sparse": instance(40, 900, sparse=True),
        "polynomial": (np.vander(t, 25), np.sin(9 * t)),
        "steps": (np.tril(np.ones((120, 120))), np.sin(900 * t**2)),
    }[kind]
    problem = Lasso(A, b, nu_ratio=1e-5)
    result = solved(problem, tol=1e-9, reproducible=reproducible)
    assert objective_and_gap(A, b, problem.nu, result.x.gather())[1] <= 1.01e-9
    assert result.counts["sweeps"] < 600


@pytest.mark.parametrize("rows", [5, 60])
def test_the_exact_step_on_a_face_ends_at_the_minimum_of_what_remains(rows):
    rng = np.random.default_rng(rows)
    A, x = rng.standard_normal((rows, 23)), rng.standard_normal(23)
    slope = A.T @ (A @ x - rng.standard_normal(rows)) + np.sign(x)
    is_held = np.arange(23) > 1
    step = orthant_step(A.T @ A, slope, x, is_held)
    remains = x + step != 0
    assert ((x + step) * x >= 0)[is_held].all() and 2 <= remains.sum() <= min(rows, 22)
    assert (slope + A.T @ (A @ step))[remains] == pytest.approx(0, abs=1e-8)


@each_method
def test_the_squared_error_is_not_divided_by_the_rows(method):
    for nu, expected in (0.5, [2.5, 0.5]), (1.0, [2, 0]), (3.0, [0, 0]):
        x = solved(Lasso(np.eye(2), [3, 1], nu), method=method, tol=1e-12).x
        assert x.gather() == pytest.approx(expected)


@each_method
def test_zero_targets_give_zero_from_any_start(method):
    result = solved(Lasso(instance()[0], np.zeros(40), 1.0), method=method, x0=np.ones(90))
    assert (result.objective, result.optimality, od.any(result.x)) == (0, 0, False)


@each_method
def test_no_penalty_gives_least_squares(method):
    A, b = instance(m=50, n=8)
    x = solved(Lasso(A, b, 0), method=method, tol=1e-10).x
    assert x.gather() == pytest.approx(np.linalg.lstsq(A, b)[0], abs=1e-7)


@each_method
@pytest.mark.parametrize("storage", [np.array, sp.csc_array])
def test_intercept_with_zero_constant_and_repeated_columns(method, storage):
    A = np.array([[1.0, 0, 0.1, 1], [2, 0, 0.1, 2], [3, 0, 0.1, 3]])
    problem = Lasso(storage(A), [2, 4, 6], 1.0, intercept=True)
    result = solved(problem, method=method, tol=1e-12)
    x = result.x.gather()
    assert x[1] == x[2] == 0 and x.min() >= 0
    assert (x[0] + x[3], problem.intercept_at(x)) == pytest.approx((1.5, 1))
    assert result.objective / 3 == pytest.approx(7 / 12)


def test_an_intercept_does_not_densify():
    A = sp.random_array((4000, 4000), density=0.001, format="csc", rng=np.random.default_rng(0))
    b = np.arange(4000.0) % 7
    solved(Lasso(A, b, nu_ratio=0.5, intercept=True))
    tracemalloc.start()
    solved(Lasso(A, b, nu_ratio=0.5, intercept=True))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.03 * 8 * 4000**2


@pytest.mark.parametrize("index", [np.int32, np.int64])
def test_unsorted_and_repeated_indices_add_up_and_stay_untouched(index):
    A = sp.csc_array(([2.0, 1, 3], [1, 0, 0], [0, 3]), shape=(2, 1))
    A.indices, A.indptr = A.indices.astype(index), A.indptr.astype(index)
    b = np.array([4.0, 2])
    assert solved(Lasso(A, b, 5.0)).x[0] == pytest.approx((20 - 5) / 20)
    assert (A.data.tolist(), A.indices.tolist(), b.tolist()) == ([2, 1, 3], [1, 0, 0], [4, 2])


@each_method
def test_single_precision_data_is_solved_in_double(method):
    A, b = (array.astype(np.float32) for array in instance())
    x = solved(Lasso(A, b, 8.0), method=method, tol=1e-10).x.gather()
    assert objective_and_gap(A.astype(float), b.astype(float), 8.0, x)[1] <= 1.01e-10


@each_method
@pytest.mark.parametrize("scale", [1e-60, 1e60])
def test_the_units_of_the_data_do_not_matter(method, scale):
    A, b = instance()
    plain = solved(Lasso(A, b, nu_ratio=0.1), method=method)
    scaled = solved(Lasso(A / scale, b * scale, nu_ratio=0.1), method=method)
    assert scaled.objective == pytest.approx(plain.objective * scale**2, rel=1e-5)


@each_method
def test_a_warm_start_at_the_solution_takes_no_iteration(method):
    problem = Lasso(*instance(), 8.0)
    x = solved(problem, tol=1e-10).x
    assert solved(problem, method=method, x0=x).iterations == 0


def test_a_path_starts_at_zero_and_is_solved_throughout():
    A, b = instance()
    path = Lasso(A, b, 0).path(6, lowest_ratio=0.01)
    assert [nu for nu, _ in path] == pytest.approx(abs(A.T @ b).max() * np.geomspace(1, 0.01, 6))
    assert not od.any(path[0][1].x)
    assert all(objective_and_gap(A, b, nu, r.x.gather())[1] <= 1.01e-6 for nu, r in path)


@each_method
def test_a_limit_reports_the_true_objective_and_gap(method):
    A, b = instance()
    result = solvers.solve(Lasso(A, b, 0.5), method=method, max_iter=1, tol=1e-14)
    assert (result.status, result.iterations) == ("iteration_limit", 1)
    measured = objective_and_gap(A, b, 0.5, result.x.gather())
    assert (result.objective, result.optimality) == pytest.approx(measured)


@each_method
def test_a_gap_that_rounding_keeps_open_is_not_optimal(method):
    result = solvers.solve(Lasso(*instance(m=50, n=8), 1e-25), method=method)
    assert result.status == "stalled" and result.optimality > 1e-6


def refuse_bad_input():
    A, b = instance()
    holed, endless = A.copy(), b.copy()
    holed[7, 80], endless[33] = np.nan, np.inf
    for make, message in [
        (lambda: Lasso(holed, b, 1), r"A\[7, 80\] is nan"),
        (lambda: Lasso(sp.csr_array(holed), b, 1), r"A\[7, 80\] is nan"),
        (lambda: Lasso(A, endless, 1), r"b\[33\] is inf"),
        (lambda: Lasso(A, b, -1), "nu must be .* not -1"),
        (lambda: Lasso(A, b, np.nan), "nu must be .* not nan"),
        (lambda: Lasso(A, b), "one of nu and nu_ratio"),
        (lambda: Lasso(A, b[1:], 1), "40 rows but b has 39"),
        (lambda: Lasso(A[:, :0], b, 1), "needs rows and columns"),
        (lambda: Lasso(A, b * 1e200, 1), "overflow"),
        (lambda: Lasso(A, b * 1e-200, 1), "underflow"),
        (lambda: Lasso(A, b, 1, weights=1.0 - np.arange(90) // 40), r"weights\[80\] is -1"),
        (lambda: solvers.solve(Lasso(A, b, 1), x0=np.zeros(3)), "x0 has 3 entries"),
        (lambda: solvers.solve(Lasso(A, b, 1), norm=2), "does not apply"),
    ]:
        with pytest.raises(ValueError, match=message) as raised:
            make()
        assert isinstance(raised.value, od.Error)


@pytest.mark.parametrize("ranks", [1, 2])
def test_bad_input_is_named_on_every_rank(ranks):
    call_on_ranks(refuse_bad_input, ranks=ranks)
