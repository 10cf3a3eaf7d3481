"""Seeded programs on uneven trees, as dense arrays, and their optimality as NumPy measures it."""

from types import SimpleNamespace

import numpy as np
import scipy.sparse

import opdsl as od
from opdsl import problems
from opdsl.matrices.construction import PARTITIONS

SHAPES = "uneven", "chain", "deep", "star", "uneven", "two leaves", "deep", "single"


def random_parents(shape, random):
    count = {"single": 1, "two leaves": 5}.get(shape, random.integers(3, 16))
    parent = [
        {
            "uneven": random.integers(k),
            "deep": random.integers(max(0, k - 3), k),
            "star": 0,
            "two leaves": min(k - 1, 2),
        }.get(shape, k - 1)
        for k in range(1, count)
    ]
    label, shuffled = random.permutation(count), np.full(count, -1)
    shuffled[label[1:]] = label[parent]
    return shuffled


def ancestors(parent, node):
    """From the node itself up to the root."""
    return [] if node < 0 else [node, *ancestors(parent, parent[node])]


def random_case(seed, by_nodes=False):
    """Feasible and bounded, with nodes that have no rows or no columns, and links that skip stages.

    Unless `by_nodes`, rows and columns are shuffled and Q joins nodes to their ancestors.
    """
    random = np.random.default_rng(seed)
    parent = random_parents(SHAPES[seed % len(SHAPES)], random)
    nodes = np.arange(len(parent))
    order = np.sort if by_nodes else random.permutation
    row_nodes = order(np.append(np.repeat(nodes, random.integers(0, 4, len(nodes))), 0))
    column_nodes = order(np.append(np.repeat(nodes, random.integers(0, 6, len(nodes))), 0))
    reaches = np.array([np.isin(nodes, ancestors(parent, k)) for k in nodes])
    m, n = len(row_nodes), len(column_nodes)

    def entries(allowed):
        return random.normal(size=allowed.shape) * allowed * (random.random(allowed.shape) < 0.6)

    A = entries(reaches[row_nodes][:, column_nodes])
    joins = np.eye(len(nodes)) if by_nodes else reaches
    factor = entries(joins[column_nodes][:, column_nodes])
    x = random.uniform(-1, 1, n)
    below, above = np.array([[0, 0], [np.inf, 0.3], [0.2, np.inf], [0.1, 0.1]]).T
    kind = random.integers(4, size=m)
    sense = -1 if seed % 5 == 3 else 1
    data = {
        "c": random.normal(size=n),
        "Q": sense * factor.T @ factor if seed % 3 else None,
        "A": A,
        "row_lower": A @ x - below[kind],
        "row_upper": A @ x + above[kind],
        "lower": x - random.uniform(0, 2, n),
        "upper": x + random.uniform(0, 2, n),
        "constant": 1.5,
        "maximize": sense < 0,
    }
    tree = {"parent": parent, "row_nodes": row_nodes, "column_nodes": column_nodes}
    return SimpleNamespace(**data, **tree, data=data, tree=tree, seed=seed, sense=sense)


def whole_program(case):
    """Its A is dense or sparse, and lies on the ranks in each of the ways that a matrix can."""
    kind = np.asarray if case.seed % 7 == 2 else scipy.sparse.csr_array
    A = od.matrix(kind(case.A), partition=PARTITIONS[case.seed % len(PARTITIONS)])
    data = case.data | {"A": A, "Q": None if case.Q is None else kind(case.Q)}
    return problems.QuadraticProgram(**data, tree=problems.ScenarioTree(**case.tree))


def node_of(case, k):
    rows, columns = case.row_nodes == k, case.column_nodes == k
    A, *links = (case.A[rows][:, case.column_nodes == v] for v in ancestors(case.parent, k))
    return problems.Node(
        case.c[columns],
        A=A,
        links=[scipy.sparse.coo_array(link) if link.any() else None for link in links],
        Q=None if case.Q is None else case.Q[columns][:, columns],
        row_lower=case.row_lower[rows],
        row_upper=case.row_upper[rows],
        lower=case.lower[columns],
        upper=case.upper[columns],
    )


def node_program(case):
    options = {"maximize": case.maximize, "constant": case.constant}
    return problems.TreeProgram(case.parent, lambda k: node_of(case, k), **options)


def assert_optimal(case, result, tol=1e-6):
    assert result.status == "optimal", (case.seed, result.message)
    x, y, z = (v.gather() for v in (result.x, result.row_duals, result.bound_duals))
    g = case.c if case.Q is None else case.c + case.Q @ x
    size = 1 + abs(g).max() + abs(y).max()
    assert np.isclose(result.objective, (case.c + g) @ x / 2 + case.constant), case.seed
    assert abs(g - case.A.T @ y - z).max() <= tol * size, case.seed
    for values, lower, upper, duals in (
        (x, case.lower, case.upper, case.sense * z),
        (case.A @ x, case.row_lower, case.row_upper, case.sense * y),
    ):
        assert min((values - lower).min(), (upper - values).min()) >= -tol, case.seed
        room = np.where(duals > 0, values - lower, upper - values).clip(max=1)
        assert abs(duals * room).max() <= tol * (size + abs(result.objective)), case.seed
