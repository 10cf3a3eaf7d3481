"""`linprog` beside SciPy's own."""

import inspect

import numpy as np
import pytest
from scipy import optimize, sparse

from opdsl.frontends.scipy import linprog

RANDOM = np.random.default_rng(1)
A, C = RANDOM.normal(size=(7, 6)), RANDOM.normal(size=6)
FULL = {"A_ub": A[:5], "b_ub": np.ones(5), "A_eq": sparse.csr_matrix(A[5:]), "b_eq": [[0.1], [0.2]]}


def test_the_signature_is_scipys():
    assert [*inspect.signature(linprog).parameters] == [
        *inspect.signature(optimize.linprog).parameters
    ]


@pytest.mark.parametrize(
    ("c", "arguments"),
    [
        (C, FULL | {"bounds": (-1, 2)}),
        (C, FULL | {"bounds": [(-1, 1)] * 5 + [(None, 3)], "method": "highs", "integrality": 0}),
        (
            [-1, 4],
            {"A_ub": [[-3, 1], [1, 2]], "b_ub": [6, 4], "bounds": [(None, None), (-3, None)]},
        ),
        ([1, 2], {"A_eq": [[1, 1]], "b_eq": 1, "bounds": None}),
        ([1, -2], {"bounds": [(1, 3)]}),
        ([1, 2], {"A_ub": [[1, 1]], "b_ub": [-1]}),
        ([1, 2], {"bounds": [(1, 0), (0, 1)]}),
        ([-1, 2], {"A_ub": [[-1, 1]], "b_ub": [1]}),
        ([-1, 2], {}),
    ],
)
def test_the_result_is_scipys(c, arguments):
    ours, theirs = linprog(c, **arguments), optimize.linprog(c, **arguments)
    assert (ours.status, ours.success) == (theirs.status, theirs.success)
    for name in "x", "fun", "slack", "con":
        assert ours[name] == pytest.approx(theirs[name], abs=1e-6)
    for name in "ineqlin", "eqlin", "lower", "upper":
        for part in "residual", "marginals":
            assert ours[name][part] == pytest.approx(theirs[name][part], abs=1e-6)


def test_options_and_the_callback():
    seen = []
    with pytest.warns(optimize.OptimizeWarning, match="Unknown solver options: colour") as caught:
        found = linprog(
            C, **FULL, bounds=(-1, 2), options={"maxiter": 2, "colour": 1}, callback=seen.append
        )
    assert caught[0].filename == __file__
    assert (found.status, found.success, found.nit) == (1, False, 2)
    assert [so_far.nit for so_far in seen] == [1, 2]
    assert seen[-1].fun == pytest.approx(C @ seen[-1].x)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"integrality": [0, 1]}, "integer variables"),
        ({"A_ub": [[1, 2, 3]], "b_ub": [1]}, "A_ub has the shape"),
        ({"A_eq": [[1, 2]]}, "b_eq has 0 entries"),
        ({"A_ub": [[1, 2]], "b_ub": [None]}, "b_ub must not contain"),
        ({"A_ub": [[1, np.nan]], "b_ub": [1]}, "nan|NaN"),
        ({"bounds": [(0, 1)] * 3}, "bounds must be one pair or 2"),
        ({"method": "magic"}, "unknown"),
    ],
)
def test_bad_input_is_a_value_error(arguments, message):
    with pytest.raises(ValueError, match=message):
        linprog([1, 2], **arguments)
