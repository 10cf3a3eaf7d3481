import bz2
import csv
import gzip
import lzma
import math
import os
import random
import threading
from decimal import Decimal

import numpy as np
import pytest
from files import as_people_save, refusal, saved, values
from support import DATA, needs_data, run_python

import opdsl as od
from opdsl.problems.formats import read_data
from opdsl.problems.formats.common import decimals, limits, source
from opdsl.problems.formats.data import libsvm

CLEAN = "1 1:0.5 3:-2\n-1 2:1e3\n2.5\n"
MEANING = [[0.5, 0, -2], [0, 1000, 0], [0, 0, 0]], [1, -1, 2.5]
SAVED = {
    **as_people_save(CLEAN),
    "tabs": CLEAN.replace(" ", "\t"),
    "spellings": "+1  01:.5 3:-2.\n  -1.0 2:+1E+03\n25e-1\n",
    "unsorted, qid, remarks": "1 qid:3 3:-2 1:0.5 # note\n-1 qid:3 2:1e3#note\n2.5 qid:4\n",
    "pasted": CLEAN.replace(" ", "\u00a0").replace("-", "\u2212"),
    "joined": "\ufeff" + CLEAN.replace("\n-1", "\n\ufeff-1"),
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
    "gzip members": gzip.compress(CLEAN[:7].encode()) + gzip.compress(CLEAN[7:].encode()),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_file_as_people_save_it_reads_like_the_clean_one(tmp_path, way):
    for name in ("data.libsvm", "data", "data.csv"):
        assert values(saved(tmp_path, name, SAVED[way])) == MEANING


def test_base_and_width(tmp_path):
    path = saved(tmp_path, "a.svm", "1 2:5\n")
    assert values(path)[0] == [[0, 5]]
    assert values(path, index_base=0, columns=4)[0] == [[0, 0, 5, 0]]
    refusal(path, "line 1", "index 2 is beyond the 2 columns", index_base=0, columns=2)
    path = saved(tmp_path, "b.svm", "1 2:5\n1 0:7\n")
    assert values(path)[0] == [[0, 0, 5], [7, 0, 0]]
    assert read_data(path).index_base == 0 and "line 2" in read_data(path).notes[0]
    refusal(path, "line 2", "index 0", index_base=1)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("1 2:1 2:3", "index 2 occurs twice"),
        ("1 5:1 2:1 5:3", "index 5 occurs twice"),
        ("1 2:nan", "'2:nan' is not finite"),
        ("-inf 2:1", "'-inf' is not finite"),
        ("1 2:1e999", "'1e999' is too large"),
        ("1 2:abc", "value in '2:abc'"),
        ("1 2:1,5", "decimal point"),
        ("1 2:1e", "value in '2:1e'"),
        ("1 2:1_0", "value in '2:1_0'"),
        ("1 2:", "expected index:value"),
        ("1 2 3", "expected index:value"),
        ("1 -2:1", "index in '-2:1'"),
        ("1 1.5:1", "index in '1.5:1'"),
        ("1 qid:x 1:1", "query id"),
        ("1:2 3:4", "target is missing"),
        ("yes 1:2", "target 'yes'"),
        ("1,2 1:2", "one target"),
        (f"1 {2**32}:1", "too large"),
        (f"1 {2**64 + 1}:1", "too large"),
    ],
)
def test_a_bad_line_is_named_with_its_cause(tmp_path, line, cause):
    refusal(saved(tmp_path, "a.libsvm", f"# top\r\n1 1:1\r\n\r\n{line}\r\n1 x"), "line 4:", cause)


def test_what_memory_cannot_hold_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 10**9)
    refusal(saved(tmp_path, "a.libsvm", "1 1:1\n1 2000000000:1\n"), "line 2", "64 GB of memory")
    refusal(saved(tmp_path, "a.libsvm", "1 1:1\n"), "memory", columns=10**15)
    monkeypatch.setattr(source, "MAX_LINE", 2**20)
    refusal(saved(tmp_path, "a.libsvm", gzip.compress(b"1" * 2**22)), "longer than the limit")


