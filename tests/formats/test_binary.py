"""The binary format: any writer's partition and ranks, any reader's, and damaged files."""

import os
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse as sp
from matrix_cases import as_array, assert_same, awkward, distinct_partitions
from support import ROOT, run_function, run_python

import opdsl as od
from opdsl.matrices import redistribute
from opdsl.mpi import comm
from opdsl.problems.formats.data import binary_writer
from opdsl.problems.formats.data.binary_header import Header

SMALL = np.array([[1.5, 0, 0, -2], [0, 0, 3, 4.25], [5, 0, 6, 0]])
TARGETS, NAMES = np.array([1.0, -1, 0.5]), ["age", "größe", "=sum", "a\nb"]


def laid_out(offsets, rows, values, height, targets=(), names=b""):
    """A sparse file made as docs/binary-format.md describes, with none of our code."""
    parts = [np.array(offsets, "<u8"), np.array(rows, "<u4"), np.array(values, "<f8")]
    parts += [np.array(targets, "<f8"), np.frombuffer(names, "u1")]
    checksum = sum(sum(part.view(f"u{part.itemsize}").tolist()) for part in parts) % 2**64
    counts = np.array([height, len(offsets) - 1, len(rows), len(names), checksum], "<u8")
    header = b"\x89OPD\r\n\x1a\n\1\0\0\0" + bytes([1, 8, 4, len(targets) > 0])
    header += counts.tobytes() + bytes(4)
    body = [part.tobytes() for part in parts]
    body[1] += bytes(-len(body[1]) % 8)
    return header + zlib.crc32(header).to_bytes(4, "little") + b"".join(body)


def put(path, content):
    comm.world().collect(None)
    if od.rank() == 0:
        path.write_bytes(content)
    comm.world().collect(None)


def check_round_trips(folder, chosen=None):
    path, cases = folder / "matrix.opd", awkward()
    cases["float32"] = cases["tall"].astype(np.float32)
    cases["dense float32"] = cases["dense wide"].astype(np.float32)
    for data in map(cases.get, chosen or cases):
        b, names = np.arange(data.shape[0]) / 3, [f"x{j}" for j in range(data.shape[1])]
        files = set()
        for partition in distinct_partitions(data):
            direct = od.matrix(data, partition=partition)
            binary_writer.write(path, direct, b, names)
            files.add(path.read_bytes())
            A, targets, found = binary_writer.read(path, None, partition)
            assert A.column_layout is direct.column_layout and targets.layout is A.row_layout
            assert_same(A.block, direct.block)
            assert_same(targets.local, b[A.row_layout.indices()])
            assert found == names
        assert len(files) == 1


def check_small_pieces_and_odd_names(folder):
    data, usual = awkward()["wide"], (comm.PIECE, redistribute.ROUND)
    comm.PIECE, redistribute.ROUND = 37, 19
    for path in (folder / "pieces.opd", folder / "nfs:12:00 é.opd"):
        binary_writer.write(path, data)
        for partition in ("nonzeros", "outside-in", "grid"):
            A, b, names = binary_writer.read(path, None, partition, True)
            assert (b, names, A.reproducible) == (None, None, True)
            assert_same(A, data)
    comm.PIECE, redistribute.ROUND = usual


def check_bad_files(folder):
    path, good = folder / "bad.opd", laid_out([0, 2, 4], [0, 1, 0, 2], [1, 2, 3, 4], 3, TARGETS)
    for content, cause in [
        (b"", "does not begin like"),
        (good[:30], "truncated"),
        (good[:-1], "truncated: it has 159 bytes, not 160"),
        (good + b"\0", "damaged"),
        (good[:8] + b"\2" + good[9:], "version 2"),
        (good[:16] + b"\4" + good[17:], "header fails"),
        (good[:110] + b"\1" + good[111:], "checksum"),
        (good[:-3] + b"\1" + good[-2:], "checksum"),
        (laid_out([0, 5, 4], [0, 1, 2, 3], [1] * 4, 9), "offsets"),
        (laid_out([0, 2**63, 4], [0, 1, 2, 3], [1] * 4, 9), "offsets"),
        (laid_out([0, 2, 4], [0, 1, 0, 2**32 - 1], [1] * 4, 3), "row indices"),
        (laid_out([0, 4], [0, 2, 1, 3], [1] * 4, 4), "do not ascend"),
        (laid_out([0, 4], [0, 1, 1, 3], [1] * 4, 4), "do not ascend"),
        (laid_out([0, 1], [0], [1], 1, names=b'["a","b"]'), "feature names"),
    ]:
        put(path, content)
        for partition in ("nonzeros", "outside-in", "rows"):
            with pytest.raises(od.Error, match=cause):
                binary_writer.read(path, None, partition)
    huge = Header(2**47, 1, 0, True, np.dtype(float), False, 0)
    put(path, huge.packed() + bytes(16))
    with pytest.raises(od.Error, match="GB of memory"):
        binary_writer.read(path)
    put(path, replace(huge, rows=2**63).packed() + bytes(16))
    with pytest.raises(od.Error, match="the limit is"):
        binary_writer.read(path)
    with pytest.raises(FileNotFoundError, match=r"absent\.opd"):
        binary_writer.read(folder / "absent.opd")


