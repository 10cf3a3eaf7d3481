"""Optimal control by collocation: bring a Van der Pol oscillator to rest.

    python examples/collocation.py [STEPS]

min the integral of p^2 + v^2 + u^2 over 5 seconds, where p' = v, v' = (1 - p^2) v - p + u and
-0.3 <= u <= 1, from p = 1 and v = 0. The trapezoidal rule ties each point of the grid to the next.
"""

import sys

import numpy as np

import opdsl as od
from opdsl import solvers


def van_der_pol(steps, seconds=5.0):
    n, h = steps + 1, seconds / steps

    def parts(z):
        return z[:n], z[n : 2 * n], z[2 * n :]

    def integrals(rate):
        return h / 2 * (rate[1:] + rate[:-1])

    def cost(z):
        p, v, u = parts(z)
        return od.sum(integrals(p**2 + v**2 + u**2))

    def position(z):
        p, v, _ = parts(z)
        return p[1:] - p[:-1] - integrals(v)

    def velocity(z):
        p, v, u = parts(z)
        return v[1:] - v[:-1] - integrals((1 - p**2) * v - p + u)

    lower, upper = np.repeat([-np.inf, -np.inf, -0.3], n), np.repeat([np.inf, np.inf, 1.0], n)
    lower[[0, n]] = upper[[0, n]] = 1.0, 0.0  # the start
    rows = [solvers.Constraint(position), solvers.Constraint(velocity)]
    result = solvers.minimize(cost, np.zeros(3 * n), lower=lower, upper=upper, constraints=rows)
    return result, parts(result.x)


if __name__ == "__main__":
    result, (p, v, u) = van_der_pol(int(sys.argv[1]) if sys.argv[1:] else 100)
    od.print(f"{result.status}: cost {result.objective:.5f} by {result.method}")
    od.print(
        f"it ends at p = {p[-1]:.3f}, v = {v[-1]:.3f}; u spans {od.min(u):.2f} to {od.max(u):.2f}"
    )