def test_files_without_data(tmp_path):
    refusal(tmp_path / "absent.libsvm", "no such file")
    refusal(tmp_path, "folder")
    refusal(saved(tmp_path, "a.libsvm", ""), "empty")
    refusal(saved(tmp_path, "a.libsvm", gzip.compress(b"")), "empty")
    refusal(saved(tmp_path, "a.libsvm", "# nothing\n"), "no data")
    refusal(saved(tmp_path, "a.libsvm", "1\n-1\n"), "no index:value")
    refusal(saved(tmp_path, "a.libsvm", "<!DOCTYPE html>\n"), "web page")
    refusal(saved(tmp_path, "a.libsvm", CLEAN.encode("utf-16")[:-1]), "cut short")
    refusal(saved(tmp_path, "a.libsvm", CLEAN), "takes no --target", target="y")
    with pytest.raises(FileNotFoundError):
        read_data(tmp_path / "absent")


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_a_damaged_archive_is_refused(tmp_path, module):
    packed = module.compress((CLEAN * 20_000).encode())
    refusal(saved(tmp_path, "a.libsvm", packed[:-5]), "damaged or cut short")
    flipped = packed[:-6] + bytes([packed[-6] ^ 1]) + packed[-5:]
    refusal(saved(tmp_path, "a.libsvm", flipped), "damaged or cut short")


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_a_damaged_later_stream_is_not_taken_for_the_end(tmp_path, module):
    first, second = (
        module.compress(part.encode()) for part in CLEAN.replace("\n", "\n|", 1).split("|")
    )
    assert values(saved(tmp_path, "a.libsvm", first + second)) == MEANING
    refusal(saved(tmp_path, "a.libsvm", first + b"?" + second[1:]), "damaged or cut short")


def test_a_pipe_is_read(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    writer = threading.Thread(target=pipe.write_text, args=(CLEAN,), daemon=True)
    writer.start()
    assert values(pipe) == MEANING
    writer.join()


def hard_numbers(rng):
    yield from ("-0", "0e999", "1e-999", "5e-324", "2.4703282292062327e-324", "1e23", "8.41e21")
    yield from ("1.7976931348623157e308", "2.2250738585072011e-308", "9007199254740993")
    yield from ("0." + "0" * 400 + "1e400", "1" + "0" * 400 + "e-400", "9" * 19, "9" * 20)
    yield from (f"{10**19 - 1}e288", "1e-307", "1e-308", str(2**63 - 1), str(2**63))
    for _ in range(12_000):
        x = math.ldexp(rng.uniform(-1, 1), rng.choice([0, 60, rng.randint(-1074, 1023)]))
        halfway = (Decimal(x) + Decimal(math.nextafter(x, 0))) / 2
        yield from (repr(x), f"{x:.18e}", f"{x:.{rng.randint(0, 25)}f}")
        yield f"{halfway:.{rng.randint(15, 26)}e}"
        yield f"{rng.randrange(10 ** rng.randint(1, 22))}e{rng.randint(-330, 280)}"


def test_numbers_are_rounded_as_python_rounds_them(tmp_path):
    numbers = list(hard_numbers(random.Random(0)))
    data = read_data(saved(tmp_path, "a.libsvm", "".join(f"{x} 1:{x}\n" for x in numbers)))
    expected = np.array([float(x) for x in numbers])
    assert data.b.gather().tobytes() == expected.tobytes()
    assert data.A.to_scipy().data.tobytes() == expected.tobytes()


def test_full_precision_rarely_needs_python(tmp_path, monkeypatch):
    left = []

    def counting(numbers, text):
        left.append(np.isnan(numbers).sum())
        decimals.settle(numbers, text)

    monkeypatch.setattr(libsvm, "settle", counting)
    numbers = np.random.default_rng(0).standard_normal(10_000).tolist()
    read_data(saved(tmp_path, "a.libsvm", "".join(f"1 1:{x!r}\n" for x in numbers)))
    assert left and sum(left) < 30


def test_a_warm_read_imports_neither_scipy_nor_numba(tmp_path):
    read_data(path := saved(tmp_path, "a.libsvm.gz", gzip.compress(CLEAN.encode())))
    run_python(f"""
        import sys
        from opdsl.problems.formats import read_data
        assert read_data({str(path)!r}).A.shape == (3, 3)
        assert not {{"scipy", "numba"}} & set(sys.modules)
    """)


@needs_data
def test_public_files_have_their_listed_sizes():
    with (DATA / "references.tsv").open() as file:
        rows = {r["file"]: r for r in csv.DictReader(file, delimiter="\t") if r["kind"] == "lasso"}
    assert rows
    for name, row in rows.items():
        data = read_data(DATA / name)
        A, b = data.A.to_scipy(), data.b.gather()
        assert (*A.shape, A.nnz) == (int(row["rows"]), int(row["cols"]), int(row["nonzeros"]))
        assert 0.01 * abs(A.T @ b).max() == pytest.approx(float(row["parameter"]), rel=1e-9)
        assert isinstance(data.A, od.Matrix) and data.b.layout is data.A.row_layout
