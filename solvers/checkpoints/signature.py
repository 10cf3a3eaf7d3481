"""Telling whether a checkpoint is of this problem, by what the problem gives at one point.

A hash would not do. Functions have none, and data that is computed, such as nu from max|A'b|, may
differ in its last bits between rank counts.
"""

import math
import numbers
from collections import Counter
from typing import Any

import numpy as np

import opdsl as od
from opdsl import Vector
from opdsl.solvers.interfaces.constrained import index_noise
from opdsl.solvers.interfaces.formulation import Formulation, Space

Signature = dict[str, list[float]]  # for each trait, a weighted sum and the size of its terms

_ALIKE = {8: 1e-10, 4: 1e-4}  # by bytes a number
_BEYOND = 800.0  # the asinh of any float


def probe_near(form: Formulation, x: Vector) -> Vector:
    """A point without the zeros and symmetries of a start, behind which data could hide."""
    space = form.spaces_of(x)["variables"]
    noise = space.placed(index_noise(space.ordered(x.astype(float))))
    return form.admissible((x + 0.01 * (1 + abs(x)) * noise).astype(x.dtype)).copy()


def signature(form: Formulation, probe: Vector) -> Signature:
    spaces, counts = form.spaces_of(probe), Counter(form.counts)
    found = {
        name: _digest(value, spaces[side])
        for side, traits in form.traits(probe).items()
        for name, value in traits.items()
    }
    form.counts.subtract(Counter(form.counts) - counts)  # no part of the run
    return found


def first_difference(ours: Signature, theirs: Signature, like: Vector) -> str | None:
    for name in {**ours, **theirs}:
        if name not in ours or name not in theirs:
            return name
        (a, size), (b, other_size) = ours[name], theirs[name]
        if not abs(a - b) + abs(size - other_size) <= _ALIKE[like.dtype.itemsize] * size:
            return name
    return None


def _digest(value: Any, space: Space) -> list[float]:
    if isinstance(value, numbers.Real):
        return [number := float(_tamed(float(value))), abs(number)]
    v = space.ordered(od.vector(value, layout=space.layout, dtype=float))
    terms = od.from_local(_tamed(v.local), layout=v.layout)
    return [od.dot(terms, index_noise(v)), math.sqrt(od.dot(terms, terms))]


def _tamed(values: Any) -> Any:
    """So that a huge entry cannot hide a change in the others."""
    return np.nan_to_num(np.arcsinh(values), nan=2 * _BEYOND, posinf=_BEYOND, neginf=-_BEYOND)
