"""The SPG that opdsl runs on LASSO, in NumPy and SciPy: the same split, scaling, line search and
stopping test, and the same two products an iteration.

`Plain` has opdsl's vector statements as they stand. `InPlace` is tuned by hand to allocate nothing.
"""

import numpy as np
import scipy.sparse as sp


class Plain:
    def __init__(self, scale, nu):
        self.scale, self.nu, self.n = scale, nu, len(scale)
        self.z, self.d, self.g = np.zeros((3, 2 * self.n))

    def set_direction(self, step):
        self.d = np.maximum(self.z - step * self.g, 0.0) - self.z

    def coefficients(self, z):
        return self.scale * (z[: self.n] - z[self.n :])

    def move(self, alpha):
        self.z = self.z + alpha * self.d

    def set_gradient(self, c):
        self.g = np.concatenate([self.scale * (self.nu + c), self.scale * (self.nu - c)])

    def l1(self, x):
        return np.abs(x).sum()


class InPlace(Plain):
    def __init__(self, scale, nu):
        super().__init__(scale, nu)
        self.x, self.work = np.zeros((2, self.n))

    def set_direction(self, step):
        np.minimum(np.multiply(self.g, step, out=self.d), self.z, out=self.d)
        np.negative(self.d, out=self.d)

    def coefficients(self, z):
        np.subtract(z[: self.n], z[self.n :], out=self.x)
        return np.multiply(self.x, self.scale, out=self.x)

    def move(self, alpha):
        self.z += self.d if alpha == 1 else np.multiply(self.d, alpha, out=self.d)

    def set_gradient(self, c):
        plus, minus = self.g[: self.n], self.g[self.n :]
        np.multiply(np.add(self.nu, c, out=plus), self.scale, out=plus)
        np.multiply(np.subtract(self.nu, c, out=minus), self.scale, out=minus)

    def l1(self, x):
        return np.abs(x, out=self.work).sum()


def spg(A, b, nu, vectors, tol=1e-6, memory=10):
    squares = A.power(2).sum(axis=0) if sp.issparse(A) else np.einsum("ij,ij->j", A, A)
    squares = np.asarray(squares).ravel()
    v, AT = vectors(1 / np.sqrt(np.where(squares > 0, squares, 1.0)), nu), A.T
    r, values, step = -b, [0.5 * b @ b], None
    while True:
        c, x = AT @ r, v.coefficients(v.z)
        shrink = min(1.0, nu / max(c.max(), -c.min()))
        gap = 0.5 * (1 - shrink) ** 2 * (r @ r) + nu * v.l1(x) + shrink * (x @ c)
        if gap <= tol * values[0]:
            return x
        v.set_gradient(c)
        v.set_direction(step or -1 / v.g.min())
        delta, dd = v.g @ v.d, v.d @ v.d
        q = A @ v.coefficients(v.d)
        qq, alpha, f = q @ q, 1.0, values[-1]
        while f + alpha * (delta + 0.5 * alpha * qq) > max(values[-memory:]) + 1e-4 * alpha * delta:
            alpha = -delta / qq if 0.1 <= -delta / qq <= 0.9 * alpha else alpha / 2
        values.append(f + alpha * (delta + 0.5 * alpha * qq))
        v.move(alpha)
        r = r + alpha * q
        step = min(1e30, max(1e-30, dd / qq)) if qq > 0 else 1e30
