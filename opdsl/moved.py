"""Pickles name the module that held a class or a function when they were written."""

import importlib
import sys
from types import ModuleType
from typing import Any

# Where to look now, for each module that held something public in a release.
_NOW = {
    "opdsl": "comm creation functions fusion partitions profiling reductions user_functions "
    "vectors",
    "opdsl.diagnostics.inspection": "inspection",
    "opdsl.solvers": "solvers.approximate_wolfe solvers.constraints solvers.line_search "
    "solvers.pcg solvers.state solvers.stopping",
    "opdsl.solvers.interfaces.result": "solvers.result",
    "opdsl.problems": "problems.membranes problems.quadratic.generator problems.trees.models "
    "problems.trees.scenario_tree",
    "opdsl.problems.quadratic.results_by_node": "problems.trees.results_by_node",
    "opdsl.problems.formats": "problems.formats.atomic",
}


class _Moved(ModuleType):
    def __init__(self, name: str, now: str) -> None:
        super().__init__(name)
        self._now = now

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(importlib.import_module(self._now), name)


def keep_old_modules() -> None:
    for now, names in _NOW.items():
        for name in names.split():
            sys.modules[f"opdsl.{name}"] = _Moved(f"opdsl.{name}", now)
