"""The values and derivatives of models that were read from .nl files."""

import csv
import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from nl_cases import check_derivatives, hessian_of, jacobian_of, read
from support import DATA, needs_data

import opdsl as od
from opdsl.problems.formats.nl.reader import read_nl
from opdsl.problems.nonlinear import sparse_derivatives

pytestmark = pytest.mark.filterwarnings("error")

UNARY = {
    13: math.floor, 14: math.ceil, 15: abs, 16: lambda a: -a, 34: lambda a: not a, 37: math.tanh,
    38: math.tan, 39: math.sqrt, 40: math.sinh, 41: math.sin, 42: math.log10, 43: math.log,
    44: math.exp, 45: math.cosh, 46: math.cos, 47: math.atanh, 49: math.atan, 50: math.asinh,
    51: math.asin, 52: math.acosh, 53: math.acos, 77: lambda a: a * a,
}  # fmt: skip
BINARY = {
    "o0": lambda a, b: a + b, "o1": lambda a, b: a - b, "o2": lambda a, b: a * b,
    "o3": lambda a, b: a / b, "o4": math.fmod, "o5": math.pow, "o6": lambda a, b: max(a - b, 0),
    "o11 2": min, "o12 2": max, "o48": math.atan2, "o55": lambda a, b: math.trunc(a / b),
}  # fmt: skip
CONDITIONS = {
    "o20": lambda a, b: a or b, "o21": lambda a, b: a and b, "o22": lambda a, b: a < b,
    "o23": lambda a, b: a <= b, "o24": lambda a, b: a == b, "o28": lambda a, b: a >= b,
    "o29": lambda a, b: a > b, "o30": lambda a, b: a != b, "o70 2": lambda a, b: a and b,
    "o71 2": lambda a, b: a or b, "o73": lambda a, b: bool(a) == bool(b),
}  # fmt: skip
FREE = ("3",)


def check_against(function, model, points):
    for x in points:
        try:
            expected = float(function(*x))
        except ValueError:
            assert math.isnan(model.values(x)[0]) and np.isnan(model.gradient(x)).any()
        else:
            assert model.values(x)[0] == pytest.approx(expected, rel=1e-14)
            check_derivatives(model, x, np.random.default_rng(0))


@pytest.mark.parametrize("code", UNARY)
def test_functions_of_one_argument(tmp_path, code):
    model = read(tmp_path, 1, f"o{code} v0").model
    check_against(UNARY[code], model, [[-1.7], [-0.4], [0.3], [2.3]])


@pytest.mark.parametrize("operator", BINARY)
def test_functions_of_two_arguments(tmp_path, operator):
    function, points = BINARY[operator], [[1.7, 0.6], [0.3, -2.2], [-1.3, 0.4]]
    check_against(function, read(tmp_path, 2, f"{operator} v0 v1").model, points)
    for expression, partial in (
        ("v0 n3", lambda a: function(a, 3)),
        ("v0 s2", lambda a: function(a, 2)),
        ("l2 v0", lambda b: function(2, b)),
    ):
        model = read(tmp_path, 1, f"{operator} {expression}").model
        check_against(partial, model, [[0.7], [-1.3]])


def test_conditions(tmp_path):
    rows = [(f"o35 {operator} v0 v1 n1 n0", FREE) for operator in CONDITIONS]
    model = read(tmp_path, 2, "n0", rows).model
    for x in [0, 0], [0, 1], [1, 0], [2, 2], [-1, 2]:
        assert model.values(x)[1].tolist() == [bool(holds(*x)) for holds in CONDITIONS.values()]


def test_a_piecewise_linear_term_is_zero_at_zero(tmp_path):
    model = read(tmp_path, 1, "o64 3 n-2 n-1 n0.5 n2 n3 v0").model
    expected = {-3: 3.5, -0.5: -0.25, 1: 0.5, 4: 7}
    check_against(expected.get, model, [[x] for x in expected])


@pytest.mark.parametrize("expression", ["o43 v0", "o42 v0", "o3 n1 v0", "o5 v0 n-1"])
def test_a_pole_is_outside_the_domain(tmp_path, expression):
    assert math.isnan(read(tmp_path, 1, f"o44 o16 o15 {expression}").model.values([0])[0])


@pytest.mark.parametrize("around", ["o11 2 n1", "o12 2 n1", "o5 n1", "o2 n0", "o22 n1"])
def test_a_domain_error_is_never_lost(tmp_path, around):
    assert math.isnan(read(tmp_path, 1, f"{around} o43 v0").model.values([-1])[0])


@pytest.mark.parametrize(
    ("power", "slope", "curvature"), [(0, 0, 0), (1, 1, 0), (2, 0, 2), (3, 0, 0)]
)
def test_powers_at_zero(tmp_path, power, slope, curvature):
    model = read(tmp_path, 1, f"o5 v0 o0 n0 n{power}").model
    assert model.gradient([0]) == slope and model.hessian([0], 1, []) == curvature


