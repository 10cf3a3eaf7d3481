"""`opdsl convert`, what `opdsl info FILE` reports, and the flags for reading data."""

import functools
from collections.abc import Callable, Iterable
from typing import Any

import click

_FORMAT = click.Choice(["libsvm", "csv", "tsv", "mtx", "npz", "binary"], case_sensitive=False)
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


def reading_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the readers' flags. The command gets those that were given as one dict, `reading`."""

    @functools.wraps(command)
    def collecting(*arguments: Any, **keywords: Any) -> Any:
        flags = {name: keywords.pop(name) for name in _READING}
        flags["delimiter"] = _DELIMITER_NAMES.get(flags["delimiter"], flags["delimiter"])
        reading = {name: value for name, value in flags.items() if value not in (None, ())}
        return command(*arguments, reading=reading, **keywords)

    decorated: Callable[..., Any] = collecting
    for name, settings in reversed(_READING.items()):
        decorated = click.option("--" + name.replace("_", "-"), **settings)(decorated)
    return decorated


def show_notes(notes: Iterable[str]) -> None:
    """Tell, on standard error, what a reader decided or a writer left out."""
    from opdsl.comm import rank

    if rank() == 0:
        for note in notes:
            click.echo(f"note: {note}", err=True)


@click.command()
@click.argument("source", metavar="IN")
@click.argument("destination", metavar="OUT")
@click.option("--to", type=_FORMAT, help="The output's format, if not told from its suffix.")
@click.option("--no-target", is_flag=True, help="Table: every column belongs to the matrix.")
@reading_options
def convert(
    source: str, destination: str, to: str | None, no_target: bool, reading: dict[str, Any]
) -> None:
    """Write a data set or a matrix in another format.

    The suffix of OUT names it: .libsvm, .csv, .tsv, .mtx, .npz or .opd. Add .gz, .bz2 or .xz to
    compress text. Values are kept exactly, and whatever OUT cannot hold is reported.
    """
    if no_target and "target" in reading:
        raise click.UsageError("give --target or --no-target, not both")

    from opdsl.comm import world
    from opdsl.problems.formats import check_writable
    from opdsl.problems.formats.contents import Placement
    from opdsl.problems.formats.reading import read_contents
    from opdsl.problems.formats.writing import checked_format, write_contents

    kind = checked_format(destination, to)
    check_writable(destination, keep=source)
    contents = read_contents(source, Placement(world()), not no_target, **reading)
    show_notes(contents.notes + write_contents(destination, contents, kind))


def describe_file(path: str, **reading: Any) -> dict[str, Any]:
    """Facts about a data set or a matrix, as plain values. Collective."""
    from opdsl.problems.formats.reading import describe

    return describe(path, **reading)
