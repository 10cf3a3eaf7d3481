"""Small nonlinear models whose optima are known, written in other units."""

from typing import NamedTuple

import numpy as np
from nl_cases import read

INF = np.inf


class Model(NamedTuple):
    """`x` is the optimum, and `start` feasible. A row is (expression, lower, upper)."""

    objective: str
    rows: list
    lower: float
    x: np.ndarray
    start: np.ndarray


def total(template, numbers):
    terms = (template.format(x=f"x{j}", c=f"n{float(c)!r}") for j, c in enumerate(numbers))
    return f"o54 {len(numbers)} {' '.join(terms)}"


def box_volume(c, level, far):
    """The cheapest box of a given volume."""
    product = "o2 " * (len(c) - 1) + " ".join(f"x{j}" for j in range(len(c)))
    x = (level * c.prod()) ** (1 / len(c)) / c
    return Model(total("o2 {c} {x}", c), [(product, level, INF)], 0.0, x, x.max() * far + 0 * c)


def ball(c, level, far):
    x = -level * c / np.linalg.norm(c)
    rows = [(total("o77 {x}", c), -INF, level**2)]
    return Model(total("o2 {c} {x}", c), rows, -INF, x, -x[::-1] * (1 - 1 / far))


def entropy(c, level, far):
    start = np.append(1.0, np.full(len(c) - 1, 1 / far))
    rows = [(total("{x}", c), level, level)]
    objective = total("o2 {x} o43 o3 {x} {c}", c)
    return Model(objective, rows, 0.0, level * c / c.sum(), level * start / start.sum())


def utility(c, level, far):
    rows = [(total("{x}", c), -INF, level)]
    x = level * c / c.sum()
    return Model(total("o16 o2 {c} o43 {x}", c), rows, 0.0, x, x[::-1] / far)


def lifetimes(c, level, far):
    return Model(total("o0 o43 {x} o3 {c} {x}", c), [], 0.01, c, c[::-1] * far)


def valley(c, level, far):
    objective = f"o0 o2 n{float(10 * c[0])} o77 o1 x1 o77 x0 o77 o1 x0 n1"
    return Model(objective, [], -INF, np.ones(2), np.array([-1.0, 1.0]) * far**0.5)


def reciprocals(c, level, far):
    """The least sum whose weighted reciprocals are bounded."""
    x = c**0.5 * (c**0.5).sum() / level
    return Model(total("{x}", c), [(total("o3 {c} {x}", c), -INF, level)], 0.0, x, x * far)


MODELS = box_volume, ball, entropy, utility, lifetimes, valley, reciprocals


def in_units(folder, model, cost=1.0, row=1.0, units=1.0, shift=0.0, constant=0.0):
    """The program in u = units * (x + shift), and the function that gives x from u."""
    n = len(model.x)
    units, shift = np.broadcast_to(units, n) + 0.0, np.broadcast_to(shift, n) + 0.0

    def written(expression, factor):
        for j in range(n):
            expression = expression.replace(f"x{j}", f"v{n + j}")
        return f"o2 n{float(factor)} {expression}"

    defined = [([(j, 1 / units[j])], f"n{-shift[j]}") for j in range(n)]
    rows = [(written(h, row), ("0", float(row * a), float(row * b))) for h, a, b in model.rows]
    extra = [("x", n), *(("", j, float(u)) for j, u in enumerate(units * (model.start + shift)))]
    extra += [("b",), *(("0", float(u), INF) for u in units * (model.lower + shift))]
    objective = f"o0 n{float(constant)} {written(model.objective, cost)}"
    program = read(folder, n, objective, rows, defined=defined, extra=extra)
    return program, lambda u: u / units - shift