def test_zero_times_infinity_is_not_passed_off_as_a_zero_gradient(tmp_path):
    assert read(tmp_path, 1, "o77 o39 v0").model.gradient([0]) == pytest.approx([1])
    assert np.isnan(read(tmp_path, 1, "o5 o5 v0 n3 n0.333").model.gradient([0])).all()


SIGMOID = "o3 n1 o0 n1 o44 o2 v0 v1"
NORM = "o39 o0 o77 v0 o77 v1"


@pytest.mark.parametrize(
    ("expression", "x", "gradient", "hessian"),
    [
        (f"o77 o1 {SIGMOID} n1", [1, 800], [0, 0], 0),
        (f"o77 o1 {SIGMOID} n1", [1, 709], [0, 0], 0),
        ("o37 o44 o2 v0 v1", [1, 800], [0, 0], 0),
        ("o44 o16 o44 o2 v0 v1", [1, 800], [0, 0], 0),
        ("o0 v1 o39 o2 n0 v0", [3, 1], [0, 1], 0),
        ("o2 v0 o5 n0 v1", [2, 1.5], [0, 0], 0),
        ("o0 o77 o15 v0 o77 o15 v1", [0, 0], [0, 0], 2),
        (f"o77 {NORM}", [0, 0], [0, 0], 2),
        (f"o5 {NORM} n3", [0, 0], [0, 0], 0),
        ("o77 o39 o77 o1 v0 v1", [5, 5], [0, 0], [[2, -2], [-2, 2]]),
        ("o0 v1 o2 o77 v0 o39 o16 v0", [0, 1], [0, 1], 0),
    ],
)
def test_derivatives_that_exist_are_finite(tmp_path, expression, x, gradient, hessian):
    model = read(tmp_path, 2, expression, [(expression, FREE)]).model
    H = hessian * np.eye(2) if np.isscalar(hessian) else np.array(hessian)
    assert model.gradient(x) == pytest.approx(gradient, abs=1e-9)
    assert jacobian_of(model, x).toarray()[0] == pytest.approx(gradient, abs=1e-9)
    assert hessian_of(model, x, 1, [1]).toarray() == pytest.approx(2 * H, abs=1e-6)
    assert model.hessian_product(x, 1, [0], [1, 2]) == pytest.approx(H @ [1, 2], abs=1e-6)


def test_threads_may_share_a_model_and_a_pickle_has_all_of_it(tmp_path):
    n = 3000
    terms = " ".join(f"o41 o2 v{j} v{j + 1}" for j in range(n - 1))
    program = read(tmp_path, n, f"o54 {n - 1} {terms}", [(f"o54 {n - 1} {terms}", FREE)])
    points = np.random.default_rng(0).random((60, n))

    def ask(x, model=program.model):
        parts = model.values(x)[1], model.gradient(x), model.jacobian(x), model.hessian(x, 1, [2])
        return np.concatenate(parts)

    alone = [*map(ask, points)]
    with ThreadPoolExecutor(4) as pool:
        assert np.array_equal([*pool.map(ask, points)], alone)
    copy = pickle.loads(pickle.dumps(program))
    assert np.array_equal(ask(points[0], copy.model), alone[0])
    assert copy.describe() == program.describe()


@pytest.mark.parametrize("x", [-1.0, 0.0])
def test_a_branch_not_taken_poisons_nothing(tmp_path, x):
    # v2 = y sqrt(x) is shared, and the last row uses it outright.
    guarded = "o35 o21 o29 v0 n0 o22 o43 v0 n9 o2 v2 o43 v0 o2 v0 v1"
    rows = [(guarded, FREE), ("o39 o35 o29 v0 n0 v2 n0", FREE), ("v2", FREE)]
    model = read(tmp_path, 2, guarded, rows, defined=[([], "o2 v1 o39 v0")]).model
    point, y = [x, 3.0], [1, 1, 0]
    f, h = model.values(point)
    assert (f, *h[:2]) == (3 * x, 3 * x, 0)
    assert model.gradient(point).tolist() == [3, x]
    J = jacobian_of(model, point).toarray()
    assert J[:2].tolist() == [[3, x], [0, 0]] and not np.isfinite(J[2]).all()
    assert hessian_of(model, point, 1, y).toarray().tolist() == [[0, 2], [2, 0]]
    assert model.hessian_product(point, 1, y, [1, 5]).tolist() == [10, 2]


def random_expression(random, leaves, size):
    operators = {"o0": 2, "o1": 2, "o2": 2, "o54 3": 3, "o41": 1, "o49": 1, "o16": 1, "o37": 1}
    words, open_places = [], 1
    while open_places:
        if len(words) < size and (open_places == 1 or random.random() < 0.5):
            words.append(random.choice(list(operators)))
            open_places += operators[words[-1]]
        else:
            leaf = f"v{random.integers(leaves)}"
            words.append(leaf if random.random() < 0.8 else f"n{random.normal()}")
        open_places -= 1
    return " ".join(words)


