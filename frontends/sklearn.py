"""`Lasso`, `ElasticNet` and their cross-validated forms, with scikit-learn's conventions. Each
process fits alone."""

import warnings
from typing import Any, Self

import numpy as np
import scipy.sparse

import opdsl as od
from opdsl import problems
from opdsl.frontends.adapting import solve_or_raise
from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import InputError
from opdsl.matrices.construction import as_matrix
from opdsl.mpi.comm import Communicator
from opdsl.solvers.interfaces.options import (
    FINITE_NOT_NEGATIVE,
    POSITIVE,
    UP_TO_ONE,
    Count,
    check_annotation,
)

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.exceptions import ConvergenceWarning
    from sklearn.model_selection import check_cv
    from sklearn.utils.parallel import Parallel, delayed
    from sklearn.utils.validation import _check_sample_weight, check_is_fitted, validate_data
except ImportError as error:
    error.add_note("These estimators need scikit-learn 1.6 or later: pip install -U scikit-learn")
    raise

__all__ = ["ElasticNet", "ElasticNetCV", "Lasso", "LassoCV"]

_ALONE = Communicator()
_FLOATS = [np.float64, np.float32]


class _Linear(RegressorMixin, BaseEstimator):  # type: ignore[misc]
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

    def _problem(self, samples: "_Samples", b: Array) -> problems.Lasso:
        options = {"weights": self.weights, "positive": self.positive}
        return problems.Lasso(samples.A, b, 0.0, intercept=samples.intercept, **options)

    def _solved(
        self, problem: problems.Lasso, alpha: float, l1_ratio: float, x0: Any
    ) -> tuple[Array, int, float]:
        """The coefficients, the iterations and the duality gap."""
        n = len(problem.b)
        problem.nu, problem.ridge = n * alpha * l1_ratio, n * alpha * (1 - l1_ratio)
        result = solve_or_raise(
            problem, method=self.method, x0=x0, tol=self.tol, max_iter=self.max_iter
        )
        if not result.success:
            warnings.warn(
                f"{result.message}: the relative duality gap is {result.optimality:.3g}, "
                f"{'above' if result.optimality > self.tol else 'within'} tol = {self.tol:g}",
                ConvergenceWarning,
                stacklevel=3,
            )
        gap = result.optimality * od.dot(problem.b, problem.b) / (2 * n)
        return result.x.gather(), result.iterations, gap


class ElasticNet(MultiOutputMixin, _Linear):  # type: ignore[misc]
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
            self._solved(self._problem(samples, b), self.alpha, self.l1_ratio, x0)
            for b, x0 in zip(samples.targets.T, starts, strict=True)
        ]
        coef, iterations, gaps = map(np.array, zip(*fits, strict=True))
        intercept = samples.y_mean - coef @ samples.X_mean
        self.coef_ = (coef[0] if shape[0] == 1 else coef).astype(X.dtype)
        self.intercept_ = float(intercept[0]) if y.ndim == 1 else intercept
        self.n_iter_ = int(iterations[0]) if shape[0] == 1 else iterations.tolist()
        self.dual_gap_ = float(gaps[0]) if shape[0] == 1 else gaps
        return self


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


