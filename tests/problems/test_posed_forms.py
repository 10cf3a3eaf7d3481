"""A program is presolved, scaled and ordered alike on any number of ranks, for checkpoints."""

import numpy as np
import pytest
from block_cases import KINDS, nested, semidefinite
from support import run_function
from tree_cases import node_program, random_case, whole_program

import opdsl as od
from opdsl import problems
from opdsl.problems.presolve.balancing import _power_of_2
from opdsl.problems.quadratic.scenario_tree import tree_share
from opdsl.problems.standard.for_interior import StandardProgram
from opdsl.problems.standard.sources import block_share
from opdsl.problems.trees.sums_for_interior import StandardSums


def forms(count):
    yield StandardProgram(problems.capacity_expansion((3, 2), 7).share)
    yield StandardProgram(problems.asset_liability((2, 3, 2), 3).share)
    yield StandardSums(problems.asset_liability((3, 2), 3, shortfall_limit=0.1)._sums)
    for seed in range(count):
        yield StandardProgram(tree_share(whole_program(random_case(seed))))
        yield StandardProgram(node_program(random_case(seed, by_nodes=True)).share)
        rng = np.random.default_rng(seed)
        (A, _), (Q, _) = nested(rng, 12, 25, 2, KINDS[seed % 7]), semidefinite(rng, 25, 2)
        program = problems.QuadraticProgram(rng.random(25), A=A, Q=Q, row_upper=1, lower=0, upper=1)
        yield StandardProgram(block_share(program))


def described(form):
    rows, columns, equalities = form.rows, form.columns, form._equalities
    x = od.sin(od.vector(np.arange(len(form.c), dtype=float)))
    own = columns.placed(x)
    assert np.array_equal(columns.ordered(own).gather(), x.gather())
    for part in equalities.units, form.scaled.lower, form.scaled.upper:
        yield columns.ordered(columns.vector(part)).gather()
    yield columns.ordered(form.c).gather()
    for v in rows.vector(equalities.row_scales), form.b, form.A @ own:
        yield rows.ordered(v).gather()


def all_described(count):
    return [array for form in forms(count) for array in described(form)]


def check_against(path, count):
    with np.load(path) as expected:
        for k, (found, own) in enumerate(zip(all_described(count), expected.values(), strict=True)):
            np.testing.assert_allclose(found, own, 1e-11, 1e-11, err_msg=f"form {k // 7}")


@pytest.mark.parametrize(
    ("ranks", "count"),
    [(2, 2), *(pytest.param(ranks, 24, marks=pytest.mark.long) for ranks in (3, 5))],
)
def test_the_posed_form_is_that_of_one_rank(tmp_path, ranks, count):
    np.savez(path := tmp_path / "serial.npz", *all_described(count))
    run_function(check_against, str(path), count, ranks=ranks)


def test_rounding_does_not_decide_a_scale():
    for tie in 0.5, 2.0, 8.0:
        assert len(set(_power_of_2(tie * np.array([1 - 1e-14, 1, 1 + 1e-14])))) == 1
