"""Random LASSO data, as in the scaling runs of Eckstein and Mátyásfalvi (2015).

Nonzeros are standard normal, and b is A x plus noise, for a sparse normal x. A random number is
a hash of the seed and its place, so each rank makes only its share, and A and b have the same
bits on any number of ranks and under every partition.
"""

import math
import numbers
from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import FormatError, InputError
from opdsl.kernels.fused.forms import FLOAT32, FLOAT64
from opdsl.kernels.products.dense import DenseBlock
from opdsl.kernels.products.sparse import SparseBlock, offsets_of
from opdsl.kernels.runtime.launch import Kernel
from opdsl.kernels.runtime.thread_pool import parts_for
from opdsl.language import creation, reductions
from opdsl.matrices import construction, redistribute
from opdsl.matrices.matrix import Matrix
from opdsl.matrices.partitions import plan_for
from opdsl.mpi.comm import Communicator, communicator
from opdsl.problems.dataset import Dataset
from opdsl.problems.formats.common.limits import BYTES_PER_INDEX, require_memory

_VALUES, _PLACES, _NOISE, _SUPPORT, _SOLUTION = range(5)  # independent streams of one seed
_GRAIN = 5000
_MAX_EXTENT = 2**48


def random_dense(
    m: int,
    n: int,
    *,
    seed: int = 0,
    support: int | None = None,
    noise: float = 0.1,
    dtype: Any = FLOAT64,
    comm: Any = None,
    partition: str = "auto",
    reproducible: bool = False,
) -> Dataset:
    """A dense m x n matrix and its targets. Collective.

    x has `support` nonzeros, by default a tenth of the shorter side of A. The standard deviation
    of the noise is `noise` times that of A x.
    """
    group = communicator(comm)
    m, n, seed, dtype = _checked(group, m, n, 1, seed, support, noise, dtype, partition)
    plan = plan_for("auto", group, (m, n), None)
    columns, rows = redistribute.rectangle(plan, group.rank)
    _require(group, (m, n), len(columns) * len(rows) * dtype.itemsize, len(columns) + len(rows))
    block = DenseBlock(_normals(_key(seed, _VALUES), columns, rows, dtype))
    return _dataset(Matrix(block, plan, False), seed, support, noise, partition, reproducible)


