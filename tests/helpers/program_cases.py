"""Small programs of whole numbers, the same in other units, and a check of any answer."""

import numpy as np
import pytest
import scipy.sparse

from opdsl import problems, solvers

INF = np.inf


def arrays_of(program):
    (m, n), sense = program.shape, -1 if program.maximize else 1
    A = scipy.sparse.csr_array((0, n)) if program.A is None else program.A.to_scipy()
    Q = scipy.sparse.csr_array((n, n)) if program.Q is None else program.Q.to_scipy()
    columns = np.full(n, program.lower), np.full(n, program.upper)
    rows = np.full(m, program.row_lower), np.full(m, program.row_upper)
    return sense, program.c.gather(), Q, A, rows, columns


def reach(duals, lower, upper):
    """The least of duals'v between the bounds."""
    return duals[duals > 0] @ lower[duals > 0] + duals[duals < 0] @ upper[duals < 0]


def check_answer(program, result):
    sense, c, Q, A, rows, columns = arrays_of(program)
    x = result.x.gather()
    if result.status != "infeasible":
        h, size = A @ x, 1 + (abs(A) @ abs(x)).max(initial=0)
        assert np.all((columns[0] <= x) & (x <= columns[1]))
        assert abs(h - h.clip(*rows)).max(initial=0) <= 1e-8 * size
    if result.status == "optimal":
        y, z = sense * result.row_duals.gather(), sense * result.bound_duals.gather()
        g, f = sense * (c + Q @ x), c @ x + x @ (Q @ x) / 2
        size = 1 + max(abs(g).max(), (abs(A.T) @ abs(y)).max(), (abs(Q) @ abs(x)).max())
        assert abs(g - A.T @ y - z).max() <= 1e-8 * size
        assert result.objective == pytest.approx(f + program.constant, rel=1e-10, abs=1e-9)
        dual = reach(y, *rows) + reach(z, *columns) - sense * x @ (Q @ x) / 2
        assert abs(sense * f - dual) <= 1e-7 * (1 + abs(f) + abs(program.constant))
    elif result.status == "infeasible":
        y = result.certificate.gather()
        z = -(A.T @ y)
        is_stray = np.isinf(np.where(z > 0, *columns))
        assert abs(z[is_stray]).max(initial=0) <= 1e-9 * abs(A).max()
        assert reach(y, *rows) + reach(z * ~is_stray, *columns) > 0
    else:
        assert result.status == "unbounded", result.message
        d = result.certificate.gather()
        assert sense * c @ d < 0 and abs(Q @ d).max() <= 1e-10 * (1 + abs(Q).max())
        for change, (lower, upper) in (d, columns), (A @ d, rows):
            is_stopped = np.isfinite(np.where(change > 0, upper, lower))
            assert abs(change[is_stopped]).max(initial=0) <= 1e-9 * (1 + abs(A).sum())


def random_program(seed, curved):
    return problems.QuadraticProgram(**whole_numbers(seed, curved))


def whole_numbers(seed, curved):
    """The keywords of a program that is often degenerate, infeasible or unbounded."""
    rng = np.random.default_rng(seed)
    m, n = rng.integers(1, 9), rng.integers(1, 9)
    A = rng.integers(-3, 4, (m, n)) * (rng.random((m, n)) < rng.uniform(0.2, 0.8))
    x = rng.integers(-2, 3, n)

    def around(centre):
        gaps = rng.choice([0, 0, 1, 3, INF, INF], (2, len(centre)))
        return centre - gaps[0], centre + gaps[1]

    (lower, upper), rows = around(x), around(A @ x + (rng.random(m) < 0.15) * 2)
    F, sense = rng.integers(-2, 3, (n, 2)) * (rng.random((n, 1)) < 0.6), rng.choice([-1, 1])
    return {
        "c": rng.integers(-3, 4, n), "Q": sense * F @ F.T if curved else None, "A": A,
        "row_lower": rows[0], "row_upper": rows[1], "lower": lower, "upper": upper,
        "constant": 1.5, "maximize": sense < 0,
    }  # fmt: skip


def in_other_units(data, seed, most=30):
    """Exactly the same program in the variables (x + shift) / units, and the way back to x."""
    rng, (m, n) = np.random.default_rng([seed, 1]), data["A"].shape

    def powers(size):
        return np.exp2(rng.integers(-most, most + 1, size if rng.random() < 0.8 else 1)) ** (
            rng.random() < 0.6
        ) * np.ones(size)

    rows, units, (weight,) = powers(m), powers(n), powers(1)
    shift = rng.integers(-9, 10, n) * rng.choice([0, 0, 0, 1, 2**10, 2**20])
    Q, moved = data["Q"], data["A"] @ shift
    other = {
        "c": weight * units * (data["c"] - (0 if Q is None else Q @ shift)),
        "Q": None if Q is None else weight * Q * np.outer(units, units),
        "A": data["A"] * np.outer(rows, units),
        **{name: rows * (data[name] + moved) for name in ("row_lower", "row_upper")},
        **{name: (data[name] + shift) / units for name in ("lower", "upper")},
        "constant": rng.choice([0, 0, 1e6, -1e12]),
    }
    return data | other, lambda x: x * units - shift


def objective(data, x):
    return data["c"] @ x + (0 if data["Q"] is None else x @ data["Q"] @ x / 2)


def judged(seed, curved, **options):
    """Whether the verdict in other units is "right" or "false", or there is "none"."""
    data = whole_numbers(seed, curved)
    first = solvers.solve(problems.QuadraticProgram(**data))
    assert first.status in ("optimal", "infeasible", "unbounded")
    other, back = in_other_units(data, seed)
    result = solvers.solve(problems.QuadraticProgram(**other), **options)
    if result.status not in ("optimal", "infeasible", "unbounded"):
        return "none"
    if result.status != first.status or result.status != "optimal":
        return "right" if result.status == first.status else "false"
    x, best = back(result.x.gather()), objective(data, first.x.gather())
    violation = abs((h := data["A"] @ x) - h.clip(data["row_lower"], data["row_upper"])).max()
    return "right" if max(violation, abs(objective(data, x) - best)) <= 1e-3 else "false"
