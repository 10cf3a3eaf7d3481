"""The Newton equations of an augmented Lagrangian on a face, solved by a sparse factorisation."""

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.ldl import LDL, ordering


class FaceSystem:
    """Solves with H + diag(shift) + J' diag(rho) J on a face, through the sparser matrix
    [[H + diag(shift), J'], [J, -1/rho]]. The first is positive definite just when the second has
    one negative eigenvalue for each row of J."""

    def __init__(
        self, shape: tuple[int, int], jacobian: tuple[Array, ...], hessian: tuple[Array, ...]
    ) -> None:
        self._m, self._n = m, n = shape
        self._jacobian, self._hessian = jacobian, hessian
        everyone = np.arange(n + m)
        rows = np.concatenate([np.maximum(*hessian), n + jacobian[0], everyone])
        columns = np.concatenate([np.minimum(*hessian), jacobian[1], everyone])
        keys, self._places = np.unique(columns * (n + m) + rows, return_inverse=True)
        starts = np.searchsorted(keys, np.arange(n + m + 1) * (n + m))
        pattern = n + m, starts, keys % (n + m), everyone >= n
        self._factors, self._size = LDL(*pattern, ordering(*pattern)), len(keys)
        self.flops = self._factors.flops

    def factorise(self, H: Array, J: Array, rho: Array, shift: Array, free: Array) -> bool:
        (rows, columns), (i, j) = self._jacobian, self._hessian
        with np.errstate(all="ignore"):
            H = np.where(free[i] & free[j], H, 0.0)
            J = np.where(free[columns], J * np.sqrt(rho)[rows], 0.0)
        parts = H, J, np.where(free, shift, 1.0), np.full(self._m, -1.0)
        values = np.bincount(self._places, np.concatenate(parts), self._size)
        zeros = np.zeros(self._n + self._m)
        replaced = self._factors.factorise(values, zeros, 0.0, by_inertia=True)
        return not replaced and self._factors.negatives == self._m

    def solve(self, r: Array) -> Array:
        both = np.concatenate([r, np.zeros(self._m)])
        self._factors.solve(both, both)
        return both[: self._n]
