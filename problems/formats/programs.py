"""Reading a linear, quadratic, nonlinear or stochastic program in any format, and writing MPS."""

import re
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

import opdsl as od
from opdsl.kernels.errors import InputError, OperandError
from opdsl.mpi.comm import Communicator, communicator
from opdsl.problems.formats.common.atomic import check_writable, writing
from opdsl.problems.formats.common.parsed_program import Entries, ParsedProgram
from opdsl.problems.formats.common.source import PathLike, Source, as_path, format_suffix
from opdsl.problems.formats.detection import refuse_other_kinds
from opdsl.problems.formats.lp.reader import read_lp
from opdsl.problems.formats.lp.sections import looks_like_lp
from opdsl.problems.formats.mps.reader import read_mps
from opdsl.problems.formats.smps import files as smps_files
from opdsl.problems.quadratic.problem import QuadraticProgram

if TYPE_CHECKING:
    from opdsl.problems.formats.smps.reader import Smps

WRITTEN = ("mps", "fixed-mps")

_SUFFIXES = {".mps": "mps", ".qps": "mps", ".lp": "lp", ".nl": "nl"}
_NL = re.compile(rb"(\xef\xbb\xbf)?[gb]\d[-+.\de \t]*(#.*)?\r?\n\s*\d+[ \t]+\d+[ \t]+\d")
_MPS = re.compile(r"(?:\s++|\*.*+)*+(?=NAME|ROWS|OBJ)(?s:.*?)(?m:^[ \t]*+ROWS[ \t]*+$)", re.I)


class FormatWarning(UserWarning):
    """A file was read in one of the ways that it allows, which other programs may not share."""


def read(
    path: PathLike,
    *,
    relax: bool = False,
    time: PathLike | None = None,
    stoch: PathLike | None = None,
    encoding: str | None = None,
    comm: Any = None,
) -> Any:
    """The program in an MPS, QPS, LP, .nl or SMPS file, perhaps compressed. Collective.

    `relax` takes integer variables as continuous. An SMPS model is named by its core file; `time`
    and `stoch` name the other two, where they cannot be told among the files beside it.
    """
    file = ProgramFile(Source(path, communicator(comm), encoding), relax, time, stoch)
    for warning in file.warnings:
        warnings.warn(warning, FormatWarning, stacklevel=2)
    return file.program()


def write(path: PathLike, problem: Any, *, fixed: bool = False) -> list[str]:
    """Write a linear or quadratic program as MPS; one on a tree is written whole. Collective.

    Every value reads back exactly, unless `fixed` asks for the strict columns of the fixed layout.
    The result tells, in sentences, what the file could not hold.
    """
    problem = problem.assembled() if hasattr(problem, "assembled") else problem
    if not isinstance(problem, QuadraticProgram):
        raise OperandError(f"MPS holds a linear or quadratic program, not {problem!r}")
    return _write_model(path, _model_of(problem), fixed, problem.c.layout.comm)


def program_format(source: Source) -> str | None:
    """ "mps", "lp", "smps" or "nl", by the content and then the suffix; None for anything else."""
    suffix = source.suffix
    if _NL.match(source.first_bytes):
        return "nl"
    if smps_files.role_of(source.path) or suffix == smps_files.LIST_SUFFIX:
        return "smps"
    is_text = source.encoding != "utf-8" or b"\0" not in source.first_bytes
    if is_text and looks_like_lp(source.head):
        return "lp"
    found = "mps" if is_text and _MPS.match(source.head) else _SUFFIXES.get(suffix)
    return "smps" if found == "mps" and smps_files.is_core_by_its_neighbours(source.path) else found


def written_format(path: PathLike, given: str | None) -> str:
    if given in WRITTEN or (given is None and _SUFFIXES.get(format_suffix(as_path(path))) == "mps"):
        return given or "mps"
    raise InputError(
        f"cannot write {path}: a program is written as MPS; end the name in .mps or .qps, "
        f"or give --to {' or --to '.join(WRITTEN)}"
    )


