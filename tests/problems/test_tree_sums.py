"""Convex constraints that are sums over the nodes of a tree."""

import math

import numpy as np
import pytest
from support import run_function

import opdsl as od
from opdsl import problems, solvers
from opdsl.problems import Node, NodeSum, TreeProgram
from opdsl.solvers.interior import method as interior

PARENT = [-1, 0, 0, 1, 1, 2, 2]


def square(x):
    return x * x


def on_nodes(sums, weights, c=(-1.0,), maximize=False, **data):
    return TreeProgram(
        PARENT, lambda k: Node(c, weights=weights, **data), sums=sums, maximize=maximize
    )


def check_the_multiplier_is_the_risk_weight(branching, method, tol, limit=0.001):
    limited = problems.asset_liability(branching, assets=4, shortfall_limit=limit)
    result = solvers.solve(limited, method=method, tol=tol)
    assert result.status == "optimal"
    assert len(result.row_duals) == limited.shape[0] == len(limited.row_names)
    assert limited.row_names[-1] == "risk"
    risk = -result.row_duals[limited.shape[0] - 1]
    assert risk > 0.1
    weighted = solvers.solve(problems.asset_liability(branching, assets=4, risk=risk))
    assert result.objective == pytest.approx(weighted.objective - risk * limit, abs=10 * tol)


def check_two_sums_and_presolve(method):
    """Each node has x, a variable that a row fixes at 2, and a free one outside the sums."""
    data = {"A": np.array([[0.0, 3, 0], [1, 0, -1]]), "row_lower": [6.0, 0], "row_upper": [6.0, 0]}
    sums = [NodeSum(square, 7 * 13.0), NodeSum(lambda x: -od.log(x), 7.0)]
    weights, lower = [[1, 1, 0], [1, 0, 0]], [0, 0, -math.inf]
    program = on_nodes(sums, weights, (0.0, 0.0, -1.0), True, lower=lower, **data)
    result = solvers.solve(program, method=method)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-7 / math.e, rel=1e-5))
    assert result.row_duals.gather()[-2:] == pytest.approx([0, 1 / math.e], abs=1e-4)

    program = on_nodes(sums, weights, (0.0, 0.0, -1.0), lower=lower, **data)
    result = solvers.solve(program, method=method)
    assert (result.status, result.objective) == ("optimal", pytest.approx(-21, rel=1e-5))
    duals = result.row_duals.gather()
    assert duals[-2:] == pytest.approx([-1 / 6, 0], abs=1e-4)
    assert duals[0] == pytest.approx(4 / 6 / 3, abs=1e-4)


def check_a_sum_that_some_ranks_have_no_part_in(method):
    """min x^2 / 2 - 4 x with x <= 3 at each node, and x^2 <= 1 at the last."""
    data = {"Q": np.eye(1), "A": np.eye(1), "row_upper": 3.0}
    program = TreeProgram(
        PARENT, lambda k: Node([-4.0], weights=[float(k == 6)], **data), sums=[NodeSum(square, 1.0)]
    )
    result = solvers.solve(program, method=method)
    assert result.x.gather() == pytest.approx([3] * 6 + [1], abs=1e-4)
    assert result.row_duals.gather() == pytest.approx([-1] * 6 + [0, -1.5], abs=1e-4)


def on_all_ranks():
    check_a_sum_that_some_ranks_have_no_part_in("interior-point")
    check_a_sum_that_some_ranks_have_no_part_in("opal")
    check_the_multiplier_is_the_risk_weight((3, 2), "interior-point", 1e-8)
    check_two_sums_and_presolve("interior-point")
    check_two_sums_and_presolve("opal")
    program = problems.asset_liability((3, 2), assets=4, shortfall_limit=0.001)
    od.print(solvers.solve(program, reproducible=True).objective.hex())


@pytest.mark.long
def test_on_one_rank_and_on_three(capfd):
    on_all_ranks()
    assert run_function(on_all_ranks, ranks=3).stdout == capfd.readouterr().out


@pytest.mark.long
@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize(
    "case", [((20, 20, 20), "interior-point", 1e-7, 0.02), ((3, 2), "opal", 1e-4)]
)
def test_asset_liability(case, ranks):
    run_function(check_the_multiplier_is_the_risk_weight, *case, ranks=ranks)


