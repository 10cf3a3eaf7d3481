import bz2
import gzip
import lzma
import re
import warnings

import numpy as np
import pytest
import scipy.sparse
from files import as_people_save, refusal, saved
from hypothesis import given, settings
from hypothesis import strategies as st
from model_files import INF, MPS, MPS_VALUES, changed, contents, references
from support import DATA, needs_data

from opdsl import problems, solvers
from opdsl.mpi.comm import world
from opdsl.problems.formats import FormatWarning, write_program
from opdsl.problems.formats.common import words
from opdsl.problems.formats.common.source import Source
from opdsl.problems.formats.mps.reader import read_mps


@pytest.fixture(params=["python", "compiled"])
def either_parser(request, monkeypatch):
    if request.param == "compiled":
        monkeypatch.setattr(words, "MANY", 1)


@pytest.fixture
def read(tmp_path, either_parser):
    return lambda text, **options: contents(
        problems.read(saved(tmp_path, "a.mps", text), **options)
    )


def small(rows=" G R", columns=" X C 1 R 1", rest=""):
    return f"NAME\nROWS\n N C\n{rows}\nCOLUMNS\n{columns}\n{rest}\nENDATA\n"


SPELLINGS = {name: text for name, text in as_people_save(MPS).items() if name != "comments"} | {
    "fixed": MPS,
    "free": re.sub(" +", " ", MPS),
    "no-break spaces": MPS.replace(" ", "\xa0"),
    "tabs": re.sub(" +", "\t", MPS),
    "not indented": re.sub("(?m)^ +", "", MPS),
    "shifted": re.sub("(?m)^", " ", MPS),
    "lower case": re.sub(r"(?m)^(\w+| \w\w? |    MAX)", lambda m: m[0].lower(), MPS),
    "sense on its line": changed(MPS, "OBJSENSE\n    MAX", "OBJSENSE MAXIMIZE"),
    "no name": MPS.split("\n", 1)[1],
    "unnamed sets": re.sub(r"(?m)(^    [BR] |BND)", lambda m: " " * len(m[0]), MPS),
    "remarks": changed(MPS, "FLOOR     .5", "FLOOR     .5  $ half of it"),
    "card numbers": "".join(f"{line:72}{k:08}\n" for k, line in enumerate(MPS.splitlines())),
    "repeated name left out": changed(MPS, "    Y         FLOOR", "              FLOOR"),
    "column in two places": changed(
        changed(MPS, "    Y         FLOOR     .5\n", ""), "RHS\n", " Y FLOOR .5\nRHS\n"
    ),
    "upper triangle": changed(MPS, "Y         X         1", "X         Y         1"),
    "qsection": changed(MPS, "QUADOBJ", "QSECTION PROFIT"),
    "qmatrix": changed(MPS, "QUADOBJ\n", "QMATRIX\n X Y 1\n"),
    "second part": changed(MPS, "QUADOBJ\n", "ENDATA\nNAME SAMPLE\nQUADOBJ\n"),
    "text after the end": MPS + "Written\nby hand, 3 times\n",
    "lazy rows": changed(MPS, " G  FLOOR", "LAZYCONS\n G  FLOOR"),
    "empty sections": changed(MPS, "ENDATA", "SOS\nENDATA"),
    "gzip": gzip.compress(MPS.encode()),
    "bzip2": bz2.compress(MPS.encode()),
    "xz": lzma.compress(MPS.encode()),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_model(read, spelling):
    assert read(SPELLINGS[spelling]) == MPS_VALUES


def test_the_content_tells_the_format(tmp_path):
    assert contents(problems.read(saved(tmp_path, "model.txt", "* a\n\n" + MPS))) == MPS_VALUES
    for name, text, cause in (
        ("a.csv", "name,rows\n1,2\n", "not a program"),
        ("a.lp", "x >= 1\n", "Minimize or Maximize"),
        ("a.mps", "<html>", "web page"),
        ("a.mps", "\n", "empty"),
    ):
        refusal(saved(tmp_path, name, text), cause, reader=problems.read)


def test_names_may_have_spaces_be_long_or_look_like_keywords(read):
    found = read(re.sub("LIMIT ?", "A B  C", re.sub(r"Z(  |\b)", "Z 1", MPS)))
    assert (found["row_names"][0], found["column_names"][2]) == ("A B  C", "Z 1")
    assert found["A"] == MPS_VALUES["A"]
    names = ["RHS", "NAME", "ENDATA", "*x", "$y", "größe", "x" * 300]
    text = small(" G 'MARKER'", "\n".join(f" {name} 'MARKER' 2" for name in names))
    assert read(text)["column_names"] == names and read(text)["A"] == [[2] * len(names)]
    assert read(small(columns=" é C 1").encode("cp1252"))["column_names"] == ["é"]


@pytest.mark.parametrize("name", ["SETS", "bounds", "RANGES", "QUADS"])
def test_a_row_called_like_a_section_keeps_a_right_hand_side_that_has_no_set(read, name):
    text = f"ROWS\n N C\n G {name}\nCOLUMNS\n X C 1 {name} 1\nRHS\n {name} 3\nENDATA\n"
    assert read(text)["row_lower"] == [3]


SQUARES = " X C -3 R 1\n Y C -3"


@pytest.mark.parametrize(
    ("text", "x", "objective"),
    [
        ("OBJSENSE MAX\n" + small(" L R", rest="RHS\n B R 5"), [5], 5),
        ("OBJSENSE\n MAX\n" + small(" L R", rest="RHS\n B R 5 C -2"), [5], 7),
        (
            small(rest="RHS\n R 3")
            .replace(" R ", f" {'R' * 30} ")
            .replace(" R\n", f" {'R' * 30}\n"),
            [3],
            3,
        ),
        (small(columns=SQUARES, rest="QUADOBJ\n Y Y 2\n X Y 1\n X X 2"), [1, 1], -3),
        (small(columns=SQUARES, rest="QMATRIX\n Y X 1\n Y Y 2\n X Y 1\n X X 2"), [1, 1], -3),
    ],
    ids=["sense", "constant", "unnamed set", "one triangle", "both triangles"],
)
def test_the_conventions_give_the_optimum_that_was_meant(tmp_path, text, x, objective):
    result = solvers.solve(problems.read(saved(tmp_path, "a.mps", text)))
    assert [*result.x, result.objective] == pytest.approx([*x, objective], abs=1e-5)


def test_objname_picks_the_objective(read):
    assert read(changed(MPS, "ROWS", "OBJNAME\n    SPARE\nROWS"))["c"] == [9, 0, 0]


@pytest.mark.parametrize(
    ("kind", "width", "limits"),
    [
        ("G", 2, [4, 6]),
        ("G", -2, [4, 6]),
        ("L", 2, [2, 4]),
        ("L", -2, [2, 4]),
        ("E", 2, [4, 6]),
        ("E", -2, [2, 4]),
        ("E", -1e30, [-INF, 4]),
        ("L", 0, [4, 4]),
    ],
)
def test_ranges(read, kind, width, limits):
    found = read(small(f" {kind} R", rest=f"RHS\n R 4\nRANGES\n R {width}"))
    assert found["row_lower"] + found["row_upper"] == limits


@pytest.mark.parametrize(
    ("lines", "limits"),
    [
        (" UP B X 0", [0, 0]),
        (" UP B X -3\n LO B X -5", [-5, -3]),
        (" MI B X\n UP B X -3", [-INF, -3]),
        (" LO X -1e20\n UP X Infinity", [-INF, INF]),
        (" FX B X 2", [2, 2]),
        (" FR X 0", [-INF, INF]),
        (" PL B X 7\n LO B X 1", [1, INF]),
        (" BV B X", [0, 1]),
        (" LI B X 2\n UI B X 5", [2, 5]),
    ],
)
def test_bounds(read, lines, limits):
    found = read(small(rest=f"BOUNDS\n{lines}"), relax=True)
    assert found["lower"] + found["upper"] == limits


def test_a_relaxed_column_between_markers_is_binary_unless_it_has_bounds(read):
    columns = " M 'MARKER' 'INTORG'\n X C 1\n Y C 1\n M 'MARKER' 'INTEND'\n Z C 1"
    assert read(small(columns=columns, rest="BOUNDS\n LO B Y 2"), relax=True)["upper"] == [
        1,
        INF,
        INF,
    ]


@pytest.mark.parametrize(
    ("text", "cause", "name", "value"),
    [
        (small(rest="BOUNDS\n UP B X -3"), "line 8: 'X' has a negative", "lower", [-INF]),
        (small(rest="BOUNDS\n FR B X\n UP B X 3"), "line 9: this replaces", "upper", [3]),
        (small(rest="RHS\n A R 1\n B R 2"), "line 9: only the first", "row_lower", [1]),
        (small(rest="RANGES\n C 1"), "line 8: 'C' is of type N", "row_upper", [INF]),
        (changed(MPS, "ENDATA", " X Y 1\nENDATA"), "not doubled", "Q", MPS_VALUES["Q"]),
        (
            small(rest="BOUNDS\n UP B W 2\nQUADOBJ\n W W 1"),
            "line 8: 'W' is not in COLUMNS",
            "upper",
            [INF, 2],
        ),
        ("*SENSE:Maximize\n" + small(), "maximised", "maximize", True),
        (small() + MPS, "OBJSENSE follows ENDATA", "c", [1]),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_doubtful_reading_is_a_warning(read, text, cause, name, value):
    with pytest.warns(FormatWarning, match=cause):
        assert read(text)[name] == value


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("RANGES", "RANGERS", 20, "'RANGERS' is not a known section"),
        ("MAX", "UP", 4, "MIN or MAX"),
        (" E  BALANCE", " Q  BALANCE", 8, "'Q' is not a type of row"),
        (" G  FLOOR", " G  LIMIT", 9, "duplicate row 'LIMIT'; the first is on line 6"),
        ("Y         FLOOR", "Y         CEILING", 15, "no row named 'CEILING'"),
        ("Y         FLOOR", "Y         LIMIT", 15, "duplicate entry for 'Y' in row 'LIMIT'"),
        ("FLOOR     .5", "FLOOR", 15, "pairs of a row and a value"),
        *((".5", word, 15, f"{word!r} is not a") for word in ("0,5", "nan", "1_0", "inf", "1e999")),
        ("B         FLOOR", "B         LIMIT", 19, "duplicate right-hand side for 'LIMIT'"),
        ("B         FLOOR     1", "B         FLOOR", 19, "a value after the row"),
        ("B         FLOOR     1", "B BALANCE 1e30", 19, "'BALANCE' cannot be met"),
        ("MI BND       Y", "XX BND       Y", 24, "'XX' is not a type of bound"),
        ("MI BND       Y", "UP BND       Y", 24, "a value after UP"),
        ("MI BND       Y", "UP BND X 4", 24, "duplicate upper bound for 'X'"),
        ("MI BND       Y", "LO BND X 4", 24, "no value of 'X' lies between its bounds 4.0 and 3.0"),
        ("MI BND       Y", "BV BND Y", 24, "BV makes 'Y' an integer"),
        ("MI BND       Y", "SC BND Y 4", 24, "'Y' semi-continuous"),
        ("COLUMNS", "COLUMNS\n M 'MARKER' 'INTORG'", 13, "--relax"),
        ("COLUMNS", "COLUMNS\n S1 M 'MARKER' 'SOSORG'", 12, "special ordered set"),
        ("Y         X ", "W         X ", 28, "no column named 'W'"),
        ("QUADOBJ", "QMATRIX", 28, "no mirror image"),
        ("QUADOBJ", "QUADOBJ\n X Y 3", 29, "not symmetric"),
        ("QUADOBJ", "QCMATRIX LIMIT", 26, "QCMATRIX 'LIMIT' gives a quadratic constraint"),
        ("QUADOBJ", "QSECTION LIMIT", 26, "quadratic constraint"),
        ("QUADOBJ", "SOS", 26, "special ordered sets"),
        ("QUADOBJ", "INDICATORS", 26, "indicator"),
        ("ENDATA\n", "", 29, "cut short"),
    ],
)
def test_a_fault_is_named_with_its_line(tmp_path, either_parser, old, new, line, cause):
    path = saved(tmp_path, "a.mps", changed(MPS, old, new))
    refusal(path, f"line {line}:", cause, reader=problems.read)


def test_a_file_of_many_chunks_reads_back_and_names_a_late_fault(tmp_path):
    rng, path = np.random.default_rng(0), tmp_path / "a.mps"
    A = scipy.sparse.random_array((3000, 9000), density=0.002, rng=rng)
    write_program(path, problems.QuadraticProgram(rng.normal(size=9000), A=A, row_upper=1))
    assert path.stat().st_size > 2**21
    assert (problems.read(path).A.to_scipy() != A).nnz == 0
    lines = path.read_text().split("\n")
    lines[60_000] += "x"
    refusal(saved(tmp_path, "b.mps", "\n".join(lines)), "line 60001:", reader=problems.read)


@needs_data
@pytest.mark.parametrize("folder", ["mps", "qps"])
def test_the_public_files_have_their_published_sizes(folder):
    for line in references(folder):
        model = read_mps(Source(DATA / line["file"], world()), relax=False).model
        # The reference drops tiny entries, and stops at a column called OBJSENSE.
        sizes = tuple(int(line[name]) for name in ("rows", "cols", "nonzeros"))
        *shape, nonzeros = (1, 5, 5) if "silly-names" in line["file"] else sizes
        assert list(model.shape) == shape, line["file"]
        assert np.sum(np.abs(model.A.values) > 1e-9) <= nonzeros <= len(model.A.values)
        assert model.warnings == []


NUMBERS = st.floats(-1e19, 1e19) | st.sampled_from([0.0, 1.0, -1.5, 1.7, 0.1, 1 / 3])
LIMITS = st.tuples(NUMBERS | st.just(-INF), NUMBERS | st.just(INF)).map(sorted)
NAMES = (
    st.text("AB1*$ ", max_size=8).map(lambda name: name.strip().lstrip("* ") or "A"),
    st.text("Ax1*$'[,]é", min_size=2, max_size=40) | st.sampled_from(["RHS", "OBJ", "BND", "NAME"]),
)


@st.composite
def programs(draw):
    m, n, names = draw(st.integers(1, 3)), draw(st.integers(1, 3)), draw(st.sampled_from(NAMES))

    def several(kind, count, **options):
        return draw(st.lists(kind, min_size=count, max_size=count, **options))

    Q = np.tril(np.reshape(several(st.sampled_from([0, 0.1, -3]), n * n), (n, n)))
    rows, columns = np.array(several(LIMITS, m)), np.array(several(LIMITS, n))
    return problems.QuadraticProgram(
        several(NUMBERS, n),
        Q=Q + Q.T if Q.any() else None,
        A=np.reshape(several(NUMBERS, m * n), (m, n)),
        row_lower=rows[:, 0],
        row_upper=rows[:, 1],
        lower=columns[:, 0],
        upper=columns[:, 1],
        constant=draw(NUMBERS),
        maximize=draw(st.booleans()),
        row_names=several(names, m, unique=True),
        column_names=several(names, n, unique=True),
    )


@settings(max_examples=60, derandomize=True, deadline=None, database=None)
@given(program=programs())
def test_what_is_written_reads_back_exactly(tmp_path_factory, program):
    path = tmp_path_factory.getbasetemp() / "written.mps"
    assert write_program(path, program) == []
    assert contents(problems.read(path)) == contents(program)


def test_bounds_that_no_float_range_joins_read_back_exactly(tmp_path):
    low, high = -1.5, np.nextafter(1.7, 2)
    highs = [high, np.nextafter(high, 2)]
    assert any(low + (high - low) != high for high in highs)
    program = problems.QuadraticProgram([1], A=[[1], [1]], row_lower=low, row_upper=highs)
    write_program(tmp_path / "a.mps.xz", program)
    assert contents(problems.read(tmp_path / "a.mps.xz"))["row_upper"] == highs


def test_what_the_file_cannot_hold_is_reported(tmp_path):
    names, path = ["a long name", "a_long_name", "", "twice", "twice"], tmp_path / "a.mps"
    program = problems.QuadraticProgram(
        [1 / 3, -1e-100 / 3, 0.12345678901, 1, 1], upper=1e25, column_names=names
    )
    renamed, infinite = write_program(path, program)
    assert "changed (3)" in renamed and "infinite (5)" in infinite
    assert problems.read(path).column_names == ["C1", "a_long_name", "C3", "twice", "C5"]

    renamed, rounded, _ = write_program(path, program, fixed=True)
    assert "changed (4)" in renamed and "fixed MPS (2)" in rounded
    entries = path.read_text().split("COLUMNS\n")[1].splitlines()[:3]
    assert [line[24:] for line in entries] == [".33333333333", "-333333e-106", ".12345678901"]
    assert contents(problems.read(path))["c"] == pytest.approx(contents(program)["c"], rel=1e-5)


@pytest.mark.long
def test_a_model_written_by_pyomo_is_read(tmp_path):
    pyomo = pytest.importorskip("pyomo.environ")
    model = pyomo.ConcreteModel()
    model.x = pyomo.Var([0, 1], bounds=(-1, None))
    x, y = model.x.values()
    model.gain = pyomo.Objective(expr=3 * x + 3 * y - x * x - x * y - y * y, sense=pyomo.maximize)
    model.room = pyomo.Constraint(expr=x + 2 * y <= 7)
    model.write(str(tmp_path / "a.mps"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FormatWarning)  # some versions list both triangles
        found = contents(problems.read(tmp_path / "a.mps"))
    assert (found["Q"], found["c"], found["maximize"]) == ([[-2, -1], [-1, -2]], [3, 3], True)
    assert (found["A"], found["row_upper"], found["lower"]) == ([[1, 2]], [7], [-1, -1])


SMALL = "NAME\nROWS\n N obj\n G r\nCOLUMNS\n a obj 2 r 1\nRHS\n rhs r 3\nENDATA\n"


def test_what_other_programs_write(tmp_path):
    def read(old, new):
        return contents(problems.read(saved(tmp_path, "a.mps", changed(SMALL, old, new))))

    assert read(" G r", "LAZYCONS 2\n G r")["row_lower"] == [3]
    with pytest.warns(FormatWarning, match="line 10: 'idle' is not in COLUMNS"):
        assert read("ENDATA", "BOUNDS\n UP b idle 4\nENDATA")["upper"] == [INF, 4]
    glpk = "* Problem:\n* Class: LP\n* Rows: 1\n* Columns: 1\n* Non-zeros: 1\n* Format: Free MPS\n"
    assert read("r 3", "r 3 obj 7")["constant"] == -7
    with pytest.warns(FormatWarning, match="constant is taken as 7, as GLPK"):
        assert read(SMALL, glpk + SMALL.replace("r 3", "r 3 obj 7"))["constant"] == 7


def test_a_fault_found_at_the_end_is_not_hidden_by_the_other_layout(tmp_path):
    text = changed(SMALL, "RHS", " a r 1\nRHS").replace("ENDATA", "BOUNDS\n UP bnd a 2\nENDATA")
    refusal(saved(tmp_path, "a.mps", text), "line 7: a duplicate entry", reader=problems.read)
