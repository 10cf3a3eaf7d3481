"""A `Problem` is what the user states. It poses itself in the form that a `Method` needs."""

import abc
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

from opdsl.solvers.interfaces.formulation import Formulation


@dataclass(frozen=True)
class Method:
    """A generator `iterate(form, state, **options)`, and the kind of form that it takes.

    A `projected` method leaves a variable on its bound for as long as the gradient presses it
    there, whatever the size of that entry. So a form need not compute such entries exactly.
    """

    name: str
    iterate: Callable[..., Iterator[Any]]
    needs: type
    projected: bool = False
    is_users: bool = False


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The options of a solve that concern the problem."""

    reproducible: bool = False
    norm: float | None = None
    options: Mapping[str, Any] = field(default_factory=dict)  # the method's: they may fix a layout


class Problem(abc.ABC):
    default_method = "spg"
    default_tol = 1e-6
    fallbacks: tuple[str, ...] = ()  # what `auto` tries in turn if the default finds no answer
    doubts_infeasible = True  # a verdict without a certificate counts as no answer
    without_factors: str | None = None  # what `auto` takes if the default's factor would not fit

    def tol_for(self, method: Method) -> float:
        return self.default_tol

    def fits(self, method: Method) -> bool:
        return isinstance(self, method.needs)

    @abc.abstractmethod
    def pose(self, method: Method, settings: Settings) -> "Formulation":
        """A new form for one run of a method that fits."""
