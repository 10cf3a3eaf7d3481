"""Writing a program's solution by name: as CSV, or by the suffix as TSV, JSON or .npy."""

import io
import json
import math
from typing import Any

import numpy as np

from opdsl.problems.formats.atomic import writing
from opdsl.problems.formats.source import PathLike, as_path, format_suffix
from opdsl.solvers.result import Result


def write_solution(path: PathLike, problem: Any, result: Result) -> None:
    """Write the values, reduced costs and row duals that a result has. Collective.

    Without names, columns are x0, x1, ... and rows r0, r1, ...
    """
    path, comm = as_path(path), result.x.layout.comm
    m, n = problem.shape
    columns = problem.column_names or [f"x{j}" for j in range(n)]
    rows = problem.row_names or [f"r{i}" for i in range(m)]
    quantities = {
        quantity: (names, vector.gather())
        for quantity, names, vector in (
            ("x", columns, result.x),
            ("reduced_cost", columns, result.bound_duals),
            ("row_dual", rows, result.row_duals),
        )
        if vector is not None
    }
    with comm.together():
        if comm.rank == 0:
            with writing(path) as file:
                if (suffix := format_suffix(path)) == ".npy":
                    np.save(content := io.BytesIO(), quantities["x"][1])
                    file.write(content.getbuffer())
                elif suffix == ".json":
                    file.write(_as_json(result, quantities).encode() + b"\n")
                else:
                    from opdsl.problems.formats import table

                    lines = (
                        (quantity, name, value)
                        for quantity, (names, values) in quantities.items()
                        for name, value in zip(names, values.tolist(), strict=True)
                    )
                    delimiter = "\t" if suffix == ".tsv" else ","
                    table.write(file, ["quantity", "name", "value"], lines, delimiter)


def _as_json(result: Result, quantities: dict[str, Any]) -> str:
    def finite(value: float) -> float | None:
        return value if math.isfinite(value) else None

    by_name = {
        quantity: dict(zip(names, map(finite, values.tolist()), strict=True))
        for quantity, (names, values) in quantities.items()
    }
    return json.dumps({"status": result.status, "objective": finite(result.objective), **by_name})
