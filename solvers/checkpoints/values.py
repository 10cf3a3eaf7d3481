"""What a method keeps on its state, as JSON and a list of vectors, and back.

Reading runs no code that the file names: it builds only the records that are declared `stored`.
"""

import dataclasses
import numbers
import types
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any, TypeVar, get_args

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.internal import OperandError
from opdsl.solvers.interfaces.formulation import Formulation, Point, Space
from opdsl.solvers.interfaces.result import Halt

T = TypeVar("T", bound=type)

_RECORDS: dict[str, type] = {}
_NAMES: dict[type, str] = {}
# Rows and variables may share a layout on this many ranks and not on that many. Then a name tells.
_NAMES_ON_ROWS = {"y", "dy", "r", "rows", "row_factors"}
_BITS = "PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64"


def stored(name: str) -> Callable[[T], T]:
    """Let a dataclass or named tuple be saved. `name` and the fields are part of the format."""

    def declare(kind: T) -> T:
        _RECORDS[name], _NAMES[kind] = kind, name
        return kind

    return declare


class Encoder:
    """Objects that are held twice are stored once, and come back as one."""

    def __init__(self, form: Formulation, x: Vector) -> None:
        self._spaces = form.spaces_of(x)
        self._vectors: list[tuple[Vector, Space | None]] = []
        self._points: list[Point] = []
        self._known: dict[int, Any] = {}

    def vectors(self) -> Iterator[Vector]:
        """One at a time, since each may be a copy. Collective."""
        for vector, space in self._vectors:
            floats = od.vector(vector, dtype=float)
            yield space.ordered(floats) if space else od.vector(floats, layout="split")

    def fields(self, values: dict[str, Any], spaces: Any = None) -> dict[str, Any]:
        return {name: self._value(v, name, spaces or self._spaces) for name, v in values.items()}

    def _value(self, value: Any, name: str, spaces: dict[str, Space]) -> Any:
        if value is None or isinstance(value, bool | str):
            return value
        if isinstance(value, np.bool_ | numbers.Integral):
            return bool(value) if isinstance(value, np.bool_) else int(value)
        if isinstance(value, numbers.Real):
            return float(value)
        if id(value) in self._known:
            return self._known[id(value)]
        if isinstance(value, Vector):
            return self._vector(value, name, spaces)
        if isinstance(value, Point):
            return self._point(value)
        if isinstance(value, Halt):
            proof = {"certificate": self._value(value.certificate, name, {})}
            return {"halt": {"status": value.status.value, "message": value.message, **proof}}
        if type(value) in _NAMES:
            own = _fields_of(value)
            return {"record": _NAMES[type(value)], "fields": self.fields(own, spaces)}
        if type(value) in (list, tuple):
            items = [self._value(item, name, spaces) for item in value]
            return items if type(value) is list else {"tuple": items}
        if type(value) is deque:
            return {"deque": self._value(list(value), name, spaces), "maxlen": value.maxlen}
        if isinstance(value, np.random.Generator) and type(value.bit_generator).__name__ in _BITS:
            return {"generator": self.fields(dict(value.bit_generator.state))}
        if isinstance(value, np.ndarray) and value.dtype.kind == "c":
            return {"complex": self._value([value.real, value.imag], name, spaces)}
        if type(value) is dict and all(isinstance(key, str) for key in value):
            return {"dict": self.fields(value, spaces)}
        if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
            flat = value.reshape(-1).tolist()
            return {"array": flat, "type": value.dtype.name, "shape": list(value.shape)}
        raise OperandError(
            f"a checkpoint cannot hold {name}, a {type(value).__name__}. Keep on the state only "
            "numbers, texts, vectors, arrays, points, NumPy's generators, and lists, tuples, "
            "deques and dictionaries of them"
        )

    def _vector(self, vector: Vector, name: str, spaces: dict[str, Space]) -> Any:
        fitting = [side for side, space in spaces.items() if space.layout is vector.layout]
        side = "replicated" if vector.layout.replicated else "split"
        if fitting:
            side = fitting[-1] if name in _NAMES_ON_ROWS else fitting[0]
        entry = {"vector": len(self._vectors), "on": side, "type": vector.dtype.name}
        self._vectors.append((vector, spaces.get(side)))
        return self._known.setdefault(id(vector), entry)

    def _point(self, point: Point) -> Any:
        form, number = point.form, len(self._points)
        self._points.append(point)
        self._known[id(point)] = {"point": number}
        fields = self.fields(form.saved(point), form.spaces_of(point.x))
        return {"point": number, "form": form.variant_name, "fields": fields}


