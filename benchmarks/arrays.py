"""Stencils and a row-wise softmax beside hand-written Numba loops, and what they allocate."""

import timing

timing.pin_cores()

import tracemalloc

import numba
import numpy as np

import opdsl as od
from opdsl.internal import release_spares

rng = np.random.default_rng(0)


def five_points(U, V):
    V[1:-1, 1:-1] = 0.25 * (U[:-2, 1:-1] + U[2:, 1:-1] + U[1:-1, :-2] + U[1:-1, 2:])
    return V


@numba.njit
def five_points_by_hand(U, V):
    for i in range(U.shape[0] - 2):
        for j in range(U.shape[1] - 2):
            V[i + 1, j + 1] = 0.25 * (U[i, j + 1] + U[i + 2, j + 1] + U[i + 1, j] + U[i + 1, j + 2])
    return V


def seven_points(U, V):
    c = slice(1, -1)
    V[c, c, c] = (
        U[:-2, c, c] + U[2:, c, c] + U[c, :-2, c] + U[c, 2:, c] + U[c, c, :-2] + U[c, c, 2:]
    ) - 6 * U[c, c, c]
    return V


@numba.njit
def seven_points_by_hand(U, V):
    for i in range(1, U.shape[0] - 1):
        for j in range(1, U.shape[1] - 1):
            for k in range(U.shape[2] - 2):
                across = U[i - 1, j, k + 1] + U[i + 1, j, k + 1] + U[i, j - 1, k + 1]
                total = across + U[i, j + 1, k + 1] + U[i, j, k] + U[i, j, k + 2]
                V[i, j, k + 1] = total - 6 * U[i, j, k + 1]
    return V


def softmax(Z, _):
    P = np.exp(Z - Z.max(axis=1, keepdims=True))
    P /= P.sum(axis=1, keepdims=True)
    return P


@numba.njit(error_model="numpy")
def softmax_by_hand(Z, P):
    for i in range(Z.shape[0]):
        top, total = Z[i].max(), 0.0
        for j in range(Z.shape[1]):
            P[i, j] = np.exp(Z[i, j] - top)
            total += P[i, j]
        for j in range(Z.shape[1]):
            P[i, j] /= total
    return P


def compare(function, by_hand, shape):
    given = rng.standard_normal(shape), np.zeros(shape)
    ours = [od.array(array) for array in given]
    contenders = {"opdsl": lambda: function(*ours).local, "Numba": lambda: by_hand(*given)}
    np.testing.assert_allclose(*(contender() for contender in contenders.values()), atol=1e-13)
    times = timing.side_by_side(contenders)
    timing.show(f"{function.__name__}, {shape}", times)
    timing.check("time over the Numba loop's", times["opdsl"] / times["Numba"], at_most=1.2)
    release_spares(ours[0])
    tracemalloc.start()
    result = function(*ours)
    beyond = tracemalloc.get_traced_memory()[1] / result.nbytes - (result is not ours[1])
    tracemalloc.stop()
    timing.check("memory beyond operands and result, in arrays", beyond, at_most=0.2)


compare(five_points, five_points_by_hand, (1000, 1000))
compare(seven_points, seven_points_by_hand, (100, 100, 100))
for rows in 1000, 100_000:
    compare(softmax, softmax_by_hand, (rows, 10**6 // rows))
timing.finish()
