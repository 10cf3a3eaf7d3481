"""Two multistage models with random data. Each rank builds the matrices of its own nodes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from opdsl.internal import InputError
from opdsl.kernels.buffer import Array
from opdsl.mpi.comm import Communicator, communicator
from opdsl.problems.formats.common.limits import require_memory
from opdsl.problems.trees.program import TreeProgram
from opdsl.problems.trees.sums import NodeSum
from opdsl.problems.trees.uniform_nodes import AlikeProgram, Stack
from opdsl.solvers.interfaces.options import (
    FINITE_NOT_NEGATIVE,
    POSITIVE,
    Count,
    Seed,
    check_annotation,
)

# What making a program takes at its peak, and what of that every rank needs whole.
_BYTES_A_NODE, _BYTES_A_VARIABLE, _BYTES_A_NODE_ON_ALL, _BYTES_A_VARIABLE_ON_ALL = 100, 100, 150, 8


def capacity_expansion(
    branching: Sequence[int] = (3, 3), resources: int = 1500, seed: int = 0, *, comm: Any = None
) -> TreeProgram:
    """Meet a growing, random demand at the least expected cost: a linear program. Collective.

    A node of stage t has `branching[t]` equally likely children. At each, resource i is opened to
    the share `open[i]`, from 0 to 1, and adds at most that share of its size, `add[i]`. The
    `capacity` is the parent's and what was added, and must cover the demand.
    """
    import scipy.sparse

    check_annotation("resources", resources, Count)
    k, comm = int(resources), communicator(comm)
    tree = _EvenTree(branching, 2 * k + 1, seed, comm, ())
    nodes, random = len(tree.parent), np.random.default_rng(seed)
    size = random.uniform(1, 10, k)
    demand = size.sum() * (0.3 * tree.stage + random.uniform(0.1, 0.4, nodes))
    unit_cost, fixed_cost = random.uniform(1, 5, (nodes, k)), random.uniform(5, 20, (nodes, k))
    discount = tree.probability * 0.9**tree.stage

    balance = [scipy.sparse.csr_array(np.ones((1, k))), None, scipy.sparse.csr_array([[-1.0]])]
    limits = [scipy.sparse.eye_array(k), scipy.sparse.diags_array(-size), None]
    A = scipy.sparse.block_array([balance, limits], format="csr")

    def stack(held: Array) -> Stack:
        c, lower = np.zeros((2, len(held), 2 * k + 1))
        c[:, :k], c[:, k:-1], lower[:, -1] = unit_cost[held], fixed_cost[held], demand[held]
        return Stack(
            discount[held, None] * c,
            A=A,
            link=scipy.sparse.csr_array(([1.0], ([0], [2 * k])), A.shape),
            link_values=1.0,
            row_lower=np.append(0.0, np.full(k, -math.inf)),
            row_upper=0.0,
            lower=lower,
            upper=np.repeat([math.inf, 1.0, math.inf], [k, k, 1]),
            row_names=["balance", *_indexed(k, "limit")],
            column_names=[*_indexed(k, "add", "open"), "capacity"],
        )

    return AlikeProgram(tree.parent, stack, comm=comm)  # type: ignore[arg-type]


def asset_liability(
    branching: Sequence[int] = (20, 20, 20),
    assets: int = 20,
    risk: float = 2.0,
    fee: float = 0.005,
    seed: int = 0,
    shortfall_limit: float | None = None,
    *,
    comm: Any = None,
) -> TreeProgram:
    """Invest one unit in assets with random returns, and pay random liabilities. Collective.

    A node of stage t has `branching[t]` equally likely children. Each has `hold`, `buy` and `sell`
    for every asset, trades that cost the share `fee`, and the `shortfall` or `surplus` of its value
    against 1.03^t. The objective is `risk` times the expected squared shortfall, summed over the
    stages, less the expected final value. With `shortfall_limit`, that sum may not exceed the
    limit instead, and `risk` is not used.
    """
    import scipy.sparse

    check_annotation("assets", assets, Count)
    FINITE_NOT_NEGATIVE.check("risk", risk)
    FINITE_NOT_NEGATIVE.check("fee", fee)
    if fee >= 1:
        raise InputError(f"fee is a share of what is traded, and must be below 1, not {fee}")
    if shortfall_limit is not None:
        POSITIVE.check("shortfall_limit", shortfall_limit)
    k, width, comm = int(assets), 3 * int(assets) + 2, communicator(comm)
    tree = _EvenTree(branching, width, seed, comm, (risk, fee, shortfall_limit))
    nodes, random = len(tree.parent), np.random.default_rng(seed)
    drift, spread = np.linspace(0.01, 0.08, k), np.linspace(0.0, 0.25, k)
    growth = np.exp(drift - spread**2 / 2 + spread * random.standard_normal((nodes - 1, k)))
    cash = np.where(tree.stage == 0, 1.0, -random.uniform(0, 0.02, nodes))

    eye, row = scipy.sparse.eye_array(k), scipy.sparse.csr_array(np.ones((1, k)))
    blocks = [
        [eye, -eye, eye, None],
        [None, (1 + fee) * row, -(1 - fee) * row, None],
        [row, None, None, scipy.sparse.csr_array([[1.0, -1.0]])],
    ]
    A = scipy.sparse.block_array(blocks, format="csr")
    sums = [] if shortfall_limit is None else [NodeSum(_square, shortfall_limit, "risk")]

    def stack(held: Array) -> Stack:
        stage, probability = tree.stage[held], tree.probability[held]
        b, (c, weights) = np.zeros((len(held), k + 2)), np.zeros((2, len(held), width))
        b[:, k], b[:, k + 1] = cash[held], 1.03**stage
        c[:, :k] = -(probability * (stage == len(branching)))[:, None]
        weights[:, 3 * k] = probability
        return Stack(
            c,
            A=A,
            link=scipy.sparse.csr_array((np.ones(k), (np.arange(k), np.arange(k))), A.shape),
            link_values=-growth[held - 1] if nodes > 1 else 0.0,
            row_lower=b,
            row_upper=b,
            lower=0.0,
            upper=math.inf,
            row_names=[*_indexed(k, "inventory"), "cash", "target"],
            column_names=[*_indexed(k, "hold", "buy", "sell"), "shortfall", "surplus"],
            Q=2 * risk * weights if risk and not sums else None,
            weights=[weights] * len(sums),
        )

    return AlikeProgram(tree.parent, stack, sums=sums, comm=comm)  # type: ignore[arg-type]


class _EvenTree:
    """Its nodes are numbered stage by stage."""

    def __init__(
        self, branching: Any, width: int, seed: int, comm: Communicator, model: tuple[Any, ...]
    ) -> None:
        if not isinstance(branching, Sequence | np.ndarray) or getattr(branching, "ndim", 1) != 1:
            raise InputError(f"branching must list a number for each stage, not {branching!r}")
        counts, chances = [1], [1.0]
        for t, children in enumerate(branching):
            check_annotation(f"branching[{t}]", children, Count)
            counts.append(counts[-1] * int(children))
            chances.append(chances[-1] / int(children))
        check_annotation("seed", seed, Seed)
        if comm.dissent((*counts, width, seed, *model)):
            raise InputError("the ranks ask for different problems")
        nodes = sum(counts)
        shared = nodes * (_BYTES_A_NODE + _BYTES_A_VARIABLE * width)
        on_all = nodes * (_BYTES_A_NODE_ON_ALL + _BYTES_A_VARIABLE_ON_ALL * width)
        with comm.together():
            require_memory(
                shared // comm.size + on_all, f"a tree of {nodes:,} nodes of {width:,} variables"
            )
        self.stage = np.repeat(np.arange(len(counts)), counts)
        self.probability = np.repeat(chances, counts)
        children = np.repeat(np.array(branching, np.int64), counts[:-1])
        self.parent = np.append(-1, np.repeat(np.arange(len(children)), children))


def _indexed(count: int, *names: str) -> list[str]:
    return [f"{name}[{i}]" for name in names for i in range(count)]


def _square(s: Any) -> Any:
    return s * s