class Decoder:
    """Raises a built-in error where the text makes no sense. Collective."""

    def __init__(self, form: Formulation, x: Vector, read: Callable[[int], Vector]) -> None:
        self._form, self._x, self._spaces, self._read = form, x, form.spaces_of(x), read
        self._vectors: dict[int, Vector] = {}
        self._points: dict[int, Point] = {}

    def fields(self, values: dict[str, Any], spaces: Any = None) -> dict[str, Any]:
        return {name: self._value(v, spaces or self._spaces) for name, v in values.items()}

    def _value(self, value: Any, spaces: dict[str, Space]) -> Any:
        match value:
            case list():
                return [self._value(item, spaces) for item in value]
            case {"tuple": list(items)}:
                return tuple(self._value(items, spaces))
            case {"dict": fields}:
                return self.fields(fields, spaces)
            case {"deque": list(items), "maxlen": int() | None as most}:
                return deque(self._value(items, spaces), most)
            case {"generator": {"bit_generator": name} as fields} if name in _BITS:
                bits = getattr(np.random, name)()
                bits.state = state = self.fields(fields)
                places = state["state"].get("pos", 0), state.get("buffer_pos", 0)
                if not (0 <= places[0] <= 624 and 0 <= places[1] <= 4):  # NumPy trusts them
                    raise ValueError(places)
                return np.random.Generator(bits)
            case {"complex": [real, imaginary]}:
                whole = np.array(self._value(real, spaces) + np.complex64(0))
                whole.imag = self._value(imaginary, spaces)
                return whole
            case {"record": name, "fields": fields}:
                return _record(_RECORDS[name], self.fields(fields, spaces))
            case {"halt": fields}:
                return Halt(**self.fields(fields))
            case {"array": list(flat), "type": str(kind), "shape": shape}:
                if np.dtype(kind).kind in "biuf":
                    return np.array(flat, kind).reshape(shape)
            case {"vector": int(number), "on": side, "type": "float64" | "float32" | "bool"}:
                if number not in self._vectors:
                    self._vectors[number] = self._vector(number, side, spaces).astype(value["type"])
                return self._vectors[number]
            case {"point": number, "form": name, "fields": fields}:
                form = self._form.variant(name) if name else self._form
                carried = self.fields(fields, form.spaces_of(self._x))
                return self._points.setdefault(number, form.restored(**carried))
            case {"point": number}:
                return self._points[number]
            case int() if abs(value) <= 2**128:  # a larger one may not fit a float
                return value
            case None | float() | str():
                return value
        raise ValueError(value)

    def _vector(self, number: int, side: str, spaces: dict[str, Space]) -> Vector:
        vector = self._read(number)
        if side in ("split", "replicated"):
            return od.vector(vector, layout=side)
        if len(vector) != spaces[side].layout.size:
            raise ValueError(side)
        return spaces[side].placed(vector)


def _record(kind: type, fields: dict[str, Any]) -> Any:
    if not all(_fits(value, kind.__annotations__[name]) for name, value in fields.items()):
        raise TypeError(kind)
    return kind(**fields)


def _fits(value: Any, annotation: Any) -> bool:
    if isinstance(annotation, types.UnionType):
        return any(_fits(value, choice) for choice in get_args(annotation))
    if annotation in (bool, int, float):
        return isinstance(value, int | float)
    return annotation not in (Vector, Point, types.NoneType) or isinstance(value, annotation)


def _fields_of(record: Any) -> dict[str, Any]:
    if hasattr(record, "_asdict"):
        return dict(record._asdict())
    return {field.name: getattr(record, field.name) for field in dataclasses.fields(record)}
