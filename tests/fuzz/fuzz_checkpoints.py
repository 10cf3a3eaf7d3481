"""A checkpoint is resumed, or refused and left as it is, even if its checksums were made to fit."""

import functools
import json
import struct
import zlib

import numpy as np
import pytest
from damage import COUNTS, damaged_bytes
from guards import LENGTH, fuzzed, outcome
from hypothesis import strategies as st

import opdsl as od
from opdsl import problems, solvers

HEADER = struct.Struct("<8sIIQQ")
Q = np.diag(np.arange(1.0, 7) ** 2) + 1
VALUES = [*COUNTS, -1, 10**400, 0.5, -1e308, np.nan, np.inf, None, True, "", "rows", "bool", [], {}]
VALUES += [{"vector": k, "on": "split", "type": "float64"} for k in (0, 1, -1, 99)]
VALUES += [{"array": [1], "type": "int8", "shape": [n]} for n in (1, 2**40)]
VALUES += [{"point": 0}, {"tuple": []}, {"dict": {}}, [0.0] * 99, [[[]]]]
# Each further method has many kernels to compile.
METHODS = ["spg", *["asa", "gencan", "gpcg"] * (LENGTH > 1)]


def solve(path, method, max_iter=5):
    program = problems.QuadraticProgram(od.vector(np.arange(6.0) - 4), Q=Q, lower=0, upper=1)
    return solvers.solve(program, method=method, checkpoint=path.parent, max_iter=max_iter, tol=0)


@functools.cache
def whole(folder, method):
    """The file after one iteration."""
    path = folder / f"whole-{method}" / "state.checkpoint"
    solve(path, method, 1)
    content = path.read_bytes()
    assert solve(path, method).iterations > 1
    return content


def places(value):
    if isinstance(value, dict | list):
        for key in list(value) if isinstance(value, dict) else range(len(value)):
            yield value, key
            yield from places(value[key])


def resealed(content, edits):
    magic, version, _, size, _ = HEADER.unpack_from(content)
    text = json.loads(content[HEADER.size + size :])
    for at, new in edits:
        every = list(places(text))
        owner, key = every[at % len(every)]
        if new == "nothing":
            del owner[key]
        else:
            owner[key] = json.loads(json.dumps(new))
    packed = json.dumps(text).encode()
    header = HEADER.pack(magic, version, zlib.crc32(packed), size, len(packed))
    return header + content[HEADER.size :][:size] + packed


def resumed(folder, method, content, by_name=True):
    (path := folder / "state.checkpoint").write_bytes(content)
    if (result := outcome(solve, path, by_name=by_name, method=method)) is None:
        assert path.read_bytes() == content
    return result


@fuzzed(10, st.data())
def test_a_damaged_checkpoint_is_refused(folder, data):
    content = data.draw(damaged_bytes(good := whole(folder, "spg")))
    assert (resumed(folder, "spg", content) is None) == (content != good)


EDITS = st.tuples(st.sampled_from(range(1009)), st.just("nothing") | st.sampled_from(VALUES))


@pytest.mark.parametrize("method", METHODS)
@fuzzed(40 // len(METHODS), st.lists(EDITS, min_size=1, max_size=2))
def test_a_sealed_checkpoint(folder, method, edits):
    """A vector in place of a number is refused by the language, which knows no file."""
    result = resumed(folder, method, resealed(whole(folder, method), edits), by_name=False)
    if result is not None and result.status == "optimal":
        x = result.x.gather()
        assert np.clip(x - (Q @ x + np.arange(6.0) - 4), 0, 1) == pytest.approx(x)
