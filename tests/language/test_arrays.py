"""Arrays: writes that must not be lost, bad input, messages, bits and compiled loops."""

import hashlib
import json
import re
import warnings

import numpy as np
import pytest
from array_programs import assert_same
from interpreter import interpreted
from numpy_calls import DATA, evaluated
from support import call_on_ranks, long, run_function

import opdsl as od

WRITES = """
np.clip(x, 0, 1, x)
np.flip(x)[:2] = 7
A.T.reshape(5, 3, 3)[1] += 1
A.ravel()[::7] = -1
A.T.flat[3::11] = [1, 2]
S.flat[::6] += 1
np.split(A, 3)[1][:] = 0
np.atleast_2d(x)[0, 3] = 5
np.einsum("ii->i", S)[:] = 2
np.rot90(A)[0] = 4
B[1:].sort(0)
view = A[2:]; view @= S
np.matmul(W, B, out=A[:4])
np.cumsum(x, out=x)
np.sum(T, 1, out=A[:3, 1:])
np.exp(A, out=B, where=M)
np.nan_to_num(N[::2], copy=False)
Z.real = A * 2; Z.imag = 1
K[M] = 2.9; K[0] = A[0]; M[i[:3]] = 0.5
for row in A: row -= row.max()
A[0], A[1] = A[1].copy(), A[0].copy()
x[i] += 1; np.subtract.at(A, (i, i % 5), y)
both = np.concatenate([x[:3], y[:4]]); both[::2][0] = 9.0; x[:7] = both
""".strip().splitlines()

BAD = """
A + x                          | ValueError (9, 5)
A[:] = B.T                     | ValueError (5, 9)
A += T[0, 0]                   | ValueError (4,)
np.add(A, B, out=x)            | ValueError (41,)
A @ B                          | ValueError (9, 5)
A.reshape(7, -1)               | ValueError (7, -1)
np.concatenate([A, W])         | ValueError (4, 9)
np.einsum("ij,jk", A, B)       | ValueError 9
np.einsum("ij->k", A)          | ValueError 'k'
np.split(A, 2)                 | ValueError 2 equal
A[9]                           | IndexError 9
A[0, -6] = 1                   | IndexError -6
A[0, 0, 0]                     | IndexError too many
x[i + 33] = 0                  | IndexError 41
np.add.at(x, i - 42, 1.0)      | IndexError -42
A[i, i] = 0                    | IndexError 8
A[M.T] = 0                     | IndexError (5, 9)
x[y]                           | IndexError float64
A[M] = x                       | ValueError 41
A.sum(2)                       | IndexError axis 2
A[:0].max(0)                   | ValueError empty
A.max(where=M)                 | ValueError initial
K += A                         | TypeError float64
K += 2**40                     | OverflowError 1099511627776
A[:] = Z                       | TypeError complex
A.astype("uint8")              | TypeError uint8
od.array(["a"])                | TypeError <U1
Z[0].real[0] = 1               | ValueError read-only
Z.real[0] = 1                  | ValueError read-only
A[::2, ::3].diagonal()[0] = 1  | ValueError read-only
np.bincount(K[:, 0] - 9)       | ValueError negative
np.quantile(x, 2)              | ValueError 2
np.linalg.inv(0 * S)           | ValueError Singular
np.linalg.cholesky(A)          | ValueError (9, 5)
np.fill_diagonal(S, 1, True)   | NotImplementedError fill_diagonal
""".strip().splitlines()


def check_writes_and_refusals():
    with interpreted(), warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        for line in WRITES + BAD:
            statement, _, expected = map(str.strip, line.partition("| "))
            ours = {name: od.array(array) for name, array in DATA.items()}
            theirs = {name: array.copy() for name, array in DATA.items()}
            if expected:
                kind, _, words = expected.partition(" ")
                with pytest.raises(eval(kind), match=re.escape(words)) as caught:
                    exec(statement, {"np": np, "od": od, **ours})
                assert isinstance(caught.value, od.Error), line
            else:
                for arrays in ours, theirs:
                    exec(statement, {"np": np, **arrays})
            for name in DATA:
                np.testing.assert_allclose(ours[name].gather(), theirs[name], 1e-12, err_msg=line)


@pytest.mark.parametrize("ranks", [1, 2, long(3)])
def test_no_write_is_lost_and_bad_input_writes_nothing(ranks):
    call_on_ranks(check_writes_and_refusals, ranks=ranks)


