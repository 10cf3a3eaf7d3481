"""Reading a multistage stochastic program from its SMPS core, time and stoch files."""

import contextlib
import platform
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any

import numpy as np

from opdsl.kernels.errors import FormatError, InputError
from opdsl.problems.formats.common.limits import memory_limit, require_memory
from opdsl.problems.formats.common.parsed_program import Entries
from opdsl.problems.formats.common.scanning import LineError
from opdsl.problems.formats.common.source import Source
from opdsl.problems.formats.mps.reader import read_mps
from opdsl.problems.formats.smps.files import find_files
from opdsl.problems.formats.smps.random_data import Kind, uses_later_stage
from opdsl.problems.formats.smps.stage import Stage
from opdsl.problems.formats.smps.stoch import read_stoch
from opdsl.problems.formats.smps.time import read_time
from opdsl.problems.formats.smps.tree import IndependentTree, ScenarioPaths
from opdsl.problems.trees.node import Node
from opdsl.problems.trees.program import TreeProgram

# What making the program takes at its peak. Every rank has a few numbers for every node.
_BYTES_PER_NODE, _BYTES_PER_INDEX, _BYTES_PER_ENTRY, _BYTES_PER_NODE_ON_ALL = 2000, 100, 60, 150
_BYTES_PER_INDEX_IN_A_SOLVE = 500  # the vectors of a method, without a factor
_COUNTED = 10**8  # up to this many numbers, `describe` looks at each


class Smps:
    """The three files, read and checked, and the size of their tree. Collective."""

    def __init__(self, source: Source, given: dict[str, Path], relax: bool) -> None:
        self._comm = comm = source.comm
        with comm.together():
            self.files = find_files(source, given)
        core, time, self._stoch = (
            source if path == source.path else Source(path, comm, source.given_encoding)
            for path in map(self.files.__getitem__, ("core", "time", "stoch"))
        )
        with comm.together(), self._in_stoch_file():
            self._core = read_mps(core, relax)
            self._periods = read_time(time, self._core)
            self._check_stages(core)
            stoch = read_stoch(self._stoch, self._core, self._periods)
            self._data = stoch.data
            self._tree = (
                ScenarioPaths(stoch.scenarios, stoch.data)
                if stoch.scenarios
                else IndependentTree(stoch.blocks, stoch.data)
            )
        self.core = self._core.model
        self.warnings = self.core.warnings + stoch.warnings
        self._entries = self._with_random_entries()

    def describe(self) -> dict[str, Any]:
        """The sizes are those of the deterministic equivalent."""
        sizes = self._sizes()
        if any(datum.kind == Kind.ENTRY for datum in self._data.data):  # it may be zero at a node
            numbers = sizes["nonzeros"] + 2 * (sizes["rows"] + sizes["columns"])
            if max(numbers, 1000 * sizes["nodes"]) <= min(_COUNTED, memory_limit() // 16):
                with self._in_stoch_file():
                    sizes["nonzeros"] = sum(stage.nonzeros() for stage in self._stages())
            else:
                sizes["nonzeros_at_most"] = sizes.pop("nonzeros")
        # Python prints no integer of more than 4300 digits.
        return {name: size if size < 10**4000 else _count(size) for name, size in sizes.items()}

    def _sizes(self) -> dict[str, int]:
        periods, counts = self._periods, self._tree.counts

        def total(stages: Any) -> int:
            sizes = np.bincount(stages, minlength=len(counts)).tolist()
            return sum(size * count for size, count in zip(sizes, counts, strict=True))

        return {
            "rows": total(periods.of_rows),
            "columns": total(periods.of_columns),
            "nonzeros": total(periods.of_rows[self._entries.rows]),
            "quadratic_nonzeros": total(periods.of_columns[self.core.Q.rows]),
            "stages": len(counts),
            "scenarios": counts[-1],
            "nodes": sum(counts),
        }

    def program(self) -> TreeProgram:
        self.require_memory(solving=False)
        counts, stages = self._tree.counts, self._stages()
        starts, stage_of = np.cumsum([0, *counts]).tolist(), np.repeat(range(len(counts)), counts)
        parents = [start + stage.parents for start, stage in zip(starts, stages[1:], strict=False)]

        def node(k: int) -> Node:
            with self._in_stoch_file():
                t = int(stage_of[k])
                return stages[t].node(k - starts[t])

        heights, widths = np.array([stage.shape for stage in stages])[stage_of].T
        with self._in_stoch_file():
            constant = stages[-1].expected_constant()
        try:
            return TreeProgram(
                np.concatenate([[-1], *parents]),
                node,
                sizes=(heights, widths),
                maximize=self.core.maximize,
                constant=constant,
                comm=self._comm,
            )
        except FormatError:
            raise
        except InputError as error:  # a sum or a product that is not finite
            raise self._stoch.error(str(error)) from None

    def _stages(self) -> list[Stage]:
        of_entries = self._periods.of_rows[self._entries.rows]
        with self._comm.together(), self._in_stoch_file():
            return [
                Stage(self._data, t, self._entries.take(of_entries == t), level)
                for t, level in enumerate(self._tree.levels())
            ]

    @contextlib.contextmanager
    def _in_stoch_file(self) -> Iterator[None]:
        try:
            yield
        except LineError as fault:
            raise self._stoch.error(fault.cause, fault.line or None) from None

    def _check_stages(self, source: Source) -> None:
        core, periods = self._core, self._periods
        rows, columns, _ = core.model.A
        for k in np.flatnonzero(periods.of_columns[columns] > periods.of_rows[rows]):
            cause = uses_later_stage(core, periods, rows[k], columns[k])
            raise source.error(cause, int(core.entry_lines[k]))
        rows, columns, _ = core.model.Q
        for k in np.flatnonzero(periods.of_columns[rows] != periods.of_columns[columns]):
            first, second = (core.model.column_names[j] for j in (rows[k], columns[k]))
            raise source.error(
                f"Q joins {first!r} and {second!r}, which are of different periods; that is not "
                "supported, so give the later period a copy of the earlier column",
                core.quadratic_line,
            )

    def _with_random_entries(self) -> Entries:
        """The core's entries, and a zero wherever only the stoch file has one."""
        kinds, rows, columns = np.array(self._data.data, np.int64).reshape(-1, 3).T
        values = self._data.core_values
        added = Entries(rows, columns, values).take((kinds == Kind.ENTRY) & (values == 0))
        return Entries(*map(np.concatenate, zip(self.core.A, added, strict=True)))

    def require_memory(self, solving: bool) -> None:
        """Ranks share out the nodes, and those on one machine its memory."""
        sizes, machines = self._sizes(), self._comm.collect(platform.node())
        shared = (
            _BYTES_PER_NODE * sizes["nodes"]
            + (_BYTES_PER_INDEX + solving * _BYTES_PER_INDEX_IN_A_SOLVE)
            * (sizes["rows"] + sizes["columns"])
            + _BYTES_PER_ENTRY * (sizes["nonzeros"] + sizes["quadratic_nonzeros"])
        )
        each = shared // len(machines) + _BYTES_PER_NODE_ON_ALL * sizes["nodes"]
        scenarios, rows, columns = (_count(sizes[key]) for key in ("scenarios", "rows", "columns"))
        with self._comm.together():
            require_memory(
                each * machines.count(platform.node()),
                f"{self._stoch.path}: its tree of {scenarios} scenarios, with {rows} rows and "
                f"{columns} columns in all,",
            )


def _count(number: int) -> str:
    return f"{number:,}" if number < 10**15 else f"{Decimal(number):.3g}"
