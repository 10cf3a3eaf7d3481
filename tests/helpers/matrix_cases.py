"""Small matrices with awkward shapes, and ways to compare ours with SciPy's."""

import numpy as np
import scipy.sparse as sp

from opdsl.kernels.products.dense import DenseBlock


def random_sparse(m, n, density, seed=0):
    rng = np.random.default_rng(seed)
    return sp.csc_array(rng.standard_normal((m, n)) * (rng.random((m, n)) < density))


def awkward():
    """Each matrix by what is special about it."""
    heavy = random_sparse(40, 9, 0.02, seed=1).toarray()
    heavy[:, 4] = np.arange(1, 41)
    heavy[:, [0, 3, 8]] = 0
    chained = np.zeros((7, 5))
    chained[:, 1:4] = np.arange(1, 22).reshape(7, 3)
    return {
        "wide": random_sparse(13, 70, 0.2),
        "tall": random_sparse(67, 6, 0.5),
        "one column over three ranks, and empty columns": sp.csc_array(heavy),
        "ranks in two zones": sp.csc_array(chained),
        "fewer entries than ranks": sp.csc_array([[0.0, 2.0]]),
        "no entries": sp.csc_array((3, 4)),
        "no rows": sp.csc_array((0, 3)),
        "no columns": sp.csc_array((3, 0)),
        "dense wide": random_sparse(9, 37, 1).toarray(order="F"),
        "dense tall": random_sparse(41, 5, 1).toarray(order="C"),
        "dense 1 x 1": np.array([[3.0]]),
        "dense no rows": np.zeros((0, 2)),
        "dense no columns": np.zeros((2, 0)),
    }


def distinct_partitions(data):
    """Dense data has even columns under the partitions that balance nonzeros."""
    return ("columns", "rows", "grid") + ("outside-in", "nonzeros", "halo") * sp.issparse(data)


def as_array(data):
    """A NumPy array from an array, a SciPy matrix, a block or a matrix of ours."""
    if isinstance(data, DenseBlock):
        return data.columns.T
    data = data.to_scipy() if hasattr(data, "to_scipy") else data
    return data.toarray() if sp.issparse(data) else data


def assert_same(ours, expected):
    np.testing.assert_array_equal(as_array(ours), as_array(expected), strict=True)


def assert_close(ours, expected, tolerance=1e-12):
    np.testing.assert_allclose(np.asarray(ours), expected, tolerance, tolerance, strict=True)
