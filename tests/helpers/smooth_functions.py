"""Standard test functions. Each has its gradient written out in NumPy, to check results with."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from support import DATA

import opdsl as od
from opdsl import problems


class Case(NamedTuple):
    f: Callable
    gradient: Callable
    x0: np.ndarray
    lower: Any
    upper: Any

    def projected_gradient(self, x, bounded=True):
        x = np.asarray(x, float)
        lower, upper = (self.lower, self.upper) if bounded else (-math.inf, math.inf)
        assert np.all(lower <= x) and np.all(x <= upper)
        return np.abs(np.clip(-self.gradient(x), lower - x, upper - x)).max()


def _spread(left, right):
    """The gradient of a sum over neighbours, from each term's two partial derivatives."""
    return np.append(left, 0) + np.append(0, right)


def rosenbrock(n):
    def f(x):
        return np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    def gradient(x):
        t = x[1:] - x[:-1] ** 2
        return _spread(-400 * x[:-1] * t - 2 * (1 - x[:-1]), 200 * t)

    return Case(f, gradient, np.resize([-1.2, 1.0], n), -1.5, 0.8)


def engvall(n):
    def f(x):
        return np.sum((x[:-1] ** 2 + x[1:] ** 2) ** 2 - 4 * x[:-1] + 3)

    def gradient(x):
        t = 4 * (x[:-1] ** 2 + x[1:] ** 2)
        return _spread(t * x[:-1] - 4, t * x[1:])

    return Case(f, gradient, np.full(n, 2.0), 0.3, 3.0)


def _quadratic(curvatures, b):
    c, t = od.vector(curvatures / 2), od.vector(b)
    return Case(
        lambda x: od.sum(c * x * x - t * x),
        lambda x: curvatures * x - b,
        np.zeros(len(b)),
        -0.2,
        0.3,
    )


def mild_quadratic(n):
    return _quadratic(np.linspace(1, 10, n), 3 * np.cos(np.arange(n)))


def ill_conditioned_quadratic(n):
    curvatures = np.geomspace(1, 1e5, n)
    return _quadratic(curvatures, 0.4 * curvatures * np.cos(np.arange(n)))


def obstacle(n):
    """A string on springs, pulled across a bound."""
    load = 2e-3 * np.sin(np.arange(n) / 20)
    pull = od.vector(load)

    def f(x):
        return 0.5 * od.sum((x[1:] - x[:-1]) ** 2) + od.sum(5e-5 * x * x - pull * x)

    def gradient(x):
        return _spread(-np.diff(x), np.diff(x)) + 1e-4 * x - load

    return Case(f, gradient, np.zeros(n), -0.3, 0.4)


def exponentials(n):
    """Raydan's function, less its minimum: the values end in cancellation."""
    weights = np.linspace(0.1, 20, n)
    w = od.vector(weights)
    return Case(
        lambda x: od.sum(w * (od.exp(x) - x - 1)),
        lambda x: weights * np.expm1(x),
        np.ones(n),
        np.resize([-1.0, 0.25, 0.0], n),
        2.0,
    )


def double_well(n):
    def f(x):
        return od.sum((x * x - 1) ** 2) + od.sum((x[1:] - x[:-1]) ** 2)

    def gradient(x):
        return 4 * x * (x * x - 1) + 2 * _spread(-np.diff(x), np.diff(x))

    return Case(f, gradient, 0.1 * np.sin(np.arange(n) / 7 + 0.3), -0.9, 2.0)


def quartic(n):
    """The Hessian vanishes at the minimum."""
    centre = np.cos(np.arange(n))
    c = od.vector(centre)
    return Case(
        lambda x: od.sum((x - c) ** 4), lambda x: 4 * (x - centre) ** 3, np.full(n, 3.0), 0.0, 5.0
    )


def penalty(n):
    """The first penalty function of Moré, Garbow and Hillstrom: a sum inside the expression."""
    return Case(
        lambda x: 1e-5 * od.sum((x - 1) ** 2) + (od.dot(x, x) - 0.25) ** 2,
        lambda x: 2e-5 * (x - 1) + 4 * (x @ x - 0.25) * x,
        np.linspace(1, 10, n),
        np.resize([0.2, -1.0, -1.0], n) / math.sqrt(n),
        10.0,
    )


def denoising(n):
    signal = np.sign(np.sin(np.arange(n) / 30)) + np.random.default_rng(0).normal(0, 0.3, n)
    b = od.vector(signal)

    def f(x):
        return 0.5 * od.sum((x - b) ** 2) + od.sum(od.sqrt((x[1:] - x[:-1]) ** 2 + 1e-3))

    def gradient(x):
        t = np.diff(x) / np.sqrt(np.diff(x) ** 2 + 1e-3)
        return x - signal + _spread(-t, t)

    return Case(f, gradient, np.zeros(n), -1.0, 1.0)


def logistic(name):
    data = problems.read_data(DATA / "libsvm" / name)
    A, labels = data.A.to_scipy(), np.where(data.b.gather() == od.max(data.b), 1.0, -1.0)
    y = od.vector(labels, layout=data.b.layout)

    def f(x):
        return od.sum(od.logaddexp(0.0, -y * (data.A @ x))) + 0.5 * od.dot(x, x)

    def gradient(x):
        return x - A.T @ (labels * np.exp(-np.logaddexp(0, labels * (A @ x))))

    return Case(f, gradient, np.zeros(A.shape[1]), -0.5, 0.5)


FUNCTIONS = [
    rosenbrock, engvall, mild_quadratic, ill_conditioned_quadratic, obstacle,
    exponentials, double_well, quartic, penalty, denoising,
]  # fmt: skip
