"""The AMPL solver protocol: `opdsl STUB -AMPL key=value ...` reads STUB.nl and writes STUB.sol."""

import contextlib
import os
import re
import shlex
import traceback
from pathlib import Path
from typing import Any

import numpy as np

import opdsl as od
from opdsl import solvers
from opdsl.comm import world
from opdsl.kernels.errors import InputError
from opdsl.problems.formats.atomic import check_writable
from opdsl.problems.formats.nl import parse_nl
from opdsl.problems.formats.nl_header import Header, read_content, read_header
from opdsl.problems.formats.sol import Answer, write_sol
from opdsl.problems.formats.source import COMPRESSIONS, Source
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
_FOR_PYTHON_ONLY = ("problem", "x0", "callback", "stop")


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
        relax, objective = (
            options.pop("relax", False),
            _objective(options.pop("objno", None), header),
        )
        with comm.together():
            program = parse_nl(source, content, header, relax=relax, objective=objective)
        del content
        answer = _solve(program, options)._replace(objective=-1 if objective is None else objective)
    except od.Error as error:
        answer = Answer(f"{_SIGNATURE}: error: {error}", _REFUSED)
    except Exception as error:
        if comm.size > 1:  # the other ranks may be waiting for this one
            raise
        if not isinstance(error, MemoryError):
            traceback.print_exc()
        answer = Answer(f"{_SIGNATURE}: failure: {type(error).__name__}: {error}", _CRASHED)
    with comm.together():
        if comm.rank == 0:
            write_sol(solution_path, answer, header)
    od.print(answer.message)
    return 0


def _paths(stub: str) -> tuple[Path, Path]:
    """The model's and the solution's. Dots in the stub are part of its name."""
    endings = "|".join(map(re.escape, COMPRESSIONS))
    bare = re.sub(rf"\.nl({endings})?\Z", "", stub, flags=re.IGNORECASE)
    if os.path.isfile(f"{stub}.nl") and not os.path.isfile(stub):
        bare = stub
    return Path(stub if bare != stub else f"{stub}.nl"), Path(f"{bare}.sol")


def _options(environment: str, words: list[str]) -> dict[str, Any]:
    """The command line overrides the environment."""
    try:
        inherited = shlex.split(environment)
    except ValueError as error:
        raise InputError(f"cannot read {_VARIABLE}={environment!r}: {error}") from None
    options: dict[str, Any] = {"verbose": True}
    for name, text in (_pairs(inherited) | _pairs(words)).items():
        if name in _FOR_PYTHON_ONLY:
            raise InputError(f"the option {name!r} can be given only in Python")
        if name in ("relax", "reproducible", "verbose"):
            if text.lower() not in _SWITCHES:
                raise InputError(f"{name} must be 0 or 1, not {text!r}")
            options[name] = _SWITCHES[text.lower()]
        elif name != "wantsol":  # it asks for a .sol file, which is always written
            options[name] = _value(text)
    return options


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


def _value(text: str) -> Any:
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def _objective(objno: Any, header: Header) -> int | None:
    """AMPL counts objectives from 1, and asks for none with 0."""
    if objno is None:
        objno = min(1, header.objectives)
    if type(objno) is not int or not 0 <= objno <= header.objectives:
        raise InputError(f"objno must be from 0 to {header.objectives}, not {objno!r}")
    return objno - 1 if objno else None


def _solve(program: NonlinearProgram, options: dict[str, Any]) -> Answer:
    if cause := program.crossed_bounds():
        return Answer(f"{_SIGNATURE}: infeasible; {cause}", _CODES["infeasible"])
    result = solvers.solve(program, **options)
    message = (
        f"{_SIGNATURE}: {result.status.value}; objective {result.objective:.12g}; "
        f"{result.iterations} iterations of {result.method}; {result.message}"
    )
    vectors = (result.x, result.row_duals, result.bound_duals)
    x, row_duals, bound_duals = (np.zeros(0) if v is None else v.gather() for v in vectors)
    return Answer(message, _CODES[result.status], x, row_duals, bound_duals)
