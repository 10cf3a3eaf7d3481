"""Derivatives through arrays agree with NumPy's differences, and `minimize` takes arrays."""

import runpy
import warnings
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.sparse
import scipy.special
from interpreter import interpreted
from numpy_calls import DATA
from support import ROOT, call_on_ranks, long

import opdsl as od
from opdsl import solvers
from opdsl.derivatives import differentiate

MAPS = """
A * B[0] - A.T[:, :1].T / (2 + A[:, :1] ** 2)
A.reshape(3, 15)[::-1, 1::2].T ** 3
A.sum(0) * A.max(0) + A.min(1)[:5] * A.prod(0) + A.max()
A.mean(1) * A.var(1) + A.std(0).sum() + np.linalg.norm(A, axis=1)
A.sum(0, where=M) * A.max(where=M, initial=0) + np.nanmean(A * N) + np.ptp(A)
A[i] * A[i, i % 5][:, None]
A[M] ** 2
A[A > 0] ** 2 + A[np.argmax(A[:, 0]), 1]
W @ A @ A.T @ A[:, 0] + np.outer(A[0], A[1]).trace()
A.reshape(3, 3, 5) @ A[:5]
(sparse @ A) ** 2 + (A.T @ sparse.T).T
np.einsum("ij,kj,kl->il", A, A, B) + np.kron(A[:3, :1], A[:3]) + np.einsum("ij,ij", A, A)
np.cross(A[:, :3], A[:, 2:]) + np.vecdot(A, A)[:, None]
np.sort(A, 0) * np.cumsum(A, 1) + np.cumsum(A, 0) * np.sort(A.ravel())[3]
np.median(A, 0) * np.quantile(A, 0.3) + np.average(A, 0, A[:, 0] ** 2)
np.vstack([A, A[0] ** 2]) * np.pad(A, ((1, 0), (0, 0)), "reflect") + np.tile(A[:5], (2, 1))
np.stack([np.roll(A, 1, 0), np.triu(A) ** 2])[..., 1:] * np.diff(A)
np.diag(A[0]) @ np.repeat(np.diag(A), 2).reshape(5, 2)
np.gradient(A, axis=0) * np.convolve(A[:, 0], A[0, :3], "same")[:, None] + np.trapezoid(A[0] ** 2)
np.interp(A, [-1, 0, 1], A[0, :3]) * special.expit(A) + special.erf(A)
np.bincount(i, A.ravel()[:41] ** 2) + np.take_along_axis(A, np.argsort(A, 0), 0)[:, 0]
np.linalg.solve(S + A.T @ A, A[0]) + np.linalg.inv(S + A[:5])[0]
A[0] * np.linalg.slogdet(S + A[:5])[1] + np.linalg.det(A[4:])
written(A, i, M)
""".strip().splitlines()


def written(A, i, M):
    U = A.copy()
    U[1:-1, 1:-1] = U[:-2, 1:-1] * U[2:, 1:-1]
    U[M] *= 2
    U[i[:6], 0] = A[:6, 1] ** 2
    np.add.at(U, i[:9], A * A)
    np.fill_diagonal(U, A[8] ** 2)
    U.T[0, 1] = A[2, 2] * A[3, 3]
    return U


def map_of(source, convert):
    names = {name: convert(array) for name, array in DATA.items()}
    names |= {"np": np, "special": scipy.special, "written": written}
    names["sparse"] = scipy.sparse.csr_array(DATA["W"])
    return lambda A: eval(source, {**names, "A": A})


def check_map(source):
    A, h, rng = DATA["A"], 1e-5, np.random.default_rng(1)
    ours, theirs = map_of(source, od.array), map_of(source, np.copy)
    V, weights = rng.standard_normal(A.shape), rng.standard_normal(theirs(A).shape)
    steps = h * np.eye(A.size).reshape(-1, *A.shape)
    J = np.array([(theirs(A + step) - theirs(A - step)) / (2 * h) for step in steps])
    pulled = (J.reshape(A.size, -1) @ weights.ravel()).reshape(A.shape)

    def check(got, expected):
        np.testing.assert_allclose(got.gather(), expected, 1e-5, 1e-5, err_msg=source)

    def f(A):
        return np.sum(ours(A) * weights)

    check(od.vjp(ours, od.array(A), weights), pulled)
    check(od.jvp(ours, od.array(A), V), np.tensordot(V.ravel(), J, 1))
    point = differentiate(f, od.array(A, split=1))
    check(point.gradient, pulled)
    ahead, behind = (od.grad(f)(od.array(A + t * V)).gather() for t in (h, -h))
    check(point.hessian_product(V), (ahead - behind) / (2 * h))


