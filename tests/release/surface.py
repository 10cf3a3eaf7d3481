"""The public names, signatures and flags of the installed opdsl, as plain data.

python tests/release/surface.py > tests/data/release-COMMIT/surface.json
"""

import importlib
import inspect
import json
import sys

import click

MODULES = [
    "opdsl", "opdsl.derivatives", "opdsl.structured", "opdsl.solvers", "opdsl.problems",
    "opdsl.problems.formats", "opdsl.frontends.scipy", "opdsl.frontends.sklearn",
]  # fmt: skip
_PLAIN = (bool, int, float, str, type(None))


def parameters(function):
    """Name, kind and default of each. Only a plain default is spelled out."""
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return None
    return [[p.name, p.kind.name, _default(p)] for p in signature.parameters.values()]


def _default(parameter):
    if parameter.default is parameter.empty:
        return "required"
    return repr(parameter.default) if type(parameter.default) in _PLAIN else "optional"


def names():
    found = {}
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value = getattr(module, name)
            found[f"{module.__name__}:{name}"] = parameters(value)
            if inspect.isclass(value):
                for member in _members(value):
                    found[f"{module.__name__}:{name}.{member}"] = parameters(
                        getattr(value, member, None)
                    )
    return found


def homes():
    """Where a pickle looks for each function and class."""
    values = (getattr(m, name) for m in map(importlib.import_module, MODULES) for name in m.__all__)
    found = {}
    for value in filter(callable, values):
        if hasattr(sys.modules[value.__module__], value.__qualname__):
            found.setdefault(value.__module__, []).append(value.__qualname__)
    return found


def _members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("opdsl")]
    members = {
        n for base in ours for n in (*vars(base), *getattr(base, "__dataclass_fields__", ()))
    }
    return sorted(name for name in members if not name.startswith("_"))


def flags(command=None, path="opdsl"):
    if command is None:
        from opdsl.frontends.cli import opdsl as command
    found = {path: sorted(f for p in command.params for f in (*p.opts, *p.secondary_opts))}
    if isinstance(command, click.Group):
        for name, inner in command.commands.items():
            found |= flags(inner, f"{path} {name}")
    return found


def method_options():
    from opdsl.solvers.registry import METHODS

    return {
        name: sorted(
            p.name
            for p in inspect.signature(method.iterate).parameters.values()
            if p.kind is p.KEYWORD_ONLY
        )
        for name, method in METHODS.items()
    }


if __name__ == "__main__":
    parts = {"names": names(), "flags": flags(), "methods": method_options(), "homes": homes()}
    blocks = (
        f'"{part}": {{\n' + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in rows.items())
        for part, rows in parts.items()
    )
    print("{" + "\n},\n".join(blocks) + "\n}}")