@pytest.mark.long
def test_a_limit_that_is_too_low_gets_a_certificate():
    program = problems.asset_liability((20, 20, 20), assets=4, shortfall_limit=0.003)
    result = solvers.solve(program, max_iter=75)
    assert result.status == "infeasible"
    assert result.certificate[program.shape[0] - 1] < 0


@pytest.mark.parametrize("margin", [1e-1, 1e-4, -1e-4, -1e-1])
def test_two_sums_that_conflict_only_together(margin):
    """The geometric mean is at least 2, so the mean square is at least 4."""
    sums = [NodeSum(square, 28 * (1 + margin)), NodeSum(lambda x: -od.log(x), -7 * math.log(2))]
    result = solvers.solve(on_nodes(sums, [[1.0], [1.0]], lower=0.0), max_iter=100)
    assert result.status == ("optimal" if margin > 0 else "infeasible")


def check_a_limit_that_is_barely_too_low(checkpoint):
    program = problems.asset_liability((3, 2), assets=2, shortfall_limit=0.002)
    for limit in range(5, 100, 5):
        result = solvers.solve(program, max_iter=limit, checkpoint=checkpoint)
        if result.status != "iteration_limit":
            break
    assert result.status == "infeasible" and result.certificate[program.shape[0] - 1] < 0


@pytest.mark.parametrize("ranks", [1, pytest.param(3, marks=pytest.mark.long)])
def test_a_limit_that_is_barely_too_low_is_refuted_across_checkpoints(ranks, tmp_path):
    run_function(check_a_limit_that_is_barely_too_low, str(tmp_path), ranks=ranks)


def test_the_line_search_takes_over_where_the_correctors_fail(monkeypatch):
    monkeypatch.setattr(interior, "_optimum", lambda *_: ())
    check_two_sums_and_presolve("interior-point")


def test_a_steep_sum():
    result = solvers.solve(on_nodes([NodeSum(lambda x: od.exp(9 * x), 7e4)], [1.0], lower=-50.0))
    assert result.objective == pytest.approx(-7 * math.log(1e4) / 9, rel=1e-5)


def test_infeasible_and_unbounded():
    result = solvers.solve(on_nodes([NodeSum(square, 6.0)], [1.0], lower=1.0))
    assert result.status == "infeasible"
    assert solvers.solve(on_nodes([NodeSum(square, 7.0)], [1.0])).objective == pytest.approx(
        -7, rel=1e-5
    )
    result = solvers.solve(on_nodes([NodeSum(square, 7.0)], [[1, 0]], (-1.0, -1.0), lower=0.0))
    assert result.status == "unbounded"
    assert not result.certificate.gather()[::2].any()


def test_a_linear_sum_may_have_negative_weights():
    result = solvers.solve(on_nodes([NodeSum(lambda x: x, -7.0)], [-1.0], (1.0,), lower=0.0))
    assert result.objective == pytest.approx(7, rel=1e-5)


@pytest.mark.parametrize(
    ("f", "weights", "message"),
    [
        (square, [-1.0], "the sum 'risk' is not convex: a weight is negative"),
        (lambda x: -x * x, [1.0], "the sum 'risk' is not convex: f has a negative second"),
        (lambda x: -abs(x), [1.0], "the sum 'risk' is not convex: the slope"),
        (lambda x: od.sum(x), [1.0], "must work entry by entry"),
        (lambda x: x * od.sum(x), [1.0], "must work entry by entry"),
        (square, [None], "the sum 'risk' has no terms"),
        (square, [math.nan], r"node 3: weights\[0\]\[0\] cannot be nan"),
        (square, [[1.0, 2.0]], r"weights\[0\] does not fit"),
        (square, [1.0, 2.0], "an item for each of the 1 sums"),
    ],
)
def test_bad_sums_are_refused(f, weights, message):
    with pytest.raises(od.Error, match=message):
        on_nodes([NodeSum(f, 1.0, "risk")], weights)


def test_what_cannot_hold_a_sum_says_so():
    with pytest.raises(od.Error, match="finite number"):
        NodeSum(square, math.inf)
    with pytest.raises(od.Error, match=r"list of problems\.NodeSum"):
        on_nodes([square], [1.0])
    with pytest.raises(od.Error, match="not linear or quadratic"):
        on_nodes([NodeSum(square, 1.0)], [1.0]).assembled()