def check_maps(step):
    with interpreted(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for source in MAPS[::step]:
            check_map(source)


@pytest.mark.parametrize(("ranks", "step"), [(1, 1), (2, 5), long(2, 1), long(3, 1)])
def test_derivatives_agree_with_differences(ranks, step):
    call_on_ranks(check_maps, step, ranks=ranks)


@pytest.mark.parametrize("name", ["fft.fft", "cumprod", "linalg.eigvalsh", "linalg.pinv"])
def test_what_has_no_derivative_is_refused(name):
    function = eval(f"np.{name}")
    with interpreted(), pytest.raises(od.Error, match="no derivative"):
        od.grad(lambda S: np.sum(abs(function(S))))(od.array(DATA["S"], split=None))


def check_minimize():
    softmax = SimpleNamespace(**runpy.run_path(ROOT / "benchmarks/methods/loops/softmax.py"))
    data = softmax.make(144, np.random.default_rng(0))
    A, Y, W = data["A"], data["Y"], data["W"]
    given, image = (od.matrix(A), od.array(Y)), DATA["A"]

    def distance(U):
        return 0.5 * od.sum((U - image) ** 2)

    penalty = SimpleNamespace(value=lambda U: 0.0, prox=lambda U, step: od.maximum(U, image[0]))
    lower, start = np.broadcast_to(image[0], image.shape), np.ones((9, 5)) * 4
    with interpreted():
        result = solvers.minimize(lambda W: softmax.objective(od, W, *given), od.array(W))
        found = result.x.gather()
        gradient = A.T @ (scipy.special.softmax(A @ found, axis=1) - Y) + found
        assert result.status == "optimal" and abs(gradient).max() <= 1e-6
        assert f"shape {W.shape}" in repr(result)
        for f, options in [
            (distance, {"lower": image[0]}),
            (distance, {"lower": od.array(lower), "grad": lambda U: U - image}),
            (lambda U: (distance(U), U - image), {"lower": lower, "grad": True}),
            (distance, {"project": lambda U: od.maximum(U, lower)}),
            (distance, {"penalty": penalty}),
            (distance, {"constraints": solvers.Constraint(lambda U: U, lower, None)}),
        ]:
            result = solvers.minimize(f, start, **options)
            assert result.status == "optimal", options
            np.testing.assert_allclose(result.x.gather(), np.maximum(image, lower), atol=1e-5)
        assert solvers.minimize(f, result, **options).x.shape == (9, 5)
        with pytest.raises(od.Error, match=r"lower has the shape \(9,\)"):
            solvers.minimize(distance, start, lower=np.zeros(9))
        with pytest.raises(od.Error, match=r"grad gave the shape \(5, 9\)"):
            solvers.minimize(distance, start, grad=lambda U: U.T)


@pytest.mark.parametrize("ranks", [1, long(2), long(3)])
def test_minimize_takes_and_gives_the_shape(ranks):
    call_on_ranks(check_minimize, ranks=ranks)


def test_fits_whose_slopes_meet_zero_times_infinity():
    t, u = np.array([0.0, 1, 2, 4, 8]), np.array([0, 200, 700, 790, 800, 810, 900.0])
    T, U, z = od.vector(t), od.vector(u), 1 / (1 + np.exp(-0.2 * (u - 805)))
    fits = [
        (lambda p: 1 / (1 + od.exp(-p[0] * (U - p[1]))) - z, [1.0, 803], None, [0.2, 805]),
        (lambda p: od.sqrt(p[0] * T) - np.sqrt(3 * t), [1.0], 0.01, [3]),
        (lambda p: p[0] * T ** p[1] - 2 * t**1.5, [1.0, 1.0], None, [2, 1.5]),
    ]
    with interpreted():
        for residual, start, lower, expected in fits:
            result = solvers.minimize(
                lambda p, r=residual: od.sum(r(p) ** 2), start, lower=lower, max_iter=200
            )
            assert result.status == "optimal"
            np.testing.assert_allclose(result.x.gather(), expected, atol=1e-4)
        result = solvers.minimize(lambda x: np.std(x) + od.sum((x - [0, 3, 6]) ** 2), np.zeros(3))
        assert result.status == "optimal" and result.objective == pytest.approx(2.366156, abs=1e-5)


@pytest.mark.parametrize("f", [lambda x: od.sum(abs(x) ** 2), lambda x: od.hypot(x[0], x[1]) ** 2])
def test_the_square_of_a_kink_keeps_its_hessian(f):
    with interpreted():
        assert list(differentiate(f, od.zeros(2)).hessian_product([1.0, 1.0])) == [2, 2]
