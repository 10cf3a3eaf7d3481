import numpy as np
import pytest
import scipy.sparse as sp
from lasso_cases import instance
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from support import long

from opdsl.frontends.sklearn import ElasticNet, ElasticNetCV, Lasso, LassoCV


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
@pytest.mark.parametrize(
    "estimator",
    [
        Lasso(),
        ElasticNet(),
        long(LassoCV(alphas=8, tol=1e-12)),
        long(ElasticNetCV(alphas=8, tol=1e-12)),
    ],
    ids=repr,
)
def test_estimator_checks(estimator):
    outcomes = check_estimator(estimator, on_fail=None)
    assert len(outcomes) > 40
    assert [(o["check_name"], o["exception"]) for o in outcomes if o["status"] == "failed"] == []


def test_the_squared_error_is_divided_by_the_samples():
    for alpha, expected in (0.5, [2, 0]), (1.5, [0, 0]):
        fitted = Lasso(alpha, fit_intercept=False).fit(np.eye(2), [3, 1])
        assert fitted.coef_ == pytest.approx(expected)


@pytest.mark.parametrize("storage", [np.array, sp.csr_matrix, sp.csc_array])
def test_an_intercept_beside_zero_and_constant_columns(storage):
    fitted = Lasso(1 / 3).fit(storage([[1, 0, 0.1], [2, 0, 0.1], [3, 0, 0.1]]), [2, 4, 6])
    assert (fitted.coef_[0], fitted.intercept_) == pytest.approx((1.5, 1))
    assert fitted.coef_[1:].tolist() == [0, 0]


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("options", [{}, {"positive": True}, {"fit_intercept": False}])
def test_the_fit_is_scikit_learns(sparse, weighted, options):
    X, y = instance(sparse=sparse)
    weights = np.arange(40) % 4 if weighted else None
    y = np.column_stack([y, y[::-1]])
    for ours, theirs in (Lasso, linear_model.Lasso), (ElasticNet, linear_model.ElasticNet):
        fitted = ours(0.3, tol=1e-12, **options).fit(X, y, weights)
        expected = theirs(0.3, tol=1e-13, max_iter=10**5, **options).fit(X, y, weights)
        assert fitted.coef_ == pytest.approx(expected.coef_, abs=1e-7)
        assert fitted.predict(X) == pytest.approx(expected.predict(X), abs=1e-6)


def test_zero_targets_converge_silently_and_a_limit_warns_in_like_units():
    X, y = instance()
    assert not Lasso().fit(X, 0 * y).coef_.any()
    with pytest.warns(ConvergenceWarning, match=r"relative duality gap is .* above tol = 1e-06"):
        Lasso(0.01, method="spg", max_iter=2).fit(X, y)


def test_a_warm_start_begins_at_the_last_fit():
    fitted = Lasso(0.3, warm_start=True).fit(*instance())
    assert fitted.n_iter_ > 0 and fitted.fit(*instance()).n_iter_ == 0


def test_a_grid_search_over_a_pipeline_picks_scikit_learns_alpha():
    X, y = instance(m=90, n=30)
    found = [
        GridSearchCV(
            make_pipeline(StandardScaler(), lasso), {"lasso__alpha": [1e-3, 0.05, 3]}, cv=3
        )
        .fit(X, y)
        .cv_results_["mean_test_score"]
        for lasso in (Lasso(), linear_model.Lasso(tol=1e-8))
    ]
    assert found[0] == pytest.approx(found[1], abs=1e-4)


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("name", ["LassoCV", "ElasticNetCV"])
def test_cross_validation_is_scikit_learns(name, sparse):
    X, y = instance(m=60, n=20, sparse=sparse)
    weights = 1.0 + np.arange(60) % 3 if sparse else None
    ours, options = {
        "LassoCV": (LassoCV, {}),
        "ElasticNetCV": (ElasticNetCV, {"l1_ratio": [0.3, 0.9]}),
    }[name]
    fitted = ours(alphas=6, cv=3, tol=1e-12, **options).fit(X, y, weights)
    grid = np.atleast_2d(fitted.alphas_)
    theirs = getattr(linear_model, name)(alphas=6, cv=3, tol=1e-12, max_iter=10**5, **options)
    theirs.fit(X, y, sample_weight=weights)
    assert grid == pytest.approx(np.atleast_2d(theirs.alphas_))
    assert fitted.mse_path_ == pytest.approx(theirs.mse_path_, rel=1e-6)
    assert fitted.alpha_ == pytest.approx(theirs.alpha_)
    assert fitted.predict(X) == pytest.approx(theirs.predict(X), abs=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"alphas": 0}, "alphas must"),
        ({"alphas": [1, -1]}, "each of"),
        ({"l1_ratio": 0}, "give a list"),
    ],
)
def test_a_bad_grid_is_refused(options, words):
    with pytest.raises(ValueError, match=words):
        ElasticNetCV(**options).fit(*instance())
