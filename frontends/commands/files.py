"""`opdsl convert`, what `opdsl info FILE` reports, and the flags for reading files."""

import functools
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import click

from opdsl.frontends.commands.flags import with_flags

if TYPE_CHECKING:
    from opdsl.problems.formats.common.source import Source

_DATA_FORMATS = ["libsvm", "csv", "tsv", "mtx", "npz", "binary"]
_FORMAT = click.Choice([*_DATA_FORMATS, "mat"], case_sensitive=False)
_WRITTEN_FORMAT = click.Choice([*_DATA_FORMATS, "mps", "fixed-mps"], case_sensitive=False)
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "space": " "}
_READING: dict[str, dict[str, Any]] = {
    "format": {"type": _FORMAT, "help": "The input's format, if not told from its content."},
    "encoding": {"metavar": "NAME", "help": "The text's encoding, such as cp1252."},
    "target": {
        "metavar": "COLUMN",
        "help": "Table: the column of targets, by name or by number from 1. By default the one "
        "called target, label, y, response, outcome or class, else the last.",
    },
    "ignore": {
        "metavar": "COLUMN",
        "multiple": True,
        "help": "Table: leave out this column. May be repeated.",
    },
    "header": {
        "metavar": "LINE",
        "type": click.IntRange(min=0),
        "help": "Table: the line of the names; 0 if there is none.",
    },
    "delimiter": {"metavar": "CHAR", "help": "Table: what parts the cells; also tab or space."},
    "decimal": {"type": click.Choice([".", ","]), "help": "Table: the decimal mark."},
    "index_base": {
        "metavar": "[0|1]",
        "type": click.IntRange(0, 1),
        "help": "LIBSVM: the first column's index. By default 1, unless the index 0 occurs.",
    },
    "columns": {
        "metavar": "N",
        "type": click.IntRange(min=1),
        "help": "LIBSVM: the number of columns, if the last are empty.",
    },
}
_PROGRAM: dict[str, dict[str, Any]] = {
    "relax": {"is_flag": True, "default": None, "help": "Take integer variables as continuous."},
    "time": {"metavar": "FILE", "help": "SMPS: the time file, if it is not found by itself."},
    "stoch": {"metavar": "FILE", "help": "SMPS: the stoch file, likewise."},
}


def reading_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the flags for data. The command gets those that were given as one dict, `reading`."""
    return _collected(command, _READING, "reading")


def program_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Likewise the flags for programs, as `program`."""
    return _collected(command, _PROGRAM, "program")


def _collected(
    command: Callable[..., Any], flags: dict[str, dict[str, Any]], keyword: str
) -> Callable[..., Any]:
    @functools.wraps(command)
    def collecting(*arguments: Any, **keywords: Any) -> Any:
        values = {name: keywords.pop(name) for name in flags}
        given = {name: value for name, value in values.items() if value not in (None, ())}
        if given.get("delimiter") in _DELIMITER_NAMES:
            given["delimiter"] = _DELIMITER_NAMES[given["delimiter"]]
        return command(*arguments, **{keyword: given}, **keywords)

    return with_flags(collecting, flags)


def show_notes(notes: Iterable[str], label: str = "note") -> None:
    """Tell, on standard error, what a reader decided or a writer left out."""
    from opdsl.mpi.comm import rank

    if rank() == 0:
        for note in notes:
            click.echo(f"{label}: {note}", err=True)


@click.command()
@click.argument("source", metavar="IN")
@click.argument("destination", metavar="OUT")
@click.option(
    "--to", type=_WRITTEN_FORMAT, help="The output's format, if not told from its suffix."
)
@click.option("--no-target", is_flag=True, help="Table: every column belongs to the matrix.")
@reading_options
@program_options
def convert(
    source: str,
    destination: str,
    to: str | None,
    no_target: bool,
    reading: dict[str, Any],
    program: dict[str, Any],
) -> None:
    """Write a data set, a matrix or a program in another format.

    The suffix of OUT names it: .libsvm, .csv, .tsv, .mtx, .npz or .opd; for a program, .mps or
    .qps. Add .gz, .bz2 or .xz to compress text. An SMPS model becomes its deterministic
    equivalent. Values are kept exactly, and whatever OUT cannot hold is reported.
    """
    if no_target and "target" in reading:
        raise click.UsageError("give --target or --no-target, not both")

    from opdsl.problems.formats import check_writable, programs
    from opdsl.problems.formats.common.contents import Placement
    from opdsl.problems.formats.reading import read_contents
    from opdsl.problems.formats.writing import checked_format, write_contents

    check_writable(destination, keep=source)
    file, is_program = _opened(source, reading | ({"no_target": 1} if no_target else {}), program)
    if is_program:
        kind = programs.written_format(destination, to)
        found = programs.ProgramFile(file, **program)
        for companion in found.paths[1:]:
            check_writable(destination, keep=companion)
        show_notes(found.warnings, "warning")
        show_notes(found.notes + found.convert(destination, kind))
    else:
        kind = checked_format(destination, to)
        contents = read_contents(file, Placement(file.comm), not no_target, **reading)
        show_notes(contents.notes + write_contents(destination, contents, kind))


def describe_file(path: str, reading: dict[str, Any], program: dict[str, Any]) -> dict[str, Any]:
    """Facts about a data set, a matrix or a program, as plain values. Collective."""
    from opdsl.problems.formats.programs import ProgramFile
    from opdsl.problems.formats.reading import describe

    file, is_program = _opened(path, reading, program)
    if not is_program:
        return describe(file, **reading)
    program["relax"] = True  # integers are counted, not refused
    found = ProgramFile(file, **program)
    show_notes(found.warnings, "warning")
    show_notes(found.notes)
    return found.describe()


def _opened(path: str, reading: dict[str, Any], program: dict[str, Any]) -> tuple["Source", bool]:
    """The file, opened once as it may be a pipe, and whether it holds a program."""
    from opdsl.mpi.comm import world
    from opdsl.problems.formats.common.source import Source
    from opdsl.problems.formats.programs import program_format

    file = Source(path, world(), reading.get("encoding"))
    with file.comm.together():
        is_program = "format" not in reading and program_format(file) is not None
    for name in sorted(reading.keys() - {"encoding"} if is_program else program):
        holds = "a program" if is_program else "data"
        raise click.UsageError(f"{path} holds {holds}, so it takes no --{name.replace('_', '-')}")
    return file, is_program
