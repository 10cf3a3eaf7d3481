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
from opdsl.problems.formats.common.atomic import check_suffix_of_solution, writing
from opdsl.problems.formats.common.source import PathLike, as_path, format_suffix
from opdsl.solvers.interfaces.result import Result

_WITHOUT_SOLUTION = ("infeasible", "unbounded", "numerical_error")


class _Stretch(NamedTuple):
    quantity: str
    names: Sequence[str]
    values: Array


def write_solution(path: PathLike, problem: Any, result: Result) -> None:
    """Write the values, reduced costs and row duals that a result has. Collective.

    Without names, columns are x0, x1, ... and rows r0, r1, ... The point at which a run found that
    there is no solution must not pass for one: a table calls it `last_x`, and an array has NaN.
    """
    path, x = as_path(path), result.x
    check_suffix_of_solution(path)
    suffix, is_void = format_suffix(path), result.status in _WITHOUT_SOLUTION
    stretches: Iterator[_Stretch]
    if suffix == ".npy":
        parts = (values for _, values in stream_to_root.stretches(x))
        stretches = (_Stretch("x", (), np.full_like(v, np.nan) if is_void else v) for v in parts)
    else:
        columns, rows = problem.column_names, problem.row_names
        if suffix == ".json":  # whose readers keep one member of a name
            columns, rows = columns and _distinct(columns), rows and _distinct(rows)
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
                _write_table(file, "\t" if suffix == ".tsv" else ",", result, stretches)

    stream_to_root.consume_on_first(x.layout.comm, stretches, write)


def _distinct(names: Sequence[str]) -> Sequence[str]:
    """A name that is taken gets its position, as in x#7."""
    if len(taken := set(map(str, names))) == len(names):
        return names
    found: dict[str, None] = {}
    for k, given in enumerate(map(str, names)):
        name = given
        while name in found or (name != given and name in taken):
            name += f"#{k}"
        found[name] = None
    return list(found)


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


def _write_table(
    file: IO[bytes], delimiter: str, result: Result, stretches: Iterator[_Stretch]
) -> None:
    from opdsl.problems.formats.data import table

    prefix = "last_" * (result.status in _WITHOUT_SOLUTION)
    status = [("status", str(result.status), math.nan)] * (result.status != "optimal")
    lines = (
        (prefix + quantity, name, value)
        for quantity, names, values in stretches
        for name, value in zip(names, values.tolist(), strict=True)
    )
    table.write(file, ["quantity", "name", "value"], itertools.chain(status, lines), delimiter)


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
