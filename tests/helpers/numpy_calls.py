"""Calls of each of NumPy's functions that we have, as source text, with data for them."""
# ruff: noqa: E501

import numpy as np
import scipy.special

import opdsl as od

_rng = np.random.default_rng(0)
_shapes = {"x": 41, "y": 41, "v": 3, "A": (9, 5), "B": (9, 5), "W": (4, 9), "T": (3, 7, 4)}
DATA = {name: _rng.standard_normal(shape) for name, shape in _shapes.items()}
DATA |= {
    "S": DATA["A"].T @ DATA["A"] + np.eye(5),
    "N": np.where(DATA["A"] > 0.7, np.nan, DATA["B"]),
    "F": DATA["B"].astype(np.float32),
    "Z": DATA["A"] + 1j * DATA["B"],
    "i": _rng.integers(9, size=41),
    "K": _rng.integers(-5, 5, (9, 5), np.int32),
    "M": DATA["A"] > 0,
}

# Each line has calls of one function or more, which it names as `xp.name`.
CALLS = """
xp.add(A, B[0]), xp.power(abs(A), B), xp.logical_and(M, K), xp.conj(Z), xp.subtract.outer(x, v)
special.expit(A), special.erf(A), xp.exp(A), xp.maximum(K, 0.5), xp.floor_divide(K, 2), Z * Z / 2
xp.where(M, A, 0), xp.clip(A, 0, None), np.clip(a=A, a_min=-1, a_max=B), xp.real(Z), xp.imag(Z)
xp.isclose(A, B, 1), xp.allclose(A, A), xp.array_equal(A, B), xp.astype(A, int), xp.copy(A)
xp.round(A, 2), xp.around(100 * F, -1), K.round(), xp.angle(Z), xp.angle(Z, True), xp.sinc(K / 2)
xp.nan_to_num(N), xp.nan_to_num(1 / K, posinf=9), xp.isposinf(1 / K), xp.isneginf(-1 / K)
xp.select([M, K > 0], [A, 2], -1), xp.select([M], [K])
xp.sum(A, 0), np.sum(a=K), xp.sum(A, 1, where=M, initial=2), xp.sum(K, where=M[0]), xp.sum(M, (0, 1))
xp.prod(A, 0), xp.prod(K, 1, where=M, initial=2), xp.any(K, 0, where=M), xp.all(K, where=M)
xp.max(A, 1), xp.max(A, where=M, initial=0), xp.max(A[:0], 0, initial=3), xp.amax(K, initial=9)
xp.min(K, 0), xp.min(F, 0, where=M, initial=1), xp.amin(x[:0], initial=np.inf), xp.ptp(A, 0), xp.ptp(K)
xp.mean(K, 0), xp.mean(F, 0, where=M), xp.var(A, 0, ddof=1), xp.var(Z, where=M), xp.std(A, 0, where=M)
xp.count_nonzero(K, 0), xp.linalg.norm(A, 1), xp.linalg.norm(Z, axis=0), xp.linalg.vector_norm(A, ord=3)
xp.average(A), xp.average(A, 1, np.arange(5)), xp.average(K, 0, A[:, 0] ** 2), xp.average(F, weights=F * F)
xp.nansum(N, 0), xp.nanprod(N, 1), xp.nanmin(N), xp.nanmax(N, 0), xp.nanmax(N * np.nan, 0)
xp.nanmean(N), xp.nanmean(N, 0), xp.nanvar(N, 0, ddof=1), xp.nanstd(N), xp.nanmean(K)
xp.reshape(A, (5, 9)), xp.reshape(A, -1, order="F"), xp.ravel(W), xp.transpose(T, (1, 0, 2)), A.mT
xp.swapaxes(T, 0, 2), xp.moveaxis(T, 0, -1), xp.matrix_transpose(T), xp.linalg.matrix_transpose(T)
xp.flip(T, 1), xp.fliplr(A), xp.flipud(A), xp.rot90(A), xp.rot90(T, 3, (2, 1)), xp.squeeze(A[:1])
xp.expand_dims(A, 1), xp.broadcast_to(x, (2, 41)), xp.broadcast_arrays(A, B[0], 2.0)
xp.atleast_1d(x[0, ...]), xp.atleast_2d(x, A), xp.atleast_3d(x, A, x[0, ...]), xp.ascontiguousarray(A.T)
xp.split(A, 3), xp.split(x, [2, 30, 50]), xp.array_split(A, 3, 1), xp.hsplit(W, 3), xp.vsplit(W, 2)
xp.concatenate([A, K]), xp.stack([A, B], -1), xp.hstack([x, 1.0, v]), xp.hstack([A, B])
xp.vstack([x, y]), xp.vstack([A, B[0]]), xp.dstack([A, B]), xp.column_stack([A, B[:, 0]])
xp.block([[A, B], [S, np.eye(5)]]), xp.block([x, 1.0]), xp.append(x, 2), xp.append(A, B, 1)
xp.tile(v, 3), xp.tile(x, (2, 1)), xp.tile(A, (2, 1, 2)), xp.repeat(A, 2, 0), A.repeat(3), xp.kron(A, S)
xp.roll(A, (1, -2), (0, 1)), xp.diff(A, 2, 0), xp.diff(x, prepend=0), xp.fft.fftshift(A), xp.fft.ifftshift(x)
xp.pad(A, 1), xp.pad(K, ((0, 2), (1, 0)), constant_values=(7, 8)), xp.pad(x, (2, 0), "edge")
xp.pad(A, 2, "wrap"), xp.pad(A, (1, 3), "reflect"), xp.pad(W, 4, mode="symmetric")
xp.gradient(A), xp.gradient(K, 0.5, axis=0), xp.gradient(T, 1, 2, 3, edge_order=2)
xp.trapezoid(A, dx=0.5), xp.trapezoid(x, y), xp.trapezoid(A, B, axis=0), xp.meshgrid(x, v)
xp.meshgrid(x, v, i[:2], indexing="ij"), xp.meshgrid(x, v, sparse=True)
xp.convolve(x, v), xp.convolve(v[:2], x, "same"), xp.convolve(i, [1, 2, 1], "valid"), xp.correlate(x, y[:4], "same")
xp.diagonal(A, -2), xp.diagonal(T, 1, 2, 0), xp.diag(W.T, 1), xp.diag(x), xp.diag(v, -2), xp.diagonal(A, 7)
xp.trace(A), xp.trace(K, 1), T.trace(0, 1, 2), xp.triu(A, 1), xp.tril(T, -1), xp.tril(v), xp.triu(M)
xp.outer(x, v), xp.vdot(Z, Z), xp.cross(T.T, v), xp.linalg.cross(v, v * v), xp.vecdot(Z, B), xp.linalg.vecdot(x, y)
xp.zeros_like(K), xp.ones_like(A, shape=3), xp.full_like(A, fill_value=2), xp.empty_like(A).shape
xp.ndim(A), xp.shape(A), xp.size(A, 1), xp.result_type(K, F), xp.iscomplexobj(Z), xp.isrealobj(Z)
xp.can_cast(K, float), xp.common_type(F), xp.shares_memory(A, A.T), xp.may_share_memory(A, B)
xp.copyto(A, B, where=M), xp.putmask(B, M, 2), xp.fill_diagonal(S, 1), xp.fill_diagonal(W.T, A[0, :4]), A, B, S, W
xp.argmax(A, 0), xp.argmin(A), xp.nanargmax(N, 0), xp.nanargmin(N)
xp.dot(A, S), xp.matmul(W, A), xp.inner(A, B), xp.tensordot(T, T, ((0, 1), (0, 1))), xp.cov(W), xp.cov(A, rowvar=False)
xp.einsum("ij,jk", W, A), xp.einsum("ij,ij->i", A, K), xp.einsum("ii", S), xp.einsum("i,i", x, y)
xp.einsum("...j,...j->...", T, T), xp.einsum("ij,jk,ik->k", A, S, B, optimize=True), xp.einsum("ii->i", S)
xp.einsum("bij,bkj->bik", T, T), xp.einsum("i,j->ji", x, v), xp.einsum("ijk->kj", T), xp.einsum("ij,ij", K, K)
xp.sort(A, 0), xp.sort(x), xp.argsort(x), xp.partition(x, 7)[7], xp.argpartition(A, 2, 0)[2]
xp.cumsum(A, 0), xp.cumprod(x), xp.nancumsum(N), xp.nancumprod(N, 0), xp.maximum.accumulate(x)
xp.searchsorted(xp.sort(i), K, "right"), xp.searchsorted(xp.sort(x), 0.1), xp.isin(K, i), xp.isin(N, N)
xp.median(x), xp.median(A, 0), xp.median(K, (0, 1), keepdims=True), xp.median(N, 1), xp.median(F[1:], 0)
xp.quantile(x, 0.3), xp.quantile(A, [0.1, 1], 0), xp.percentile(F, 90), xp.percentile(K, [25, 75])
xp.unique(K), xp.unique(N), xp.unique(i, return_inverse=True, return_counts=True)
xp.take(A, i, 0), xp.take_along_axis(A, xp.argsort(B), 1), xp.compress(M[0], A, 1), xp.extract(M, A)
xp.nonzero(M), xp.flatnonzero(K), xp.argwhere(M), xp.unravel_index(i, (3, 3)), A.flat[::6], A.T.flat[i]
xp.bincount(i), xp.bincount(i, x, 12), xp.bincount(i[:0], minlength=2), xp.repeat(x, i), xp.repeat(A, i[:9], 0)
xp.delete(x, 3), xp.delete(A, [0, -1], 1), xp.delete(x, slice(1, 9, 2)), xp.pad(v, 7, "reflect"), xp.pad(v, 7, "wrap")
xp.interp(x, [-1, 0, 0.5, 1], [3, 1, 2, 0]), xp.interp(A, xp.sort(x[:9]), y[:9], -5, 5), xp.interp(0.1, xp.sort(x), y)
xp.put(A.T, i[:3], [1, 2]), xp.place(B, M, v), xp.putmask(K, M, K[0, :4] * 2), xp.add.at(x, i, y), A, B, K, x
xp.put_along_axis(A, xp.argmax(B, 1, keepdims=True), 9, 1), xp.put_along_axis(W, xp.argsort(W, 0), W * 2, 0), A, W
xp.fft.fft2(A), xp.fft.ifft2(Z), xp.fft.fftn(T), xp.fft.ifftn(T, (4, 4), (0, 1)), xp.fft.rfft2(A)
xp.fft.irfft2(Z, (9, 9)), xp.fft.rfftn(T), xp.fft.irfftn(Z)
xp.fft.fft(x), xp.fft.ifft(x, 8), xp.fft.rfft(x, norm="ortho"), xp.fft.irfft(x)
xp.linalg.solve(S, A[0]), xp.linalg.solve(S, A.T), xp.linalg.inv(K[:5] + 9 * np.eye(5, dtype=int)), xp.linalg.det(S)
xp.linalg.slogdet(-S), xp.linalg.cholesky(S), xp.linalg.eigh(S), xp.linalg.eigvalsh(Z[:5]), xp.linalg.svd(Z)
xp.linalg.svd(A, full_matrices=False), xp.linalg.svd(T, compute_uv=False), xp.linalg.qr(A), xp.linalg.qr(F, "r")
xp.linalg.lstsq(A, B[:, 0], rcond=None), xp.linalg.lstsq(W, W), xp.linalg.lstsq(0 * A, B)
xp.histogram(x, 4), xp.linalg.pinv(A), xp.insert(x, 2, 0.0), xp.logaddexp.reduce(A), xp.divmod(K, 2)
xp.quantile(x, 0.3, method="lower"), xp.convolve(x, y), xp.pad(x, 2, "mean"), xp.linalg.norm(A, 2)
""".strip().splitlines()


def evaluated(source, xp, convert, data=DATA):
    arrays = {name: convert(array) for name, array in data.items()}
    with np.errstate(all="ignore"):
        return eval(source, {"xp": xp, "np": np, "od": od, "special": scipy.special, **arrays})
