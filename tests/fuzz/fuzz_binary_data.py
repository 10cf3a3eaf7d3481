"""Binary files and archives that pass their checksums, and hold anything at all."""

import io
import json
import struct
import zipfile
import zlib

import numpy as np
from damage import COUNTS, damaged_bytes
from files import matlab, saved, zipped
from guards import fuzzed, outcome
from hypothesis import strategies as st
from scipy import sparse
from support import ROOT

from opdsl.problems.formats import read_matrix
from opdsl.problems.formats.reading import describe

PARTITIONS = st.sampled_from(["auto", "columns", "nonzeros", "outside-in", "rows", "grid"])
NAMES = [
    b'["a","b","c"]',
    b'["a"]',
    b"[1,2,3]",
    b"[" * 5000,
    b"\xff",
    b'["\\ud800","b","c"]',
    b"9" * 5000,
]
A = np.array([[1.0, 0, 2], [0, 0, 3], [4, 0, 5]])


def changed(values):
    """Mostly the list as it is, since a file with a single fault gets furthest."""

    def apply(at, new):
        return values[:at] + new + values[at + 1 :]

    new = st.lists(st.sampled_from(COUNTS), max_size=2) | st.integers(0, 5).map(lambda k: [k])
    return st.builds(apply, st.integers(0, len(values) - 1), new).flatmap(
        lambda other: st.sampled_from([values, values, other])
    )


def sealed(is_sparse, width, m, n, offsets, rows, has_targets, names):
    """As docs/binary-format.md lays it out, with checksums that fit."""
    count = len(rows) if is_sparse else m * n % 2**64
    index = (4 if m < 2**32 else 8) * is_sparse
    sections = [np.array(offsets, "u8"), np.array(rows, "u8").astype(f"u{index or 8}")] * is_sparse
    sections += [np.arange(1, min(count, 999) + 1, dtype=f"f{width}")]
    sections += [np.ones(min(m, 999) * has_targets), np.frombuffer(names, np.uint8)]
    checksum = sum(sum(part.view(f"u{part.itemsize}").tolist()) for part in sections) % 2**64
    fields = 1, is_sparse, width, index, has_targets, m, n, count, len(names), checksum
    header = b"\x89OPD\r\n\x1a\n" + struct.pack("<I4B5Q4x", *fields)
    body = b"".join(part.tobytes() + bytes(-part.nbytes % 8) for part in sections[:-1]) + names
    return header + struct.pack("<I", zlib.crc32(header)) + body


EXTENTS = st.just(3) | st.sampled_from(COUNTS)


@fuzzed(
    60,
    st.booleans(),
    st.sampled_from([8, 4]),
    EXTENTS,
    EXTENTS,
    changed([0, 2, 2, 5]),
    changed([0, 2, 0, 1, 2]),
    st.booleans(),
    st.just(b"") | st.sampled_from(NAMES),
    PARTITIONS,
)
def test_a_sealed_binary_file(folder, is_sparse, width, m, n, offsets, rows, b, names, partition):
    path = saved(folder, "a.opd", sealed(is_sparse, width, m, n, offsets, rows, b, names))
    outcome(describe, path)
    if (found := outcome(read_matrix, path, partition=partition)) is None:
        return
    assert found.shape == (m, n)
    json.dumps(json.loads(names or "0"), ensure_ascii=False).encode()
    if is_sparse:
        rows = np.array(rows, "u8").astype("u4")
        expected = sparse.csc_array((np.arange(1, len(rows) + 1), rows, offsets), (m, n))
        expected.check_format()
        assert expected.has_canonical_format and (found.to_scipy() != expected).nnz == 0
    elif m * n:
        assert found.to_scipy().toarray().ravel("F").tolist() == list(range(1, m * n + 1))


GOOD = (ROOT / "tests" / "data" / "sparse-v1.opd").read_bytes()


@fuzzed(15, damaged_bytes(GOOD))
def test_a_damaged_binary_file(folder, content):
    outcome(read_matrix, saved(folder, "a.opd", content))


def members_of(matrix):
    sparse.save_npz(content := io.BytesIO(), matrix)
    content.seek(0)
    return dict(np.load(content))


ARCHIVES = [
    {"A": A, "b": np.ones(3), "feature_names": np.array(list("abc")), "target_name": np.array("y")},
    *(
        members_of(sparse.csr_array(A).asformat(kind))
        for kind in ("csr", "csc", "coo", "bsr", "dia")
    ),
]
TYPES = ["?", "i1", "u8", ">i8", "f2", "f4", ">f8", "g", "c16", "S3", "U1", "O", "M8[s]", "i4,i4"]
VALUES = [*COUNTS, -1, -(2**31), -(2**63), 1e308, np.nan, np.longdouble("1e400"), "\ud800"]
SHAPES = st.lists(st.sampled_from([*COUNTS, -1, 5]), max_size=3).map(tuple)
CHANGES = st.one_of(
    st.tuples(st.just("value"), st.tuples(st.integers(0, 9), st.sampled_from(VALUES))),
    st.tuples(st.just("all"), st.sampled_from(VALUES)),
    st.tuples(st.just("type"), st.sampled_from(TYPES)),
    st.tuples(st.just("shape"), SHAPES),
    st.tuples(st.just("name"), st.sampled_from(["X", "y", "coords", "indptr", "A_data", "other"])),
)


def member(name, array, changes):
    """The name and the .npy file, whose header may declare any shape."""
    shape = array.shape
    for kind, new in changes:
        try:
            if kind == "value":
                array = array.astype(np.asarray(new[1]).dtype)
                array.flat[new[0] % array.size] = new[1]
            elif kind in ("all", "type"):
                array = np.full(array.shape, new) if kind == "all" else array.astype(new)
        except (ValueError, TypeError, OverflowError, Warning):
            continue
        name, shape = new if kind == "name" else name, new if kind == "shape" else shape
    header = {"descr": np.lib.format.dtype_to_descr(array.dtype), "fortran_order": False}
    np.lib.format.write_array_header_1_0(content := io.BytesIO(), header | {"shape": shape})
    return name + ".npy", content.getvalue() + array.tobytes()


def archive(arrays, changes):
    members = [
        member(*item, [change for at, change in changes if at % len(arrays) == k])
        for k, item in enumerate(arrays.items())
    ]
    with zipfile.ZipFile(content := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as file:
        for name, data in dict(members).items():
            file.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return content.getvalue()


EDITS = st.lists(st.tuples(st.sampled_from(range(60)), CHANGES), max_size=2)


@fuzzed(
    75,
    st.builds(archive, st.sampled_from(ARCHIVES), EDITS) | damaged_bytes(archive(ARCHIVES[1], [])),
)
def test_an_archive(folder, content):
    path = saved(folder, "a.npz", content)
    if (found := outcome(read_matrix, path)) is not None:
        assert np.isfinite(found.to_scipy().data).all()
        json.dumps(outcome(describe, path), ensure_ascii=False).encode()


MATLAB = [
    matlab(variables, do_compression=compressed)
    for compressed in (False, True)
    for variables in ({"A": np.eye(2), "b": [1, 2]}, {"P": {"A": sparse.csc_array(np.eye(2))}})
]


@fuzzed(60, st.one_of([damaged_bytes(file[128:]) for file in MATLAB]))
def test_matlab(folder, content):
    outcome(read_matrix, saved(folder, "a.mat", MATLAB[0][:128] + content))


@fuzzed(30, damaged_bytes(zipped({"a.csv": "a,y\n1,2\n3,4\n"})))
def test_zip(folder, content):
    outcome(read_matrix, saved(folder, "a.zip", content))
