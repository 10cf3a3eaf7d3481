"""The AMPL solver protocol: `opdsl STUB -AMPL key=value ...` reads STUB.nl and writes STUB.sol."""

import contextlib
import os
import re
import traceback
from pathlib import Path

import numpy as np

import opdsl as od
from opdsl.frontends.commands import method_options
from opdsl.frontends.commands.method_options import Given
from opdsl.frontends.commands.options_file import OptionsFile
from opdsl.frontends.commands.plots import draw_convergence
from opdsl.frontends.commands.printing import print_text
from opdsl.frontends.commands.reporting import Request
from opdsl.kernels.errors import FileError, InputError
from opdsl.mpi.comm import world
from opdsl.problems.formats.common.atomic import check_writable
from opdsl.problems.formats.common.source import COMPRESSIONS, Source
from opdsl.problems.formats.nl.header import Header, read_content, read_header
from opdsl.problems.formats.nl.reader import parse_nl
from opdsl.problems.formats.nl.sol import Answer, write_sol
from opdsl.problems.nonlinear.problem import NonlinearProgram

_VARIABLE = "opdsl_options"
_SIGNATURE = f"opdsl {od.__version__}"
# AMPL and Pyomo go by the hundreds: solved, infeasible, unbounded, limit, failure.
_CODES = {
    "optimal": 0,
    "infeasible": 200,
    "unbounded": 300,
    "iteration_limit": 400,
    "time_limit": 401,
    "stopped": 402,
    "stalled": 500,
    "numerical_error": 501,
}
_REFUSED, _CRASHED = 510, 520
_SWITCHES = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}
_FLAGS = ("relax", "verbose", "quiet", "profile")
_FILES = ("options", "plot", "checkpoint")
_FOR_PYTHON_ONLY = ("problem", "callback")
_WORD = re.compile(
    r"""(?=\S)([^\s="']*=)?(?:("(?:"{2}|.)*?"|'(?:'{2}|.)*?')(?!\S)|((?:\\ |\S)*))"""
)
_MEANINGS = {
    "method": "the method; by default the best for the model",
    "tol": "the tolerance on optimality",
    "max_iter": "stop after this many iterations",
    "max_time": "stop after this many seconds",
    "reproducible": "1: the same bits on any number of ranks",
    "relax": "1: take integer variables as continuous",
    "objno": "the objective, counted from 1; 0: find a feasible point",
    "verbose": "0: write no log",
    "checkpoint": "a folder in which to save the run, and from which to resume",
    "checkpoint_interval": "seconds between checkpoints",
    "profile": "1: show where the time went",
    "plot": "a file in which to draw the run",
    "options": "a TOML file with any of these",
}


def run(arguments: list[str]) -> int:
    """Takes the command line after the program's name. Raises only if it can write no .sol."""
    words = [word for word in arguments if word not in ("-AMPL", "-s")]
    if not words:
        raise InputError("-AMPL needs a model: opdsl FILE.nl -AMPL [key=value ...]")
    model_path, solution_path = _paths(words[0])
    check_writable(solution_path, keep=model_path)
    comm, header = world(), None
    try:
        source = Source(model_path, comm)
        with comm.together():
            content = read_content(source)
            header = read_header(source, content)
        options = _options(comm.broadcast(os.environ.get(_VARIABLE, "")), words[1:])
        flags = {name: _flag(name, options.pop(name)) for name in _FLAGS if name in options}
        objective = _objective(options.pop("objno", None), header)
        plot = str(options.pop("plot").value) if "plot" in options else None
        quiet = flags.get("quiet", not flags.get("verbose", True))
        method_options.keywords(options, flags=[*_FLAGS, *_FILES, "objno"])
        with Request(
            options, plot=plot, profile=flags.get("profile", False), quiet=quiet
        ) as request:
            request.check_files(keep=model_path)
            with comm.together():
                relax = flags.get("relax", False)
                program = parse_nl(source, content, header, relax=relax, objective=objective)
            del content
            answer = _solve(program, request)
        # JuMP insists on 0, also for a model without an objective.
        is_unused = objective is None and header.objectives > 0
        answer = answer._replace(objective=-1 if is_unused else objective or 0)
    except od.Error as error:
        answer = Answer(f"{_SIGNATURE}: error: {error}", _REFUSED)
    except Exception as error:
        if comm.size > 1:  # the other ranks may be waiting for this one
            raise
        if not isinstance(error, MemoryError):
            traceback.print_exc()
        answer = Answer(f"{_SIGNATURE}: failure: {type(error).__name__}: {error}", _CRASHED)
    try:
        with comm.together():
            if comm.rank == 0:
                write_sol(solution_path, answer, header)
    finally:
        with contextlib.suppress(FileError):  # the message is in the .sol too
            print_text(answer.message)
    return 0


