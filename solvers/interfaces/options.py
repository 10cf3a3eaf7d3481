"""A method's options are its keyword-only parameters. Their annotations say what is allowed."""

import inspect
import math
import numbers
import typing
from collections.abc import Callable, Mapping
from typing import Annotated, Any, NamedTuple

import numpy as np

from opdsl.internal import InputError


class Allowed(NamedTuple):
    description: str
    test: Callable[[Any], bool]

    def check(self, name: str, value: Any) -> None:
        if not self.test(value):
            raise InputError(f"{name} must be {self.description}, not {value!r}")


def _number(description: str, test: Callable[[Any], bool], kind: type = numbers.Real) -> Allowed:
    return Allowed(description, lambda v: isinstance(v, kind) and type(v) is not bool and test(v))


def one_of(*names: str) -> Allowed:
    return Allowed(f"one of {', '.join(names)}", lambda v: isinstance(v, str) and v in names)


POSITIVE = _number("a positive number", lambda v: 0 < v < math.inf)
NOT_NEGATIVE = _number("a number, 0 or more", lambda v: v >= 0)
FINITE_NOT_NEGATIVE = _number("a finite number, 0 or more", lambda v: 0 <= v < math.inf)
UP_TO_ONE = _number("from 0 to 1", lambda v: 0 <= v <= 1)
WHOLE = _number("a whole number, 0 or more", lambda v: v >= 0 and (v == math.inf or v % 1 == 0))
FUNCTION = Allowed("a function", callable)

Positive = Annotated[float, POSITIVE]
Fraction = Annotated[float, _number("between 0 and 1", lambda v: 0 < v < 1)]
Count = Annotated[int, _number("a whole number, 1 or more", lambda v: v >= 1, numbers.Integral)]
Probability = Annotated[
    float, Allowed("above 0 and at most 1", lambda p: POSITIVE.test(p) and p <= 1)
]
Seed = Annotated[
    int, Allowed("a whole number, 0 or more", lambda n: isinstance(n, numbers.Integral) and n >= 0)
]
Flag = Annotated[bool, Allowed("True or False", lambda flag: isinstance(flag, bool | np.bool_))]


def check_options(name: str, iterate: Callable[..., Any], options: Mapping[str, Any]) -> None:
    parameters = list(inspect.signature(iterate).parameters.values())[2:]
    own = {p.name: p for p in parameters if p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)}
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters)
    for option, value in options.items():
        if option in own:
            if value is not None or own[option].default is not None:
                check_annotation(option, value, own[option].annotation)
        elif not takes_any:
            raise InputError(
                f"{name} has no option {option!r}. Its own are: {', '.join(own) or 'none'}. Every "
                "method takes x0, tol, max_iter, max_time, callback, stop, verbose, reproducible"
            )
    if missing := [key for key, p in own.items() if p.default is p.empty and key not in options]:
        raise InputError(f"{name} needs the option {missing[0]!r}")


def takes(iterate: Callable[..., Any], option: str) -> bool:
    parameters = inspect.signature(iterate).parameters
    return option in parameters or any(p.kind is p.VAR_KEYWORD for p in parameters.values())


def check_annotation(name: str, value: Any, annotation: Any) -> None:
    for allowed in _conditions(annotation):
        allowed.check(name, value)


def _conditions(annotation: Any) -> list[Allowed]:
    if isinstance(annotation, Allowed):
        return [annotation]
    return [found for part in typing.get_args(annotation) for found in _conditions(part)]