@pytest.mark.parametrize("seed", range(12))
def test_random_graphs_with_shared_nodes(tmp_path, seed):
    random, n = np.random.default_rng(seed), 6
    defined = [
        ([(int(random.integers(n)), 0.5)] * (k % 3), random_expression(random, n + k, k))
        for k in range(7)
    ]
    rows = [(random_expression(random, n + 7, 3 * k), FREE) for k in range(5)]
    model = read(tmp_path, n, random_expression(random, n + 7, 12), rows, defined=defined).model
    check_derivatives(model, random.normal(size=n), random)


def test_nesting_of_any_depth(tmp_path):
    depth = 100_000
    model = read(tmp_path, 2, "o41 " * depth + "v0", [("o0 v1 " * depth + "v0", FREE)]).model
    value, slope = 1.0, 1.0
    for _ in range(depth):
        value, slope = math.sin(value), slope * math.cos(value)
    assert model.values([1, 1])[0] == pytest.approx(value)
    assert model.gradient([1, 1]) == pytest.approx([slope, 0])
    assert model.jacobian([1, 1]).tolist() == [1, depth]
    assert model.hessian([1, 1], 1, [1]) == pytest.approx(
        model.hessian_product([1, 1], 1, [1], [1, 0])[0]
    )


def test_a_long_sum_of_small_terms_has_a_small_hessian(tmp_path):
    n = 20_000
    terms = " ".join(f"o77 o1 v{j} v{j + 1}" for j in range(n - 1))
    model = read(tmp_path, n, f"o54 {n - 1} {terms}").model
    assert len(model.hessian_pattern.indices) == 2 * n - 1 <= model.hessian_work <= 4 * n


def test_the_square_of_a_long_sum_needs_no_matrix(tmp_path, monkeypatch):
    n = 50_000
    program = read(tmp_path, n, f"o77 o54 {n} " + " ".join(f"v{j}" for j in range(n)))
    assert program.model.hessian_work == n**2 and program.as_quadratic() is None
    assert (program.model.hessian_product(np.zeros(n), 1, [], np.ones(n)) == 2 * n).all()
    monkeypatch.setattr(sparse_derivatives, "available_memory", lambda: 10**8)
    with pytest.raises(od.Error, match="more than memory holds"):
        program.model.hessian(np.zeros(n), 1, [])


def test_defined_variables_are_not_expanded(tmp_path):
    doublings = [([], f"o0 v{k} v{k}") for k in range(200)]
    model = read(tmp_path, 1, "o77 v200", [("v200", FREE)], defined=doublings).model
    assert model.jacobian([1]) == 2.0**200 and model.hessian([1], 1, [0]) == 2.0**401


def test_results_are_the_callers_own_and_follow_a_point_changed_in_place(tmp_path):
    model, x = read(tmp_path, 1, "o77 v0", [("o5 v0 n3", FREE)]).model, np.ones(1)

    def ask():
        return model.values(x)[1], model.gradient(x), model.jacobian(x), model.hessian(x, 1, [1])

    for array in ask():
        array[:] = -1
    assert np.ravel(ask()).tolist() == [1, 2, 3, 8]
    x[0] = 2
    assert np.ravel(ask()).tolist() == [8, 4, 12, 14]
    with pytest.raises(od.Error, match=r"needs \(1,\)"):
        model.values([1, 2])


def test_a_second_model_compiles_nothing(tmp_path):
    check_derivatives(read(tmp_path, 1, "o77 v0").model, [1], np.random.default_rng(0))
    before = od.counters().compilations
    other = read(tmp_path, 2, "o48 v2 v1", [("o44 v2", FREE)], defined=[([], "v0")], order=">")
    check_derivatives(other.model, [1, 2], np.random.default_rng(0))
    assert od.counters().compilations == before


@needs_data
@pytest.mark.parametrize("stride", [7, pytest.param(1, marks=pytest.mark.long)])
def test_the_public_models_have_their_listed_sizes_and_agree_with_differences(stride):
    with (DATA / "references.tsv").open() as file:
        lines = [line for line in csv.DictReader(file, delimiter="\t") if line["kind"] == "nlp"]
    assert len(lines) > 150
    for line in lines[::stride]:
        print(line["file"])
        program, random = read_nl(DATA / line["file"]), np.random.default_rng(0)
        facts, model = program.describe(), program.model
        sizes = [int(line[name]) for name in ("rows", "cols", "nonzeros")]
        assert [facts["rows"], facts["columns"], facts["nonzeros"]] == sizes
        inset = np.minimum(0.1, (model.upper - model.lower) / 4) * random.uniform(0.5, 1, sizes[1])
        x = model.x0 + random.uniform(0.01, 0.02, sizes[1])
        check_derivatives(model, np.clip(x, model.lower + inset, model.upper - inset), random)