class ProgramFile:
    """A file that has been read and checked. All that it does is collective."""

    def __init__(
        self,
        source: Source,
        relax: bool = False,
        time: PathLike | None = None,
        stoch: PathLike | None = None,
    ) -> None:
        self._source, self.warnings, self.notes = source, list[str](), list[str]()
        self._model: ParsedProgram | None = None
        self._smps: Smps | None = None
        with source.comm.together():
            named = {"time": time, "stoch": stoch}
            given = {role: as_path(path) for role, path in named.items() if path is not None}
            self.format = _checked_format(source, bool(given))
        self.format, self.paths = source.comm.broadcast(self.format), [source.path]
        self.program: Callable[[], Any]
        if self.format == "smps":
            from opdsl.problems.formats.smps import reader as smps

            self._smps = files = smps.Smps(source, given, relax)
            self.program, self.warnings = files.program, files.warnings
            self.notes = files.core.notes
            self.paths += files.files.values()
        elif self.format == "nl":
            from opdsl.problems.formats.nl.reader import read_nl

            nonlinear = read_nl(source, relax=relax)
            self.program = lambda: nonlinear
            self.paths += [source.path.with_suffix(suffix) for suffix in (".row", ".col")]
        else:
            with source.comm.together():
                is_lp = self.format == "lp"
                model = read_lp(source, relax) if is_lp else read_mps(source, relax).model
            self._model, self.notes = model, model.notes
            self.program, self.warnings = lambda: _as_program(model, source.comm), model.warnings

    def require_memory_to_solve(self) -> None:
        """A small SMPS model may have a tree that can be built, slowly, but not solved."""
        if self._smps:
            self._smps.require_memory(solving=True)

    def describe(self) -> dict[str, Any]:
        """Facts, as plain values. A tree is counted, not expanded."""
        facts: dict[str, Any] = {"file": str(self._source.path), "format": self.format}
        if (model := self._smps.core if self._smps else self._model) is None:
            return facts | dict(self.program().describe())
        facts |= {"name": model.name, "sense": "maximize" if model.maximize else "minimize"}
        if self._smps:
            facts |= self._smps.describe()
            facts |= {f"{role}_file": str(path) for role, path in self._smps.files.items()}
        else:
            facts |= model.describe()
        return facts | {"integer_columns": model.integers}

    def convert(self, path: PathLike, format: str) -> list[str]:
        """Write it as MPS, and tell what was lost."""
        if self.format == "nl":
            raise InputError(f"{self._source.path} is an .nl model, which cannot be converted")
        model = self._model or _model_of(self.program().assembled())
        core = self._smps.core if self._smps else model
        model.name, model.objective_name = core.name, core.objective_name
        notes = _write_model(path, model, format == "fixed-mps", self._source.comm)
        if core.integers:
            notes.append(f"integer columns were written as continuous ({core.integers})")
        return notes


def _checked_format(source: Source, has_companions: bool) -> str:
    if source.suffix != smps_files.LIST_SUFFIX:
        refuse_other_kinds(source)
    if (found := program_format(source)) is None:
        raise source.error(
            "it is not a program in MPS, QPS, LP, SMPS or .nl; a data set is for `opdsl lasso` "
            "or problems.read_data"
        )
    if has_companions and found in ("lp", "nl"):
        raise source.error(f"it is an .{found} model, which takes no time or stoch file")
    return "smps" if has_companions else found


def _as_program(model: ParsedProgram, comm: Communicator) -> QuadraticProgram:
    m, n = model.shape
    return QuadraticProgram(
        od.vector(model.c, comm=comm),
        Q=model.Q.to_scipy((n, n)) if len(model.Q.values) else None,
        A=model.A.to_scipy((m, n)) if m else None,
        row_lower=model.row_lower if m else None,
        row_upper=model.row_upper if m else None,
        lower=model.lower,
        upper=model.upper,
        constant=model.constant,
        maximize=model.maximize,
        row_names=model.row_names,
        column_names=model.column_names,
    )


def _model_of(program: Any) -> ParsedProgram:
    m, n = program.shape

    def whole(limit: Any, size: int) -> Any:
        return np.broadcast_to(np.asarray(limit, np.float64), size)

    return ParsedProgram(
        c=program.c.gather(),
        A=Entries.of(None if program.A is None else program.A.to_scipy()),
        Q=Entries.of(None if program.Q is None else program.Q.to_scipy()),
        row_lower=whole(program.row_lower, m),
        row_upper=whole(program.row_upper, m),
        lower=whole(program.lower, n),
        upper=whole(program.upper, n),
        row_names=list(map(str, program.row_names or (f"r{i}" for i in range(m)))),
        column_names=list(map(str, program.column_names or (f"x{j}" for j in range(n)))),
        constant=program.constant,
        maximize=program.maximize,
    )


def _write_model(
    path: PathLike, model: ParsedProgram, fixed: bool, comm: Communicator
) -> list[str]:
    from opdsl.problems.formats.mps.writer import write_mps

    check_writable(path, comm=comm)
    notes: list[str] = []
    with comm.together():
        if comm.rank == 0:
            with writing(as_path(path)) as file:
                notes = write_mps(file, model, fixed)
    return comm.broadcast(notes)