def check_failed_writes_change_nothing(folder):
    path = folder / "kept" / "kept.opd"
    with pytest.raises(od.Error, match="does not exist"):
        binary_writer.write(folder / "absent" / "x.opd", SMALL)
    os.makedirs(path.parent, exist_ok=True)
    put(path, b"before")
    with pytest.raises(od.Error, match="3 rows but b has 2"):
        binary_writer.write(path, SMALL, [1, 2])
    with pytest.raises(od.Error, match="4 strings"):
        binary_writer.write(path, SMALL, None, ["a"])
    with pytest.MonkeyPatch.context() as patch, pytest.raises(od.Error, match=r"kept\.opd"):
        if od.rank() == od.num_ranks() - 1:
            patch.setattr(binary_writer.SharedFile, "_repeat", lambda *_: 0)
            patch.setattr(comm.Communicator, "at_offset", lambda *_: 0)
        binary_writer.write(path, SMALL, TARGETS)
    comm.world().collect(None)
    assert os.listdir(path.parent) == ["kept.opd"] and path.read_bytes() == b"before"


CHECKS = [function for name, function in dict(globals()).items() if name.startswith("check_")]


def run_checks(folder):
    for check in CHECKS:
        check(Path(folder))


def run_some_round_trips(folder):
    sparse = "wide", "one column over three ranks, and empty columns", "fewer entries than ranks"
    check_round_trips(Path(folder), (*sparse, "dense tall"))


@pytest.mark.parametrize("check", CHECKS)
def test_on_one_rank(check, tmp_path):
    check(tmp_path)


def test_on_two_ranks(tmp_path):
    run_function(run_checks, str(tmp_path), ranks=2)


@pytest.mark.long
def test_on_four_ranks(tmp_path):
    run_function(run_some_round_trips, str(tmp_path), ranks=4)


@pytest.mark.parametrize(("kind", "dtype"), [("dense", np.float32), ("sparse", np.float64)])
def test_version_1_files_open(kind, dtype):
    path = ROOT / "tests" / "data" / f"{kind}-v1.opd"
    A, b, names = binary_writer.read(path)
    assert_same(as_array(A), SMALL.astype(dtype))
    assert (b.gather().tolist(), names) == (TARGETS.tolist(), NAMES)
    described = binary_writer.describe(path)
    assert (described["rows"], described["columns"]) == (3, 4)
    assert described["sparse"] == (kind == "sparse")
    assert binary_writer.is_binary(path.read_bytes()[:16])


def test_files_are_as_documented(tmp_path):
    data = sp.csc_array(SMALL[:, :3])
    binary_writer.write(tmp_path / "x.opd", data, TARGETS, ["a", "b", "c"])
    expected = laid_out(data.indptr, data.indices, data.data, 3, TARGETS, b'["a","b","c"]')
    assert (tmp_path / "x.opd").read_bytes() == expected


def test_every_changed_byte_is_noticed(tmp_path):
    good = (ROOT / "tests" / "data" / "sparse-v1.opd").read_bytes()
    for place in range(len(good)):
        (tmp_path / "x.opd").write_bytes(
            good[:place] + bytes([good[place] ^ 1]) + good[place + 1 :]
        )
        with pytest.raises(ValueError, match=r"x\.opd"):
            binary_writer.read(tmp_path / "x.opd")


def test_a_serial_run_needs_no_mpi(tmp_path):
    run_python(f"""
        import sys
        sys.modules["mpi4py"] = None
        from opdsl.problems.formats.data import binary_writer as binary
        binary.write({str(tmp_path / "x.opd")!r}, [[1.0, 2.0]])
        assert binary.read({str(tmp_path / "x.opd")!r})[0].shape == (1, 2)
    """)