def random_sparse(
    m: int,
    n: int,
    density: float,
    *,
    seed: int = 0,
    support: int | None = None,
    noise: float = 0.1,
    dtype: Any = FLOAT64,
    comm: Any = None,
    partition: str = "auto",
    reproducible: bool = False,
) -> Dataset:
    """Like `random_dense`, but each entry is nonzero with probability `density`. Collective."""
    group = communicator(comm)
    m, n, seed, dtype = _checked(group, m, n, density, seed, support, noise, dtype, partition)
    plan = plan_for("columns", group, (m, n), None)
    columns = redistribute.rectangle(plan, group.rank)[0]
    _require(
        group, (m, n), int(density * m * len(columns)) * (dtype.itemsize + 4), len(columns) + m
    )
    counts = np.zeros(len(columns), np.int64)
    parts = parts_for(int((density * m + 1) * len(columns)) // _GRAIN)
    walk = _key(seed, _PLACES), columns.start, m, math.log1p(-density) if density < 1 else -math.inf
    if density > 0:
        _count.in_parts(parts, *walk, counts)
    block = SparseBlock.blank(m, offsets_of(counts), dtype)
    _place.in_parts(parts, *walk, _key(seed, _VALUES), block.starts, block.rows, block.values)
    return _dataset(Matrix(block, plan, False), seed, support, noise, partition, reproducible)


def _dataset(
    A: Matrix, seed: int, support: int | None, noise: float, partition: str, reproducible: bool
) -> Dataset:
    """A is in a partition that depends on its shape alone, so that b does too."""
    (m, n), rank = A.shape, A.comm.rank
    columns, rows = redistribute.rectangle(A.plan, rank)
    count = min(n, max(1, min(m, n) // 10)) if support is None else int(support)
    chosen = _distinct(_key(seed, _SUPPORT), count, n)
    values = _normals(_key(seed, _SOLUTION), range(1), range(count), FLOAT64)[0]
    x, own = np.zeros(len(columns)), (columns.start <= chosen) & (chosen < columns.stop)
    x[chosen[own] - columns.start] = values[own]
    b = A.as_reproducible() @ creation.from_local(x, layout=A.column_layout)
    spread = reductions.norm(b - reductions.sum(b) / m) / math.sqrt(m)
    errors = _normals(_key(seed, _NOISE), range(1), rows, FLOAT64)[0]
    b = b + float(noise) * spread * creation.from_local(errors, layout=b.layout)
    if partition == "auto" and isinstance(A.block, SparseBlock) and m > n:
        partition = "rows"
    A = construction.as_matrix(A, None, partition, reproducible)
    return Dataset(A, creation.vector(b, layout=A.row_layout))


def _checked(
    comm: Communicator,
    m: Any,
    n: Any,
    density: Any,
    seed: Any,
    support: Any,
    noise: Any,
    dtype: Any,
    partition: str,
) -> tuple[int, int, int, np.dtype[Any]]:
    with comm.together():
        _check_range("m", m, numbers.Integral, 1, _MAX_EXTENT)
        _check_range("n", n, numbers.Integral, 1, _MAX_EXTENT)
        _check_range("seed", seed, numbers.Integral, 0, 2**63 - 1)
        _check_range("density", density, numbers.Real, 0, 1)
        _check_range("support", 0 if support is None else support, numbers.Integral, 0, n)
        _check_range("noise", noise, numbers.Real, 0, 1e100)
        if dtype not in (FLOAT64, FLOAT32):
            raise InputError(f"dtype is float64 or float32, not {dtype!r}")
    dtype = np.dtype(dtype)
    given = {"m": m, "n": n, "density": density, "seed": seed, "support": support, "noise": noise}
    construction.agree(comm, partition=partition, dtype=dtype, **given)
    return int(m), int(n), int(seed), dtype


def _check_range(name: str, value: Any, kind: type, low: float, high: float) -> None:
    if not (isinstance(value, kind) and low <= value <= high):  # type: ignore[operator]
        what = "a whole number" if kind is numbers.Integral else "a number"
        raise InputError(f"{name} is {what} from {low} to {high}, not {value!r}")


def _require(comm: Communicator, shape: tuple[int, int], size: int, indices: int) -> None:
    with comm.together():
        try:
            require_memory(size + indices * BYTES_PER_INDEX, f"a {shape[0]} x {shape[1]} matrix")
        except FormatError as error:
            raise InputError(str(error)) from None


def _key(seed: int, stream: int) -> int:
    return int(np.random.SeedSequence([seed, stream]).generate_state(1, np.uint64)[0] >> 1)


def _distinct(key: int, count: int, n: int) -> Array:
    """One index from each of `count` equal stretches of range(n)."""
    edges = np.array([k * n // max(count, 1) for k in range(count + 1)], np.int64)
    raw = np.random.PCG64(key).random_raw(count) >> 1
    return edges[:-1] + raw.astype(np.int64) % np.diff(edges)


def _normals(key: int, columns: range, rows: range, dtype: np.dtype[Any]) -> Array:
    out = np.empty((len(columns), len(rows)), dtype)
    _fill.in_parts(parts_for(out.size // _GRAIN), key, columns.start, rows.start, out)
    return out


def _hash(key: Any, index: Any) -> Any:
    """Number `index` of the SplitMix64 sequence that starts from `key`."""
    z = np.uint64(key) + (np.uint64(index) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return z ^ (z >> np.uint64(31))


def _uniform(key: Any, index: int) -> Any:
    """Strictly between 0 and 1."""
    return (np.int64(_hash(key, index) >> np.uint64(12)) + 0.5) * 2.0**-52


def _two_normals(key: Any) -> tuple[float, float]:
    """Marsaglia's polar method."""
    attempt, u, v = 0, 1.0, 1.0
    while u * u + v * v >= 1.0:
        u, v = 2 * _uniform(key, attempt) - 1, 2 * _uniform(key, attempt + 1) - 1
        attempt += 2
    scale = math.sqrt(-2 * math.log(u * u + v * v) / (u * u + v * v))
    return u * scale, v * scale


def _next_row(key: Any, k: int, row: int, m: int, log_miss: float) -> int:
    """The row of a column's nonzero number k, or m: the gaps are geometric."""
    return min(m, row + 1 + int(min(math.log(_uniform(key, k)) / log_miss, float(m))))


@Kernel
def _fill(part: int, parts: int, key: int, left: int, top: int, out: Array) -> None:
    n, m = out.shape
    for j in range(n * part // parts, n * (part + 1) // parts):
        column, pair = _hash(key, left + j), (0.0, 0.0)
        for i in range(m):
            odd = (top + i) & 1
            if i == 0 or not odd:
                pair = _two_normals(_hash(column, (top + i) >> 1))
            out[j, i] = pair[1] if odd else pair[0]


@Kernel
def _count(
    part: int, parts: int, key: int, left: int, m: int, log_miss: float, counts: Array
) -> None:
    for j in range(len(counts) * part // parts, len(counts) * (part + 1) // parts):
        column, found = _hash(key, left + j), 0
        row = _next_row(column, 0, -1, m, log_miss)
        while row < m:
            found += 1
            row = _next_row(column, found, row, m, log_miss)
        counts[j] = found


@Kernel
def _place(
    part: int,
    parts: int,
    key: int,
    left: int,
    m: int,
    log_miss: float,
    value_key: int,
    starts: Array,
    rows: Array,
    values: Array,
) -> None:
    n = len(starts) - 1
    for j in range(n * part // parts, n * (part + 1) // parts):
        places, normals = _hash(key, left + j), _hash(value_key, left + j)
        start, row, pair = np.int64(starts[j]), -1, (0.0, 0.0)
        for k in range(np.int64(starts[j + 1]) - start):
            row = _next_row(places, k, row, m, log_miss)
            if not k & 1:
                pair = _two_normals(_hash(normals, k >> 1))
            rows[start + k], values[start + k] = row, pair[1] if k & 1 else pair[0]
