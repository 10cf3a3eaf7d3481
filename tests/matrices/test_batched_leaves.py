"""Leaves that are eliminated side by side."""

import numpy as np
import pytest
import scipy.sparse

import opdsl as od
from opdsl import structured as st


@pytest.mark.parametrize("place", [0, 500, 1000])
def test_one_concave_leaf_among_many_is_found(place):
    """The leaves have no border, and the last is alone in its group."""
    A = st.BlockDiagonal([st.Dense(np.ones((1, 4)))] * 1001)
    curvatures = np.ones(4004)
    curvatures[4 * place] = -9
    factors = st.Factorisation(A, scipy.sparse.diags_array(curvatures))
    assert len(factors._system._levels) == 1
    with pytest.raises(od.Error, match="not positive semidefinite"):
        factors.factorise(1.0, 1.0)
    factors.factorise(10.0, 1.0)
    x, y = (v.gather() for v in factors.solve(1.0, 0.0))
    np.testing.assert_allclose(np.repeat(y, 4) - (curvatures + 10) * x, 1)
