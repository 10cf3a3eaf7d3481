"""Damaged files give a result or one of our errors, and the compiled parsers agree with Python."""

import gzip
import io
import math
import random
import re

import numpy as np
import pytest
from files import saved, values

import opdsl as od
from opdsl.problems.formats import limits, read_data, read_matrix


def packed(**arrays):
    np.savez(content := io.BytesIO(), **arrays)
    return content.getvalue()


LIBSVM = b"1 1:0.5 3:-2e3\n-1 qid:4 2:.25 7:1 # note\n\n2.5\n0 4:0.12345678901234567890\n"
SAMPLES = {
    "a.libsvm": LIBSVM,
    "a.gz": gzip.compress(LIBSVM, mtime=0),
    "a.csv": b'Title\n"a",b,y\n1,"2.5",3\n-4,5e1,.6\n7,8,9\n',
    "a.txt": "sep=;\n;a;y\nu;1,5;2\nv;1.234,5;6\n".encode("utf-16"),
    "a.tsv": b"# a\tb\n1\t2\n3 \t4\n",
    "a.mtx": b"%%MatrixMarket matrix coordinate real symmetric\n%\n3 3 2\n1 1 2.5\n3 2 -1e2\n",
    "b.mtx": b"%%MatrixMarket matrix array integer general\n2 1\n1\n2\n",
    "a.npz": packed(format="csr", shape=(1, 2), data=[1.0], indices=[1], indptr=[0, 1], b=[1]),
}
PIECES = [bytes([byte]) for byte in b'0123456789 \t\n\r:.,;-+e"#\0\xff'] + [b"nan", b"9" * 11]


def mutated(content, rng):
    content = bytearray(content)
    for _ in range(rng.randint(1, 4)):
        at = rng.randrange(len(content) + 1)
        content[at : at + rng.choice([0, 1, 1, 2, 9])] = rng.choice([b"", *PIECES])
    return bytes(content)


@pytest.fixture(autouse=True)
def little_memory(monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 10**7)


@pytest.mark.parametrize("name", SAMPLES)
def test_any_input_gives_a_matrix_or_our_error(tmp_path, name):
    rng, refused = random.Random(0), 0
    for _ in range(250):
        path = saved(tmp_path, name, mutated(SAMPLES[name], rng))
        try:
            A = read_matrix(path) if name.endswith("mtx") else read_data(path).A
            assert np.isfinite(A.to_scipy().data).all()
        except od.Error as error:
            assert name in str(error)
            refused += 1
    assert refused > 20


def parsed_by_python(content):
    rows, targets = [], []
    for line in re.split(rb"\r|\n", content):
        if tokens := line.partition(b"#")[0].split():
            pairs = [t.split(b":") for t in tokens[1:] if not re.fullmatch(rb"qid:\d+", t)]
            rows.append({int(j): float(v) for j, v in pairs if j.isdigit() and int(j) < 300})
            targets.append(float(tokens[0]))
            if len(rows[-1]) < len(pairs) or not math.isfinite(sum(rows[-1].values(), targets[-1])):
                raise ValueError(line)
    return [[row.get(j, 0) for j in range(300)] for row in rows], targets


def test_the_libsvm_parser_takes_just_what_python_takes(tmp_path):
    rng, taken = random.Random(1), 0
    for _ in range(800):
        path = saved(tmp_path, "a.libsvm", content := mutated(LIBSVM, rng))
        try:
            expected = parsed_by_python(content)
        except ValueError:
            expected = None
        try:
            found = values(path, format="libsvm", index_base=0, columns=300)
        except od.Error:
            found = None
        assert found == expected or (b"\0" in content and found is None), content
        taken += found is not None
    assert taken > 100
