"""Writing a solution: as CSV, or by the suffix as TSV, JSON or .npy."""

import io
import json
import math
from collections.abc import Sequence
from typing import IO, Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import ShapeError
from opdsl.language.vectors import Vector
from opdsl.mpi.comm import world
from opdsl.problems.formats.common.atomic import check_suffix_of_solution, writing
from opdsl.problems.formats.common.source import PathLike, as_path, format_suffix


def write_coefficients(
    path: PathLike,
    x: Any,
    feature_names: Sequence[str] | None = None,
    *,
    intercept: float | None = None,
    index_base: int = 1,
) -> None:
    """Write each feature's coefficient. Features without names are numbered. Collective."""
    intercepts = None if intercept is None else [intercept]
    _write(path, None, [x], feature_names, intercepts, index_base)


def write_coefficient_path(
    path: PathLike,
    nus: Sequence[float],
    xs: Sequence[Any],
    feature_names: Sequence[str] | None = None,
    *,
    intercepts: Sequence[float] | None = None,
    index_base: int = 1,
) -> None:
    """Write a regularisation path: `xs[k]` is the solution for `nus[k]`. Collective."""
    if not len(nus) == len(xs) > 0 or (intercepts is not None and len(intercepts) != len(xs)):
        raise ShapeError(f"each of the {len(xs)} solutions needs one nu, and one intercept or none")
    _write(path, list(map(float, nus)), xs, feature_names, intercepts, index_base)


def _write(
    path: PathLike,
    nus: list[float] | None,
    xs: Sequence[Any],
    names: Sequence[str] | None,
    intercepts: Sequence[float] | None,
    index_base: int,
) -> None:
    path, size = as_path(path), len(xs[0])
    check_suffix_of_solution(path)
    comm = xs[0].layout.comm if isinstance(xs[0], Vector) else world()
    if any(len(x) != size for x in xs) or (names is not None and len(names) != size):
        raise ShapeError(f"each solution, and the list of names, must have {size} entries")
    values = np.empty((len(xs), size + (intercepts is not None)))
    for k, x in enumerate(xs):
        values[k, :size] = np.asarray(x)
    if intercepts is not None:
        values[:, size] = intercepts
    features = range(index_base, index_base + size) if names is None else list(map(str, names))

    with comm.together():
        if comm.rank == 0:
            with writing(path) as file:
                suffix = format_suffix(path)
                if suffix == ".npy":
                    _write_npy(file, nus, values)
                elif suffix == ".json":
                    _write_json(file, nus, values, features)
                else:
                    _write_table(file, nus, values, features, "\t" if suffix == ".tsv" else ",")


def _write_table(
    file: IO[bytes], nus: list[float] | None, values: Array, features: Sequence[Any], delimiter: str
) -> None:
    from opdsl.problems.formats.data import table

    header = ["coefficient"] if nus is None else [f"nu={nu!r}" for nu in nus]
    labelled = zip([*features, "(intercept)"], values.T.tolist(), strict=False)
    table.write(file, ["feature", *header], ([name, *row] for name, row in labelled), delimiter)


def _write_json(
    file: IO[bytes], nus: list[float] | None, values: Array, features: Sequence[Any]
) -> None:
    size = len(features)
    rows = [[v if math.isfinite(v) else None for v in row] for row in values.tolist()]
    parts: dict[str, list[Any]] = {"coefficients": [row[:size] for row in rows]}
    if values.shape[1] > size:
        parts["intercept"] = [row[size] for row in rows]
    parts = {name: part[0] for name, part in parts.items()} if nus is None else {"nu": nus, **parts}
    file.write(json.dumps({"features": list(features), **parts}).encode() + b"\n")


def _write_npy(file: IO[bytes], nus: list[float] | None, values: Array) -> None:
    array = values[0]
    if nus is not None:
        array = np.empty(len(nus), [("nu", float), ("x", float, values.shape[1:])])
        array["nu"], array["x"] = nus, values
    content = io.BytesIO()  # given a file, NumPy would write past its compressor
    np.save(content, array)
    file.write(content.getbuffer())
