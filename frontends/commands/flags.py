"""The flags that all solving commands share, and `--options`, which gives any flag from a file."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

if TYPE_CHECKING:
    from opdsl.frontends.commands.options_file import Entry

_FOR_THE_SOLVER: dict[str, dict[str, Any]] = {
    "method": {"metavar": "NAME", "help": "The method; by default the best for the problem."},
    "tol": {"type": float, "help": "The tolerance on optimality."},
    "max_iter": {"type": int, "help": "Stop after this many iterations."},
    "max_time": {"type": float, "help": "Stop after this many seconds."},
    "reproducible": {"is_flag": True, "help": "Give the same bits on any number of ranks."},
    "checkpoint": {"metavar": "DIR", "help": "Save the run there, and resume from what is there."},
    "checkpoint_interval": {"type": float, "metavar": "SECONDS", "help": "How often to save."},
}
_FOR_THE_REPORT: dict[str, dict[str, Any]] = {
    "output": {"metavar": "FILE", "help": "Write the solution: .csv, .tsv, .json or .npy."},
    "plot": {"metavar": "FILE", "help": "Draw the run: .png, .svg or .pdf."},
    "profile": {"is_flag": True, "help": "Show where the time went."},
    "json": {"is_flag": True, "help": "Print the result as one JSON object."},
    "quiet": {"is_flag": True, "help": "Print no log."},
}
_RIVALS = [("nu", "nu_ratio"), ("risk", "shortfall_limit"), ("size", "nx"), ("size", "ny")]
_ENTRIES, _FILE = "opdsl.entries", "opdsl.options_file"


def solving_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the shared flags. The command gets them as `request`."""

    @functools.wraps(command)
    def collecting(**keywords: Any) -> Any:
        from opdsl.frontends.commands import method_options
        from opdsl.frontends.commands.method_options import Given
        from opdsl.frontends.commands.reporting import Request

        context = click.get_current_context()
        entries: dict[str, Entry] = context.meta.get(_ENTRIES, {})
        flags = _flags(context.command)
        _drop_rivals_of_typed_flags(context, keywords)
        typed = {name: Given(value) for name, value in map(_own_option, keywords.pop("set"))}
        filed = {name: Given(e.value, e.error) for name, e in entries.items() if name not in flags}
        options = method_options.overridden(filed, typed)
        for name in _FOR_THE_SOLVER:
            if (value := keywords.pop(name)) is not None:
                is_filed = context.get_parameter_source(name) == ParameterSource.DEFAULT_MAP
                options[name] = Given(value, entries[name].error) if is_filed else Given(value)
        if "checkpoint_interval" in options and "checkpoint" not in options:
            raise click.UsageError("--checkpoint-interval needs --checkpoint")
        method_options.keywords(options, flags=flags)  # before a large file is read
        reporting = {name: keywords.pop(name) for name in _FOR_THE_REPORT}
        with Request(options, options_file=context.meta.get(_FILE), **reporting) as request:
            return command(request=request, **keywords)

    own: dict[str, Any] = {
        "metavar": "NAME=VALUE",
        "multiple": True,
        "help": "Set one of the method's own options. May be repeated.",
    }
    file: dict[str, Any] = {
        "metavar": "FILE.toml",
        "is_eager": True,
        "expose_value": False,
        "callback": _take_defaults,
        "help": "Read any of these options, and the method's own, from a file.",
    }
    return with_flags(
        collecting, {**_FOR_THE_SOLVER, "set": own, "options": file, **_FOR_THE_REPORT}
    )


def with_flags(command: Callable[..., Any], flags: dict[str, dict[str, Any]]) -> Callable[..., Any]:
    for name, settings in reversed(flags.items()):
        command = click.option("--" + name.replace("_", "-"), **settings)(command)
    return command


def _own_option(setting: str) -> tuple[str, Any]:
    from opdsl.frontends.commands.method_options import from_text

    name, equals, text = (part.strip() for part in setting.partition("="))
    if not (equals and (name := name.replace("-", "_"))):
        raise click.UsageError(f"--set takes NAME=VALUE, not {setting!r}")
    if name in _FOR_THE_SOLVER or name in _FOR_THE_REPORT:
        raise click.UsageError(f"{name} has a flag of its own, --{name.replace('_', '-')}")
    return name, from_text(text)


def _flags(command: click.Command) -> dict[str, click.Option]:
    """Those that a file may give, by their names in it."""
    options = (option for option in command.params if isinstance(option, click.Option))
    named = {option.opts[0].lstrip("-").replace("-", "_"): option for option in options}
    return {name: option for name, option in named.items() if name not in ("options", "set")}


def _take_defaults(context: click.Context, _: click.Parameter, path: str | None) -> None:
    if path is not None:
        from opdsl.frontends.commands.options_file import OptionsFile

        entries = context.meta[_ENTRIES] = OptionsFile(path).entries
        context.meta[_FILE] = path
        context.default_map = {
            str(flag.name): _for_flag(entries[name], flag, context)
            for name, flag in _flags(context.command).items()
            if name in entries
        }


def _for_flag(entry: "Entry", flag: click.Option, context: click.Context) -> Any:
    """Click would take 2.5 for an integer, and the text "no" for a truth value."""
    is_list = flag.multiple and isinstance(entry.value, list)
    values = entry.value if is_list else [entry.value]
    kinds: tuple[type, ...]
    if flag.is_flag:
        wanted, kinds = "true or false", (bool,)
    elif isinstance(flag.type, click.types.IntParamType):
        wanted, kinds = "a whole number", (int,)
        values = [int(v) if type(v) is float and v.is_integer() else v for v in values]
    elif isinstance(flag.type, click.types.FloatParamType):
        wanted, kinds = "a number", (int, float)
    elif flag.metavar == "COLUMN":
        wanted, kinds = "a column's name or number", (str, int)
    elif flag.metavar == "N,N,...":
        wanted, kinds = "a list of whole numbers", (str, list)
    else:
        wanted, kinds = "text in quotes", (str,)
    for value in values:
        if type(value) not in kinds:
            raise entry.error(f"{entry.name} must be {wanted}, not {value!r}")
    texts = [",".join(map(repr, v)) if isinstance(v, list) else str(v) for v in values]
    try:
        for text in texts:
            flag.type.convert(text, flag, context)
    except click.BadParameter as error:
        raise entry.error(f"{entry.name}: {error.message}") from None
    return texts if flag.multiple else values[0] if flag.is_flag else texts[0]


def _drop_rivals_of_typed_flags(context: click.Context, keywords: dict[str, Any]) -> None:
    """`--nu` on the command line also wins over `nu_ratio` in the file."""
    source = context.get_parameter_source
    for pair in _RIVALS:
        for typed, filed in (pair, pair[::-1]):
            if (source(typed), source(filed)) == (
                ParameterSource.COMMANDLINE,
                ParameterSource.DEFAULT_MAP,
            ):
                default = _flags(context.command)[filed].default
                keywords[filed] = default if isinstance(default, int | float) else None
                context.set_parameter_source(filed, ParameterSource.DEFAULT)
