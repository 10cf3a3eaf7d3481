"""Writing a program's solution by name: as CSV, or by the suffix as TSV, JSON or .npy."""

import itertools
import json
import math
from collections.abc import Iterator, Sequence
from operator import attrgetter
from typing import IO, Any, NamedTuple

import numpy as np

from opdsl import Vector
from opdsl.files import stream_to_root
from opdsl.kernels.buffer import Array
from opdsl.problems.formats.common.atomic import writing
from opdsl.problems.formats.common.source import PathLike, as_path, format_suffix
from opdsl.solvers.interfaces.result import Result


class _Stretch(NamedTuple):
    quantity: str
    names: Sequence[str]
    values: Array


def write_solution(path: PathLike, problem: Any, result: Result) -> None:
    """Write the values, reduced costs and row duals that a result has. Collective.

    Without names, columns are x0, x1, ... and rows r0, r1, ...
    """
    path, x = as_path(path), result.x
    suffix = format_suffix(path)
    stretches: Iterator[_Stretch]
    if suffix == ".npy":
        stretches = (_Stretch("x", (), values) for _, values in stream_to_root.stretches(x))
    else:
        columns, rows = problem.column_names, problem.row_names
        stretches = itertools.chain(
            _stretches("x", x, columns, "x"),
            _stretches("reduced_cost", result.bound_duals, columns, "x"),
            _stretches("row_dual", result.row_duals, rows, "r"),
        )

    def write(stretches: Iterator[_Stretch]) -> None:
        with writing(path) as file:
            if suffix == ".npy":
                _write_array(file, x, stretches)
            elif suffix == ".json":
                _write_json(file, result, stretches)
            else:
                _write_table(file, "\t" if suffix == ".tsv" else ",", stretches)

    stream_to_root.consume_on_first(x.layout.comm, stretches, write)


def _stretches(
    quantity: str, vector: Vector | None, names: Sequence[str] | None, letter: str
) -> Iterator[_Stretch]:
    if vector is None:
        return
    for start, values in stream_to_root.stretches(vector) if len(vector) else [(0, np.empty(0))]:
        stop = start + len(values)
        own = names[start:stop] if names else [f"{letter}{k}" for k in range(start, stop)]
        yield _Stretch(quantity, own, values)


def _write_array(file: IO[bytes], x: Vector, stretches: Iterator[_Stretch]) -> None:
    header = {"descr": x.dtype.str, "fortran_order": False, "shape": (len(x),)}
    np.lib.format.write_array_header_1_0(file, header)
    for stretch in stretches:
        file.write(stretch.values.tobytes())


def _write_table(file: IO[bytes], delimiter: str, stretches: Iterator[_Stretch]) -> None:
    from opdsl.problems.formats.data import table

    lines = (
        (quantity, name, value)
        for quantity, names, values in stretches
        for name, value in zip(names, values.tolist(), strict=True)
    )
    table.write(file, ["quantity", "name", "value"], lines, delimiter)


def _write_json(file: IO[bytes], result: Result, stretches: Iterator[_Stretch]) -> None:
    def members(names: Sequence[str], values: list[float]) -> str:
        finite = (value if math.isfinite(value) else None for value in values)
        return json.dumps(dict(zip(names, finite, strict=True)))[1:-1]

    objective = members(["objective"], [result.objective])
    file.write(f'{{"status": {json.dumps(result.status)}, {objective}'.encode())
    for quantity, own in itertools.groupby(stretches, attrgetter("quantity")):
        file.write(f', "{quantity}": {{'.encode())
        for k, (_, names, values) in enumerate(own):
            file.write((", " * (k > 0) + members(names, values.tolist())).encode())
        file.write(b"}")
    file.write(b"}\n")