class ElasticNetCV(_Linear):
    """`ElasticNet`, with the alpha and the `l1_ratio`, of a list, that cross-validate best.

    `alphas` is a list, or a count of values from the least alpha that gives w = 0 down to `eps`
    times it. In each fold, a fit starts from that of the last alpha. After `fit` there are also
    `alpha_`, `l1_ratio_`, `alphas_` and `mse_path_`.
    """

    def __init__(
        self,
        *,
        l1_ratio: Any = 0.5,
        eps: float = 1e-3,
        alphas: Any = 100,
        cv: Any = None,
        n_jobs: int | None = None,
        fit_intercept: bool = True,
        positive: bool = False,
        weights: Any = None,
        tol: float = 1e-6,
        max_iter: int | None = None,
        method: str = "auto",
    ) -> None:
        self.l1_ratio, self.eps, self.alphas, self.cv, self.n_jobs = (
            l1_ratio,
            eps,
            alphas,
            cv,
            n_jobs,
        )
        self.fit_intercept, self.positive, self.weights = fit_intercept, positive, weights
        self.tol, self.max_iter, self.method = tol, max_iter, method

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        X, y = validate_data(self, X, y, accept_sparse="csc", dtype=_FLOATS, y_numeric=True)
        samples = _Samples(X, y[:, None], sample_weight, self.fit_intercept)
        whole, ratios = self._problem(samples, samples.targets[:, 0]), np.ravel(self.l1_ratio)
        grids = np.array([self._grid(whole, ratio) for ratio in ratios.tolist()])
        if sample_weight is not None:
            sample_weight = _check_sample_weight(sample_weight, X, dtype=np.float64)
        errors = Parallel(n_jobs=self.n_jobs)(
            delayed(self._errors)(X, y, sample_weight, *fold, ratios, grids)
            for fold in check_cv(self.cv).split(X, y)
        )
        errors = np.stack(errors, axis=-1)
        i, k = np.unravel_index(errors.mean(axis=-1).argmin(), grids.shape)
        self.alpha_, self.l1_ratio_ = float(grids[i, k]), float(ratios[i])
        self.alphas_ = grids if len(ratios) > 1 and not np.ndim(self.alphas) else grids[0]
        self.mse_path_ = np.squeeze(errors)

        coef, self.n_iter_, self.dual_gap_ = self._solved(whole, self.alpha_, self.l1_ratio_, None)
        self.coef_ = coef.astype(X.dtype)
        self.intercept_ = float(samples.y_mean[0] - coef @ samples.X_mean)
        return self

    def _grid(self, whole: problems.Lasso, l1_ratio: float) -> Array:
        UP_TO_ONE.check("l1_ratio", l1_ratio)
        if np.ndim(self.alphas):
            for alpha in np.ravel(self.alphas).tolist() or [None]:
                FINITE_NOT_NEGATIVE.check("each of alphas", alpha)
            return -np.sort(-np.ravel(self.alphas).astype(float))
        check_annotation("alphas", self.alphas, Count)
        POSITIVE.check("eps", self.eps)
        if not l1_ratio:
            raise InputError("no alpha makes w zero where l1_ratio is 0; give a list of alphas")
        largest = whole.nu_max / (len(whole.b) * l1_ratio) or 1.0
        return largest * np.geomspace(1, self.eps, self.alphas)

    def _errors(
        self, X: Any, y: Array, weight: Any, train: Array, test: Array, ratios: Array, grids: Array
    ) -> Array:
        """One fold's mean squared error for each l1_ratio and alpha."""
        seen, unseen = (None, None) if weight is None else (weight[train], weight[test])
        samples = _Samples(X[train], y[train, None], seen, self.fit_intercept)
        problem, X, y = self._problem(samples, samples.targets[:, 0]), X[test], y[test]
        errors, coef = np.empty(grids.shape), np.empty(0)
        for i, k in np.ndindex(grids.shape):
            coef = self._solved(problem, float(grids[i, k]), float(ratios[i]), coef if k else None)[
                0
            ]
            residual = X @ coef + samples.y_mean[0] - coef @ samples.X_mean - y
            errors[i, k] = np.average(residual**2, weights=unseen)
        return errors


class LassoCV(ElasticNetCV):
    """`Lasso`, with the alpha that cross-validates best. Otherwise like `ElasticNetCV`."""

    l1_ratio = 1.0

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: Any = 100,
        cv: Any = None,
        n_jobs: int | None = None,
        fit_intercept: bool = True,
        positive: bool = False,
        weights: Any = None,
        tol: float = 1e-6,
        max_iter: int | None = None,
        method: str = "auto",
    ) -> None:
        self.eps, self.alphas, self.cv, self.n_jobs = eps, alphas, cv, n_jobs
        self.fit_intercept, self.positive, self.weights = fit_intercept, positive, weights
        self.tol, self.max_iter, self.method = tol, max_iter, method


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
