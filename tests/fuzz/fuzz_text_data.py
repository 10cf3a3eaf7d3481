"""LIBSVM, tables and Matrix Market: a result or our error, and the result that Python gives."""

import contextlib
import math
import re
import types

import numpy as np
import pytest
from damage import damaged_text
from files import saved
from guards import fuzzed, outcome
from hypothesis import strategies as st

from opdsl.problems.formats import read_data, read_matrix
from opdsl.problems.formats.common import scanning
from opdsl.problems.formats.data import table

LIBSVM = "1 1:0.5 3:-2e3\n-1 qid:4 2:.25 7:1 # note\n\n2.5\n0 4:0.12345678901234567890 2:1\n"
TABLES = [
    'Title\n"a",b,y\n1,"2.5",3\n-4,5e1,.6\n7,8,9 # note\n',
    "sep=;\n;a;y\nu;1,5;2\nv;1.234,5;6\n",
    "# a\tlabel\n1\t2\n3 \t4\n",
    '"a" "b"\n"1" 0.5  2\n"2" 1.250 3\n',
    ',a,y\n"p\nq",True,2\n#2,false,4\n"r,\n",1,5\n',
    'name,"two\nlines",,y\n"x, ""y""",1,,2,\nz,"1,234.5",,4\n',
]
TABLE_OPTIONS = {
    "target": st.sampled_from([1, -1, "y"]),
    "ignore": st.sampled_from([[1], [2], ["name"]]),
    "header": st.integers(0, 2),
    "delimiter": st.sampled_from(",; \t"),
    "decimal": st.sampled_from(".,"),
}
MATRICES = [
    "%%MatrixMarket matrix coordinate real symmetric\n%\n3 3 3\n1 1 2.5\n3 2 -1e2\n1 1 1e308\n",
    "%%MatrixMarket matrix coordinate pattern general\n2 3 2\n1 3\n2 1\n",
    "%%MatrixMarket matrix array integer general\n2 1\n1\n2\n",
    "%%MatrixMarket matrix array real skew-symmetric\n3 3\n1\n2\n3\n",
]
FLOATS = st.floats(allow_nan=False, allow_infinity=False)


def entries(A):
    found = A.to_scipy().tocoo()
    assert np.isfinite(found.data).all()
    places = zip(found.row.tolist(), found.col.tolist(), strict=True)
    return {place: value for place, value in zip(places, found.data.tolist(), strict=True) if value}


def data_in(path, **options):
    data = outcome(read_data, path, **options)
    return data and (entries(data.A), data.b.gather().tolist())


@contextlib.contextmanager
def in_small_pieces():
    """Chunks of a few lines, each cut for the threads."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(scanning, "CHUNK", 16)
        patch.setattr(scanning, "_GRAIN", 4)
        yield


def libsvm_by_python(content):
    found, targets = {}, []
    for typed, meant in {"\ufeff": b"", "\xa0": b" ", "\u2212": b"-"}.items():
        content = content.replace(typed.encode(), meant)
    for line in re.split(rb"\r|\n", content.rstrip(b"\x1a")):
        if words := re.findall(rb"[^ \t]+", line.partition(b"#")[0]):
            pairs = [word.split(b":") for word in words[1:] if not re.fullmatch(rb"qid:\d+", word)]
            row = {int(j): float(v) for j, v in pairs if j.isdigit() and float(j) < 300}
            numbers = [float(words[0]), *row.values()]
            is_odd = re.search(rb"[_\s]", b"".join(words))  # float() takes these too
            if len(row) < len(pairs) or is_odd or not all(map(math.isfinite, numbers)):
                raise ValueError(line)
            found |= {(len(targets), j): value for j, value in row.items() if value}
            targets.append(numbers[0])
    return (found, targets) if targets else None


@fuzzed(60, damaged_text(LIBSVM, "qid: 0:1"))
def test_libsvm_is_read_as_python_reads_it(folder, content):
    path, expected = saved(folder, "a.libsvm", content), None
    with contextlib.suppress(ValueError):
        expected = libsvm_by_python(content)
    with in_small_pieces():
        found = data_in(path, format="libsvm", index_base=0, columns=300)
    assert found == expected or (b"\0" in content and found is None)
    data_in(path)


DIGITS = st.integers(0, 10**25)
DECIMALS = st.builds("{}.{:03}e{}".format, DIGITS, DIGITS, st.integers(-350, 300))


@fuzzed(15, st.lists(FLOATS.map(repr) | FLOATS.map("{:.25e}".format) | DECIMALS, min_size=5))
def test_a_number_is_the_nearest_float(folder, words):
    words = [word for word in words if math.isfinite(float(word))]
    path = saved(folder, "a.libsvm", "".join(f"{word} 1:1\n" for word in ["0", *words]))
    assert data_in(path)[1] == [0, *map(float, words)]


def leave_all_lines_to_python(parts, chunk, edges, uses, values, unusual, reports, *marks):
    starts = np.flatnonzero(np.diff(chunk != ord("\n"), prepend=False))[::2]
    unusual[: len(starts)] = starts[:, None] * [1, 0]
    reports[0, table._ROWS :] = 0, len(starts)


@fuzzed(
    100,
    st.one_of([damaged_text(text, 'NA #DIV/0! "" 1.234 "1,234" 5%') for text in TABLES]),
    st.just({}) | st.fixed_dictionaries({}, optional=TABLE_OPTIONS),
)
def test_both_parsers_of_tables_agree(folder, content, options):
    path = saved(folder, "a.csv", content)
    with in_small_pieces():
        found = data_in(path, **options)
    if found is not None:  # what the compiled parser does not take is left to Python anyway
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(
                table, "_parse", types.SimpleNamespace(in_parts=leave_all_lines_to_python)
            )
            assert data_in(path, **options) == found


@fuzzed(
    30,
    st.lists(st.lists(FLOATS | st.integers(-9, 9999), min_size=3, max_size=3), min_size=1),
    st.sampled_from([",", ", ", ";", "\t", " ", "|"]),
    st.sampled_from(["{}", '"{}"']),
    st.sampled_from([[], [["a", "b", "y"]], [["Survey"], [], ["a b", "2020", "label"]]]),
    st.booleans(),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-32-be"]),
)
def test_a_table_is_read_rightly_or_refused(folder, rows, delimiter, cell, top, comma, encoding):
    mark = "," if comma and (delimiter in ";\t|" or cell != "{}") else "."
    lines = [[f'"{name}"' for name in names] for names in top]
    lines += [[cell.format(value).replace(".", mark) for value in row] for row in rows]
    text = "".join(delimiter.join(line) + "\r\n" for line in lines)
    A = {(i, j): row[j] for i, row in enumerate(rows) for j in range(2) if row[j]}
    found = data_in(saved(folder, "a.csv", text.encode(encoding)))
    assert found in (None, (A, [row[2] for row in rows]))


@fuzzed(50, st.one_of([damaged_text(text, "array complex hermitian") for text in MATRICES]))
def test_matrix_market(folder, content):
    if (A := outcome(read_matrix, saved(folder, "a.mtx", content))) is not None:
        entries(A)
