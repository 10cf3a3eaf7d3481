"""A mean-variance portfolio under a factor model, whose covariance is a rank corrector.

    python examples/factor_portfolio.py [ASSETS [FACTORS]]

The covariance diag(specific) + F diag(variances) F' is dense, and is never formed.
"""

import sys

import numpy as np
import scipy.sparse

import opdsl as od
from opdsl import problems, solvers, structured


def factor_portfolio(assets, factors, exposures=None, risk=5.0, seed=0):
    """The arguments of a QuadraticProgram. Each asset has `exposures` factors, by default all."""
    rng = np.random.default_rng(seed)
    exposures = exposures or factors
    chosen = (rng.integers(0, factors, (assets, 1)) + np.arange(exposures)) % factors
    rows = np.repeat(np.arange(assets), exposures)
    loadings = rng.normal(0.5, 1.0, chosen.size) / np.sqrt(exposures)
    F = scipy.sparse.csr_array((loadings, (rows, chosen.ravel())), shape=(assets, factors))
    specific, variances = rng.uniform(0.1, 0.4, assets) ** 2, rng.uniform(0.05, 0.2, factors) ** 2
    return {
        "c": -rng.normal(0.05, 0.02, assets),  # expected returns
        "Q": structured.RankCorrector(
            scipy.sparse.diags_array(risk * specific), F, risk * variances
        ),
        "A": np.ones((1, assets)),
        "row_lower": 1.0,
        "row_upper": 1.0,
        "lower": 0.0,
    }


if __name__ == "__main__":
    given = [int(word) for word in sys.argv[1:]]
    assets, factors = given + [20_000, 10][len(given) :]
    result = solvers.solve(problems.QuadraticProgram(**factor_portfolio(assets, factors)))
    od.print(f"{result.status}: utility {-result.objective:.6f} in {result.iterations} iterations")
    od.print(f"{od.sum(result.x > 1e-6):.0f} of {assets} assets are held")
