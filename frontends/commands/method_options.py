"""Options given as text or in a file, turned into the keywords of `solvers.solve`.

A dot leads into a nested option: `line_search.gamma`, `stop.objective_below`.
"""

import contextlib
import dataclasses
import difflib
import inspect
import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from opdsl import solvers
from opdsl.kernels.errors import InputError
from opdsl.solvers.interfaces import options as allowed
from opdsl.solvers.interfaces.options import Allowed
from opdsl.solvers.interfaces.problem import Problem
from opdsl.solvers.registry import METHODS


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < 1e308


_NUMBER = Allowed("a number", _is_number)
_LINE_SEARCHES = {"armijo": solvers.Armijo, "approximate-wolfe": solvers.ApproximateWolfe}
_RULES: dict[str, Callable[[float], Any]] = {
    "stop.objective_below": solvers.objective_below,
    "stop.step_below": solvers.step_below,
}
_SHARED = {
    "method": Allowed("a name", lambda v: isinstance(v, str)),
    "tol": allowed.FINITE_NOT_NEGATIVE,
    "max_iter": allowed.WHOLE,
    "patience": allowed.WHOLE,
    "max_time": allowed.NOT_NEGATIVE,
    "reproducible": Allowed("true or false", lambda v: isinstance(v, bool)),
    "checkpoint": Allowed("the name of a folder", lambda v: isinstance(v, str) and v != ""),
    "checkpoint_interval": allowed.NOT_NEGATIVE,
    "norm": Allowed("2 or inf", lambda v: v in (2, math.inf)),
    "x0": Allowed("a list of numbers", lambda v: isinstance(v, list) and all(map(_is_number, v))),
    **dict.fromkeys(_RULES, _NUMBER),
}


class Given(NamedTuple):
    """A value, and what makes an error that says where it was given."""

    value: Any
    error: Callable[[str], InputError] = InputError


def from_text(text: str) -> Any:
    """A number, a truth value, or else a word."""
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return {"true": True, "false": False}.get(text.lower(), text)


def keywords(
    options: Mapping[str, Given], problem: Problem | None = None, flags: Iterable[str] = ()
) -> dict[str, Any]:
    """Refuses what no method that may run would take. `flags` are further choices to name."""
    found: dict[str, Any] = {}
    options = {name: given for name, given in options.items() if not _is_unset(name, given.value)}
    for name, given in options.items():
        if name in _SHARED:
            with _blaming(given):
                _SHARED[name].check(name, given.value)
                if name in _RULES:
                    found.setdefault("stop", []).append(_RULES[name](given.value))
                else:
                    found[name] = given.value
    with _blaming(method := options.get("method", Given("auto"))):
        methods = _candidates(method.value, problem)
    own = {name: given for name, given in options.items() if name not in _SHARED}
    if search := {name: own.pop(name) for name in list(own) if _outer(name) == "line_search"}:
        own["line_search"] = _line_search(search)
    for name, given in own.items():
        with _blaming(given):
            _check_own(name, given.value, methods, [*flags, *_SHARED])
        found[name] = given.value
    return found


def _is_unset(name: str, value: Any) -> bool:
    """The word "none" asks for a default of None. For a preconditioner it is a name."""
    defaults = (p.default for m in METHODS for p in _parameters(m).values() if p.name == name)
    return str(value).lower() == "none" and (name == "norm" or None in defaults)


def _candidates(method: str, problem: Problem | None) -> list[str]:
    if problem is None:
        return [method] if method in METHODS else list(METHODS)
    if method == "auto":
        return [problem.default_method, *problem.fallbacks]
    fitting = [name for name, other in METHODS.items() if problem.fits(other)]
    if method not in fitting:
        fault = "does not fit this problem" if method in METHODS else "is unknown"
        raise InputError(f"the method {method!r} {fault}; choose from auto, {', '.join(fitting)}")
    return [method]


def _parameters(method: str) -> dict[str, inspect.Parameter]:
    parameters = inspect.signature(METHODS[method].iterate).parameters.values()
    return {p.name: p for p in parameters if p.kind is p.KEYWORD_ONLY}


def _check_own(name: str, value: Any, methods: list[str], others: list[str]) -> None:
    refusals = []
    for method in methods:
        if name in _parameters(method):
            try:
                return allowed.check_options(method, METHODS[method].iterate, {name: value})
            except InputError as refusal:
                refusals.append(refusal)
    if refusals:
        raise refusals[0]
    own = list(dict.fromkeys(option for method in methods for option in _parameters(method)))
    others = list(dict.fromkeys(others))
    is_any = len(methods) == len(METHODS)
    text = f"{'there is' if is_any else methods[0] + ' has'} no option {name!r}"
    if takers := [method for method in METHODS if name in _parameters(method)]:
        text += f", which belongs to {', '.join(takers)}"
    elif close := difflib.get_close_matches(name.rpartition(".")[2].lower(), own + others, 1, 0.7):
        text += f" (did you mean {close[0]}{', outside any table' * ('.' in name)}?)"
    whose = "The methods'" if is_any else "Its"
    raise InputError(f"{text}. {whose} own are: {', '.join(own)}. Others: {', '.join(others)}")


def _line_search(options: dict[str, Given]) -> Given:
    """Its kind is named, or else follows from its parameters."""
    named = [options.pop(name) for name in ("line_search", "line_search.kind") if name in options]
    fields = {
        kind: [f"line_search.{field.name}" for field in dataclasses.fields(make)]
        for kind, make in _LINE_SEARCHES.items()
    }
    choices = " or ".join(f"{kind} ({', '.join(names)})" for kind, names in fields.items())
    choices = choices.replace("line_search.", "")
    kinds = list(fields)
    for given in named:
        if not (kinds := [kind for kind in kinds if kind == given.value]):
            raise given.error(f"line_search must be {choices}, not {given.value!r}")
    for name, given in options.items():
        if not (kinds := [kind for kind in kinds if name in fields[kind]]):
            raise given.error(f"{name} does not fit; a line search is {choices}")
        with _blaming(given):
            _NUMBER.check(name, given.value)
    first = [*options.values(), *named][0]
    values = {name.partition(".")[2]: given.value for name, given in options.items()}
    with _blaming(first):
        return first._replace(value=_LINE_SEARCHES[kinds[0]](**values))


def overridden(earlier: Mapping[str, Given], later: Mapping[str, Given]) -> dict[str, Given]:
    """Both together. A line search that `later` names anew loses its earlier parameters."""
    is_anew = "line_search" in later or "line_search.kind" in later
    kept = {k: v for k, v in earlier.items() if not (is_anew and _outer(k) == "line_search")}
    return kept | dict(later)


def _outer(name: str) -> str:
    return name.partition(".")[0]


@contextlib.contextmanager
def _blaming(given: Given) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise given.error(str(error)) from None


def takers() -> dict[str, list[str]]:
    """The options of the methods that solve nonlinear programs, with the methods that take each."""
    found: dict[str, list[str]] = {}
    for name in "interior-point", "opal":
        for parameter in inspect.signature(METHODS[name].iterate).parameters.values():
            if parameter.kind is parameter.KEYWORD_ONLY:
                found.setdefault(parameter.name, []).append(name)
    return found
