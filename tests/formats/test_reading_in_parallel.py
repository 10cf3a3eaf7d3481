import gzip
import itertools
import os
from pathlib import Path

import numpy as np
import pytest
from files import dense, refusal, saved, values
from support import run_function

import opdsl as od
from opdsl.mpi.comm import Communicator, world
from opdsl.problems.formats import read_data, read_matrix, write_coefficients, write_data
from opdsl.problems.formats.common.source import Source


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("pack", [str.encode, lambda text: gzip.compress(text.encode("utf-16"))])
def test_shares_have_every_line_once_wherever_they_are_cut(tmp_path, end, pack):
    text = "1 1:2\n\n\n-1 2:345 7:8 9:10\n#\n3"
    source = Source(saved(tmp_path, "a", pack(text.replace("\n", end))), Communicator())
    for shares, size in itertools.product(range(1, 40), (1, 2, 7, 100)):
        chunks = [chunk for k in range(shares) for chunk in source.chunks(k, shares, size)]
        assert b"".join(chunks).decode() == text + "\n"
        assert all(chunk.endswith(b"\n") for chunk in chunks)


@pytest.mark.parametrize("pack", [bytes, lambda content: gzip.compress(content, 1)])
def test_a_share_is_a_fair_part_of_the_file(tmp_path, pack):
    content = os.urandom(2**19).hex("\n", 16).encode()
    source = Source(saved(tmp_path, "a", pack(content)), Communicator())
    sizes = [sum(map(len, source.chunks(k, 2, 2**12))) for k in range(2)]
    assert min(sizes) > 0.3 * len(content)


def numbers():
    rng = np.random.default_rng(0)
    return rng.standard_normal((9000, 12)) * (rng.random((9000, 12)) < 0.8)


def write_files(folder):
    rows = numbers().tolist()
    pairs = (" ".join(f"{j}:{v!r}" for j, v in enumerate(row[:-1], 1) if v) for row in rows)
    text = "".join(f"{row[-1]!r} {own}\r\n" for row, own in zip(rows, pairs, strict=True))
    saved(folder, "long.libsvm", text)
    saved(folder, "long.gz", gzip.compress(text.encode(), 1))
    saved(folder, "late-fault.libsvm", text + "1 1:x\n")
    saved(folder, "two-faults.libsvm", "1 1:1\n" * 40 + "1 a\n" + "1 1:1\n" * 40 + "1 b\n")
    saved(folder, "late-zero.libsvm", "1 1:1\n" * 9 + "2 0:5 3:6\n")
    saved(folder, "one-line.libsvm", "1 2:5")
    table = "".join(";".join(map(repr, row)).replace(".", ",") + "\n" for row in rows)
    saved(folder, "long.csv", table.encode("utf-16"))
    saved(folder, "tall-title.csv", "A long title\n" * 20 + "a,y\n1,2\n3,4\n")
    notes = "".join(f'"{"text," * 50}\n1,2,3\n",{k},1\n' for k in range(9000))
    saved(folder, "breaks.csv", "note,a,y\n" + notes)
    saved(folder, "total.csv", "note,a,y\n" + notes + "Total,1,2\n")
    saved(folder, "late-mark.csv", "a;y\n" + "1,234;1\n" * 20 + "0,5;1\n")
    saved(folder, "two-marks.csv", "a;y\n1,5;1\n" + "1;1\n" * 20 + "2.5;1\n")
    saved(folder, "a.mtx", "%%MatrixMarket matrix coordinate real symmetric\n2 2 1\n2 1 3\n")


def read_files(folder, comm):
    expected = numbers()
    for name in ("long.libsvm", "long.gz", "long.csv"):
        data = read_data(folder / name, comm=comm)
        assert np.array_equal(dense(data.A), expected[:, :-1])
        assert np.array_equal(data.b.gather(), expected[:, -1])
        assert data.b.layout is data.A.row_layout
    refusal(folder / "late-fault.libsvm", "line 9001:", "'1:x'", comm=comm)
    refusal(folder / "two-faults.libsvm", "line 41:", "'a'", comm=comm)
    refusal(folder / "late-zero.libsvm", "line 10:", index_base=1, comm=comm)
    refusal(folder / "two-marks.csv", "line 23:", "line 2", comm=comm)
    assert values(folder / "breaks.csv", ignore=1, comm=comm)[0] == [[k] for k in range(9000)]
    refusal(folder / "total.csv", "line 27002:", "'Total'", ignore=1, comm=comm)
    refusal(folder / "absent", "no such file", comm=comm)
    assert values(folder / "late-zero.libsvm", comm=comm)[0] == [[0, 1, 0, 0]] * 9 + [[5, 0, 0, 6]]
    assert values(folder / "one-line.libsvm", comm=comm) == ([[0, 5]], [1])
    assert values(folder / "late-mark.csv", comm=comm)[0][0] == [1.234]
    assert dense(read_matrix(folder / "a.mtx", comm=comm)).tolist() == [[0, 3], [3, 0]]

    assert values(folder / "tall-title.csv", comm=comm) == ([[1], [3]], [2, 4])


def write_together(folder):
    for partition, suffix in (("rows", "npz"), ("columns", "libsvm"), ("grid", "csv")):
        data = read_data(folder / "tall-title.csv", partition=partition)
        write_data(folder / f"copy.{suffix}", data)
        assert values(folder / f"copy.{suffix}", partition=partition) == ([[1], [3]], [2, 4])
    write_coefficients(folder / "x.npy", od.vector(x := numbers()[:, 0]))
    assert np.array_equal(np.load(folder / "x.npy"), x)
    with pytest.raises(od.Error, match="does not exist"):
        write_coefficients(folder / "absent" / "x.csv", data.b)


def on_four_ranks(folder):
    folder, rank = Path(folder), od.rank()
    for group in (0, rank // 3, rank // 2):  # of 4 ranks, of 3 and 1, of 2 and 2
        read_files(folder, world().mpi.Split(group))
    write_together(folder)


def test_one_to_four_ranks_read_the_same(tmp_path):
    write_files(tmp_path)
    read_files(tmp_path, None)
    run_function(on_four_ranks, str(tmp_path), ranks=4)