def test_kinds_of_numbers():
    with interpreted():
        x = od.array([[1.0, -2.0]])
        assert not ~np.any(x > 0) and ~(x > 1).any()
        assert (type(od.sum(x)), type(x.sum()), type(x[0] @ x[0])) == (float, np.float64, float)
        assert type(od.any(x)) is bool and "ab"[od.count_nonzero(x > 0)] == "b"
        with pytest.warns(RuntimeWarning, match="divide"):
            assert 1 / (0 * x).sum() == np.inf


def count_as_operand(i, x):
    return i - od.min(i), x[i * od.sum(x > 0) % 41], (i > 3) * od.max(i)


def test_a_count_is_an_integer_beside_an_array():
    i, x, compiled = od.array(DATA["i"] + 1), od.array(DATA["x"]), od.jit(count_as_operand)
    with interpreted():
        for function in count_as_operand, compiled, compiled, compiled:
            assert [array.dtype.kind for array in function(i, x)] == ["i", "f", "i"]
        made = od.arange(od.max(i)), od.full(2, od.sum(i)), od.array([od.sum(i), 1])
        assert {array.dtype.kind for array in made} == {"i"}
        assert (od.vector([1, 2]) > 1) * od.sum(i) @ od.vector([0.5, 0.5]) == od.sum(i) / 2


def check_stencils():
    for split in 0, 1:
        grid = np.random.default_rng(0).random((40, 50))
        U = od.array(grid, split=split)
        with interpreted():
            for u in U, U, grid, grid:
                before = od.counters()
                u[1:-1, 1:-1] = 0.2 * (
                    u[:-2, 1:-1] + u[2:, 1:-1] + u[1:-1, :-2] + u[1:-1, 2:] + u[1:-1, 1:-1]
                )
                used = od.counters() - before
                if u is U:
                    assert (used.redistributions, used.passes, used.gathers) == (1, 1, 0)
        assert np.array_equal(U.gather(), grid)


@pytest.mark.parametrize("ranks", [long(2), 3])
def test_a_stencil_is_one_pass_and_one_exchange(ranks):
    run_function(check_stencils, ranks=ranks)


ALWAYS = (
    "A.sum(), (A * B)[1:, ::2].sum(), T.sum(), A.sum(1), T.max(1), A.std(), np.sort(x), A - B[0]"
)
IF_ASKED = "A.sum(0), T.sum((0, 1)), A.T @ B, np.cumsum(x), np.bincount(i, x), (A + 1j * B).sum()"


def print_bits():
    rng = np.random.default_rng(1)
    shapes = {"A": (700, 300), "B": (700, 300), "T": (5, 301, 7), "x": 5000}
    data = {name: rng.standard_normal(shape) for name, shape in shapes.items()}
    data["i"] = rng.integers(7, size=5000)
    results = evaluated(ALWAYS, np, od.array, data)
    with od.reproducible():
        results += evaluated(IF_ASKED, np, od.array, data)
    assert_same(results, evaluated(f"{ALWAYS}, {IF_ASKED}", np, np.copy, data))
    od.print(json.dumps([hashlib.sha256(np.asarray(r).tobytes()).hexdigest() for r in results]))


@pytest.mark.parametrize("ways", [[(1, 2), (2, 1)], long([(1, 1), (2, 2), (3, 1), (4, 1)])])
def test_the_same_bits_on_any_number_of_ranks_and_threads(ways):
    runs = [run_function(print_bits, ranks=r, env={"OPDSL_NUM_THREADS": t}) for r, t in ways]
    first, *others = [json.loads(run.stdout) for run in runs]
    assert others == [first] * len(others)


@pytest.mark.parametrize(
    "source",
    [
        "np.where(M, Z * Z / (Z + 1j), abs(Z)) - Z.conj()[::-1], Z.sum(0)",
        "np.maximum(K // 2, K % 3) * -K + (M ^ M[0]), K.max(0), M.any(1)",
        long("K.prod(1), K.min(), M.sum(), F.sum(1), T.min((0, 2)), (Z * A).sum(), N.max(0)"),
        long("special.expit(F), special.erf(A), abs(K) ** 2, ~K & 5, K.astype(bool), x[i] * i"),
    ],
)
def test_compiled_loops_of_each_type(source):
    assert_same(evaluated(source, np, od.array), evaluated(source, np, np.copy))
