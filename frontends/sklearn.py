"""`Lasso` and `ElasticNet` for scikit-learn, with its conventions. Each process fits alone."""

import warnings
from typing import Any, Self

import numpy as np
import scipy.sparse

from opdsl import problems
from opdsl.frontends.adapting import solve_or_raise
from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import InputError
from opdsl.matrices.construction import as_matrix
from opdsl.mpi.comm import Communicator
from opdsl.solvers.interfaces.options import FINITE_NOT_NEGATIVE, UP_TO_ONE

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data
except ImportError as error:
    error.add_note("These estimators need scikit-learn 1.6 or later: pip install -U scikit-learn")
    raise

__all__ = ["ElasticNet", "Lasso"]

_ALONE = Communicator()
_FLOATS = [np.float64, np.float32]


class ElasticNet(MultiOutputMixin, RegressorMixin, BaseEstimator):  # type: ignore[misc]
    """Minimises, over n samples,

        |y - Xw - c|^2 / (2n) + alpha l1_ratio |w|_1 + alpha (1 - l1_ratio) |w|^2 / 2.

    `tol` bounds the duality gap as a share of the objective at w = 0. `weights` scales the l1
    penalty of each feature. After `fit`, there are `coef_`, `intercept_`, `n_iter_`, and
    `dual_gap_` in the units of the objective above.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        positive: bool = False,
        weights: Any = None,
        tol: float = 1e-6,
        max_iter: int | None = None,
        warm_start: bool = False,
        method: str = "auto",
    ) -> None:
        self.alpha, self.l1_ratio, self.fit_intercept = alpha, l1_ratio, fit_intercept
        self.positive, self.weights, self.tol, self.max_iter = positive, weights, tol, max_iter
        self.warm_start, self.method = warm_start, method

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        FINITE_NOT_NEGATIVE.check("alpha", self.alpha)
        UP_TO_ONE.check("l1_ratio", self.l1_ratio)
        X, y = validate_data(
            self, X, y, accept_sparse="csc", dtype=_FLOATS, multi_output=True, y_numeric=True
        )
        samples = _Samples(X, y.reshape(len(y), -1), sample_weight, self.fit_intercept)
        shape = samples.targets.shape[1], X.shape[1]
        last = np.atleast_2d(getattr(self, "coef_", []))
        is_warm = self.warm_start and last.shape == shape and last.dtype.kind in "iuf"
        starts = last if is_warm else [None] * shape[0]
        fits = [
            self._fit_one(samples, b, x0) for b, x0 in zip(samples.targets.T, starts, strict=True)
        ]
        coef, iterations, gaps = map(np.array, zip(*fits, strict=True))
        intercept = samples.y_mean - coef @ samples.X_mean
        self.coef_ = (coef[0] if shape[0] == 1 else coef).astype(X.dtype)
        self.intercept_ = float(intercept[0]) if y.ndim == 1 else intercept
        self.n_iter_ = int(iterations[0]) if shape[0] == 1 else iterations.tolist()
        self.dual_gap_ = float(gaps[0]) if shape[0] == 1 else gaps
        return self

    def predict(self, X: Any) -> Array:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=["csr", "csc", "coo"], reset=False)
        return X @ self.coef_.T + self.intercept_  # type: ignore[no-any-return]

    @property
    def sparse_coef_(self) -> Any:
        return scipy.sparse.csr_array(np.atleast_2d(self.coef_))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _fit_one(self, samples: "_Samples", b: Array, x0: Any) -> tuple[Array, int, float]:
        n = len(b)
        problem = problems.Lasso(
            samples.A,
            b,
            n * self.alpha * self.l1_ratio,
            ridge=n * self.alpha * (1 - self.l1_ratio),
            weights=self.weights,
            positive=self.positive,
            intercept=samples.intercept,
        )
        result = solve_or_raise(
            problem, method=self.method, x0=x0, tol=self.tol, max_iter=self.max_iter
        )
        if result.status != "optimal":
            warnings.warn(
                f"{result.message}: the relative duality gap is {result.optimality:.3g}, "
                f"{'above' if result.optimality > self.tol else 'within'} tol = {self.tol:g}",
                ConvergenceWarning,
                stacklevel=3,
            )
        return result.x.gather(), result.iterations, result.optimality * (b @ b) / (2 * n)


class Lasso(ElasticNet):
    """Minimises |y - Xw - c|^2 / (2n) + alpha |w|_1 over n samples. Otherwise like `ElasticNet`."""

    l1_ratio = 1.0

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        positive: bool = False,
        weights: Any = None,
        tol: float = 1e-6,
        max_iter: int | None = None,
        warm_start: bool = False,
        method: str = "auto",
    ) -> None:
        self.alpha, self.fit_intercept = alpha, fit_intercept
        self.positive, self.weights, self.tol, self.max_iter = positive, weights, tol, max_iter
        self.warm_start, self.method = warm_start, method


class _Samples:
    """X and y with each row scaled by the root of its weight, and y centred.

    A dense X is centred too. A sparse one stays sparse, and the solver fits `intercept` for it.
    """

    def __init__(self, X: Any, y: Array, sample_weight: Any, fit_intercept: bool) -> None:
        share = _check_sample_weight(sample_weight, X, dtype=np.float64, ensure_non_negative=True)
        if not share.any():
            raise InputError("every sample weight is zero")
        share = share / share.sum()
        root = np.sqrt(len(share) * share)
        self.X_mean, self.y_mean = np.zeros(X.shape[1]), np.zeros(y.shape[1])
        self.intercept: Any = False
        if fit_intercept:
            self.y_mean = _mean(y, share)
            if scipy.sparse.issparse(X):
                self.X_mean, self.intercept = X.T @ share, True if sample_weight is None else root
            else:
                self.X_mean = _mean(X, share)
                X = X - self.X_mean.astype(X.dtype)
        self.targets = y - self.y_mean
        if sample_weight is not None:
            X, self.targets = scipy.sparse.diags_array(root) @ X, root[:, None] * self.targets
        self.A = as_matrix(X, _ALONE)


def _mean(array: Array, share: Array) -> Array:
    """Each column's weighted mean; exact for a constant column, which centring must cancel."""
    is_constant = array.min(axis=0) == array.max(axis=0)
    return np.where(is_constant, array[0], share @ array)
