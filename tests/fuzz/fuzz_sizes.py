"""Small files that unpack to vast ones, long runs of one piece, and damaged compression."""

import bz2
import gzip
import lzma
import zipfile
import zlib
from functools import partial

import pytest
from damage import damaged_bytes
from files import saved, values
from guards import MEMORY, fuzzed, outcome
from hypothesis import strategies as st
from model_files import CORE, smps
from nl_cases import nl_bytes

from opdsl import problems
from opdsl.mpi.comm import world
from opdsl.problems.formats import read_matrix
from opdsl.problems.formats.common.source import Source
from opdsl.problems.formats.programs import ProgramFile

NL = nl_bytes(1, "v0").partition(b"O0")[0]
MTX = b"%%MatrixMarket matrix coordinate real general\n"
# A file's name, its beginning, and what follows without end.
BOMBS = [
    ("a.libsvm", b"", b"1 1:1 2:1 3:1\n"),
    ("a.libsvm", b"1 1:1\n", b"1\n"),
    ("a.libsvm", b"1 1:1\n1", b" 1:1"),
    ("a.libsvm", b"", b"\0"),
    ("a.csv", b"", b"1,2,3\n"),
    ("a.csv", b"", b"1,"),
    ("a.csv", b"", b"a\n"),
    ("a.csv", b"", b"\n"),
    ("a.csv", b"1,2\n" * 99999, b"1,"),
    ("a.mtx", MTX + b"1 1 1\n", b"1 1 1\n"),
    ("a.mtx", MTX + b"1 1 1\n", b" \n"),
    ("a.mtx", MTX, b"11 "),
    ("a.mps", b"ROWS\n N c\nCOLUMNS\n", b" x c 0\n"),
    ("a.mps", b"ROWS\n N c\nCOLUMNS\n" + b"\n" * 99999, b" x"),
    ("a.nl", NL + b"O0 0\n", b"o16\n"),
    ("a.nl", NL.replace(b"g3", b"b3") + b"O" + bytes(8), b"o\x10\0\0\0"),
    ("a.smps", b"", b"a\n"),
]


def reader_of(name):
    return problems.read if name.endswith(("mps", "nl")) else read_matrix


@pytest.mark.parametrize(("name", "start", "piece"), BOMBS, ids=range(len(BOMBS)))
def test_a_compressed_bomb(folder, name, start, piece):
    member = gzip.compress(piece * (2**20 // len(piece)))
    path = saved(folder, name + ".gz", gzip.compress(start) + member * (8 * MEMORY >> 20))
    assert outcome(reader_of(name), path, seconds=20) is None


def test_an_archive_that_unpacks_to_more_than_memory(folder):
    header = b"{'descr': '<f8', 'fortran_order': False, 'shape': (99999, 99999)}\n"
    with zipfile.ZipFile(folder / "a.npz", "w") as archive:
        archive.writestr("A.npy", b"\x93NUMPY\1\0" + bytes([len(header), 0]) + header)
        archive.getinfo("A.npy").file_size = 2**40
    assert outcome(read_matrix, folder / "a.npz") is None


def test_a_stream_that_asks_for_a_vast_dictionary(folder):
    content = bytearray(lzma.compress(b"1 1:1\n"))
    content[16] = 40  # 4 GiB
    content[20:24] = zlib.crc32(content[12:20]).to_bytes(4, "little")
    assert outcome(read_matrix, saved(folder, "a.xz", content)) is None


STARTS = [
    ("a.libsvm", b"1 1:1\n", b"\n"),
    ("a.csv", b"", b"\n1,2\n"),
    ("a.csv", b"a,b\n1,2\n3,4\n5,", b'"\n'),
    ("a.csv", b"1 2\n3 4\n5 6\n7", b" x\n"),
    ("a.mtx", MTX + b"1 1 1\n", b"\n"),
    ("a.mps", b"", b"\nROWS\n"),
    ("a.mps", b"ROWS\n N c\nCOLUMNS\n x c 1", b"\nENDATA\n"),
    ("a.nl", b"g3 ", b""),
    ("a.nl", NL + b"O0 0\nn", b""),
]
PIECES = st.lists(st.sampled_from([*" \t\n\",;:.#*$'-1e", "111"]), min_size=1, max_size=3)


@fuzzed(12, st.sampled_from(STARTS), PIECES.map("".join))
def test_a_long_run_takes_no_quadratic_time(folder, frame, piece):
    name, start, end = frame
    run = piece.encode() * (2**17 // len(piece) // (8 if "\n" in piece else 1))
    outcome(reader_of(name), saved(folder, name, start + run + end))


def with_random_sides(folder, count, stoch):
    rows = "".join(f" G R{k}\n" for k in range(count))
    return smps(folder, stoch + "ENDATA\n", CORE.replace("COLUMNS", rows + "COLUMNS"))


def test_a_tree_with_more_scenarios_than_can_be_printed(folder):
    lines = [f" RHS R{k // 2} {k} 0.5\n" for k in range(30000)]
    path = with_random_sides(folder, 15000, "INDEP DISCRETE\n" + "".join(lines))
    assert outcome(problems.read, path) is None
    repr(outcome(described, path))


def test_few_scenarios_of_many_numbers(folder):
    lines = [f" BL B THREE 0.000125\n RHS R{k} 1\n" for k in range(8000)]
    path = with_random_sides(folder, 8000, "BLOCKS\n" + "".join(lines) + " Z LATE 2\n")
    assert outcome(problems.read, path) is None
    assert outcome(described, path)["scenarios"] == 8000


def described(path):
    return ProgramFile(Source(path, world())).describe()


ROWS = [b"1 1:2\n", b"3 1:4\n"]
PACKERS = partial(gzip.compress, mtime=0), bz2.compress, partial(lzma.compress, preset=0)
STREAMS = [(pack(ROWS[0]), pack(ROWS[1])) for pack in PACKERS]


@fuzzed(30, st.one_of([damaged_bytes(first + second) for first, second in STREAMS]))
def test_damaged_compression_loses_no_row(folder, content):
    """Parallel compressors write many streams. A file that ends where one does is whole."""
    found = outcome(values, saved(folder, "a.libsvm", content))
    is_first = any(content.rstrip(b"\0") == first.rstrip(b"\0") for first, _ in STREAMS)
    assert found in (None, ([[2], [4]], [1, 3])) or is_first
