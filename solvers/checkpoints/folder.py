"""The checkpoint of one run: whose it is, saving it, and taking it up again."""

import contextlib
import dataclasses
import inspect
import json
import numbers
import os
import sys
import traceback
import zlib
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from opdsl import Vector
from opdsl.internal import Error, FileError, FormatError, InputError, OperandError, ShapeError
from opdsl.solvers.checkpoints import file
from opdsl.solvers.checkpoints.best_point import Progress
from opdsl.solvers.checkpoints.signature import first_difference, probe_near, signature
from opdsl.solvers.checkpoints.values import Decoder, Encoder
from opdsl.solvers.interfaces.formulation import Formulation, Point
from opdsl.solvers.interfaces.problem import Method, Settings
from opdsl.solvers.interfaces.result import Record

NAME = "state.checkpoint"

_STATE = {"point": Point, "method": dict, "progress": Progress, "patience": float}
_NONSENSE = LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError


class Saved(NamedTuple):
    """`method` has what it set on the state. The clock and the counts are those of rank 0."""

    point: Point
    method: dict[str, Any]
    progress: Progress
    patience: float
    history: list[Record]
    counts: Mapping[str, int]


def within(folder: Any, name: str) -> Path | None:
    """The folder for a later run of several that make up one solve."""
    return None if folder is None else Path(folder) / name


def edition_for(folder: Any, form: Formulation) -> Formulation:
    """The form whose variables a checkpoint in this folder holds. Collective."""
    if folder is None or not (form.edition and form.spaces):
        return form
    path, comm = Path(folder) / NAME, form.spaces[0].layout.comm
    if not comm.broadcast(os.path.lexists(path)):
        return form
    with contextlib.closing(file.Reader(path, comm)) as reader, contextlib.suppress(*_NONSENSE):
        return form if "edition" in reader.content["run"] else form.first_edition()
    return form


class Checkpoint:
    """`found` is what the folder held at the start. Everything here is collective."""

    def __init__(
        self, folder: Any, form: Formulation, x: Vector, method: Method, settings: Settings
    ) -> None:
        self.path, self._form, self._comm = Path(folder) / NAME, form, x.layout.comm
        self._run = _described(method, settings, x)
        self._run |= {"edition": form.edition} if form.edition else {}
        self._probe = probe_near(form, x)
        self.found: Saved | None = None
        if self._comm.broadcast(os.path.lexists(self.path)):
            with contextlib.closing(file.Reader(self.path, self._comm)) as reader:
                self.found = self._read(reader)
        else:
            self._signature = signature(form, self._probe)
        file.prepare(self.path, self._comm)

    def save(self, saved: Saved) -> None:
        encoder = Encoder(self._form, self._probe)
        with self._comm.together():
            probe = encoder.fields({"x": self._probe})
            state = encoder.fields({name: getattr(saved, name) for name in _STATE})
        self._check_shared(state["method"])
        content = {
            "run": self._run,
            "probe": probe,
            "signature": self._signature,
            "state": state,
            "history": saved.history,
            "counts": {name: int(count) for name, count in saved.counts.items()},
        }
        file.write(self.path, self._comm, content, encoder.vectors())

    @contextlib.contextmanager
    def reporting_damage(self, is_early: Callable[[], bool] = lambda: True) -> Iterator[None]:
        """Only a method can tell that its own fields make no sense, and it does so by raising."""
        try:
            yield
        except _NONSENSE as error:
            frames = traceback.walk_tb(error.__traceback__)
            packages = {frame.f_globals.get("__name__", "").split(".")[0] for frame, _ in frames}
            is_ours = packages <= {"opdsl", "numpy", *sys.stdlib_module_names}
            is_verdict = isinstance(error, Error) and not isinstance(
                error, OperandError | ShapeError
            )
            if is_verdict or not (is_ours and is_early()):
                raise
            raise file.damaged(self.path, f"the method cannot go on from it ({error})") from error

    def _read(self, reader: file.Reader) -> Saved:
        content, decoder = reader.content, Decoder(self._form, self._probe, reader.vector)
        with self._making_sense():
            theirs = dict(content["run"])
        for name in {**self._run, **theirs}:
            if (made := theirs.get(name)) != (asked := self._run.get(name)):
                made, asked = (given or "the default" for given in (made, asked))
                raise self._foreign(f"its {name} is {made}, and here it is {asked}")
        with self._making_sense():
            probe = decoder.fields(content["probe"])["x"]
            if (probe.layout, probe.dtype) != (self._probe.layout, self._probe.dtype):
                raise ValueError
        self._probe, self._signature = probe, signature(self._form, probe)
        with self._making_sense():
            trait = first_difference(self._signature, content["signature"], probe)
        if trait:
            raise self._foreign(f"the problems differ in their {trait}")
        with self._making_sense():
            history = [Record(int(k), *map(float, rest)) for k, *rest in content["history"]]
            counts = {name: int(count) for name, count in content["counts"].items()}
            state = decoder.fields(content["state"])
            is_counted = [record.iteration for record in history] == [*range(len(history) or 1)]
            if not (is_counted and all(isinstance(state[n], kind) for n, kind in _STATE.items())):
                raise ValueError
            saved = Saved(**state, history=history, counts=counts)
            for x in saved.point.x, saved.progress.best_x:
                if x is not None and (len(x), x.dtype) != (len(probe), probe.dtype):
                    raise ValueError
            return saved

    def _check_shared(self, own: dict[str, Any]) -> None:
        """Only rank 0's numbers are written."""
        sums = np.array([1.0, -1.0]) * zlib.crc32(json.dumps(own).encode())
        self._comm.vote(sums)
        if sums[0] != -sums[1]:
            raise InputError(
                "a checkpoint cannot hold this state, which differs between the ranks. Keep what "
                "is a rank's own in a vector"
            )

    def _foreign(self, difference: str) -> InputError:
        return InputError(
            f"the checkpoint {self.path} is of another problem or method: {difference}. It is left "
            "as it is; to begin anew, remove it or name another folder"
        )

    @contextlib.contextmanager
    def _making_sense(self) -> Iterator[None]:
        try:
            yield
        except (FormatError, FileError):
            raise
        except (*_NONSENSE, Error):
            raise file.damaged(self.path, "its text does not describe a run") from None


def _described(method: Method, settings: Settings, x: Vector) -> dict[str, str]:
    parameters = inspect.signature(method.iterate).parameters
    defaults = {name: _text(parameter.default) for name, parameter in parameters.items()}
    options: Mapping[str, str] = {name: _text(v) for name, v in settings.options.items()}
    return {
        "method": method.name,
        **({"reproducible": "True"} if settings.reproducible else {}),
        **{name: text for name, text in options.items() if text != defaults.get(name)},
        "number of variables": str(len(x)),
        "number type": x.dtype.name,
    }


def _text(option: Any) -> str:
    """The same in every process, which the repr of most objects is not."""
    if isinstance(option, numbers.Real) and not isinstance(option, bool):
        return repr(float(option)).removesuffix(".0")
    if option is None or isinstance(option, bool | np.bool_ | str):
        return str(option)
    if dataclasses.is_dataclass(option) and not isinstance(option, type):
        fields = (f"{f.name}={_text(getattr(option, f.name))}" for f in dataclasses.fields(option))
        return f"{type(option).__name__}({', '.join(fields)})"
    return getattr(option, "__name__", type(option).__name__)