def _paths(stub: str) -> tuple[Path, Path]:
    """The model's and the solution's. Dots in the stub are part of its name."""
    endings = "|".join(map(re.escape, COMPRESSIONS))
    bare = re.sub(rf"\.nl({endings})?\Z", "", stub, flags=re.IGNORECASE)
    if os.path.isfile(f"{stub}.nl") and not os.path.isfile(stub):
        bare = stub
    return Path(stub if bare != stub else f"{stub}.nl"), Path(f"{bare}.sol")


def _options(environment: str, words: list[str]) -> dict[str, Given]:
    """The command line overrides the environment, and both a file that either names."""
    inherited = _words(environment)
    options = {}
    for name, text in (_pairs(inherited) | _pairs(words)).items():
        if name in _FOR_PYTHON_ONLY:
            raise InputError(f"the option {name!r} can be given only in Python")
        if name in (*_FLAGS, "reproducible"):
            if text.lower() not in _SWITCHES:
                raise InputError(f"{name} must be 0 or 1, not {text!r}")
            options[name] = Given(_SWITCHES[text.lower()])
        elif name != "wantsol":  # it asks for a .sol file, which is always written
            options[name] = Given(text if name in _FILES else method_options.from_text(text))
    if "options" not in options:
        return options
    entries = OptionsFile(options.pop("options").value).entries
    filed = {name: Given(entry.value, entry.error) for name, entry in entries.items()}
    return method_options.overridden(filed, options)


def _words(text: str) -> list[str]:
    """Quotes count only around a whole word or value, so a name like o'brien keeps its own."""
    words = []
    for found in _WORD.finditer(text):
        key, quoted, plain = found.groups("")
        if plain[:1] in ("'", '"'):
            raise InputError(f"cannot read {_VARIABLE}={text!r}: a quotation is not closed")
        inner = quoted[1:-1].replace(2 * quoted[0], quoted[0]) if quoted else ""
        words.append(key + (inner or plain.replace("\\ ", " ")))
    return words


def list_options() -> str:
    """For `opdsl -=`, as every AMPL solver has it."""
    rows = dict(_MEANINGS)
    for name, methods in sorted(method_options.takers().items()):
        rows.setdefault(name, f"an option of {', '.join(methods)}")
    width = max(map(len, rows))
    return "\n".join(f"{name:<{width}}  {meaning}" for name, meaning in rows.items())


def _flag(name: str, given: Given) -> bool:
    if not isinstance(given.value, bool):
        raise given.error(f"{name} must be true or false, not {given.value!r}")
    return given.value


def _pairs(words: list[str]) -> dict[str, str]:
    """AMPL lets blanks stand around the equals sign, or in its place."""
    pairs, rest = {}, iter(words)
    for word in rest:
        name, _, text = word.partition("=")
        text = text or next(rest, "").removeprefix("=") or next(rest, "")
        if not (name and text) or ("=" in text and not word.endswith(text)):
            raise InputError(f"the option {word!r} is not of the form key=value")
        pairs[name.lstrip("-").replace("-", "_")] = text
    return pairs


def _objective(given: Given | None, header: Header) -> int | None:
    """AMPL counts objectives from 1, and asks for none with 0."""
    objno, error = given or Given(min(1, header.objectives))
    if type(objno) is not int or not 0 <= objno <= header.objectives:
        raise error(f"objno must be from 0 to {header.objectives}, not {objno!r}")
    return objno - 1 if objno else None


def _solve(program: NonlinearProgram, request: Request) -> Answer:
    if cause := program.crossed_bounds():
        return Answer(f"{_SIGNATURE}: infeasible; {cause}", _CODES["infeasible"])
    result = request.solve(program)
    request.end_profile()
    message = (
        f"{_SIGNATURE}: {result.status.value}; objective {result.objective:.12g}; "
        f"{result.iterations} iterations of {result.method}; {result.message}"
    )
    if request.plot is not None:
        try:
            draw_convergence(result, request.plot)
        except FileError as error:  # no reason to lose the solution
            message += f"; {error}"
    vectors = (result.x, result.row_duals, result.bound_duals)
    x, row_duals, bound_duals = (np.zeros(0) if v is None else v.gather() for v in vectors)
    return Answer(message, _CODES[result.status], x, row_duals, bound_duals, program.maximize)
