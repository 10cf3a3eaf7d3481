import gzip

import numpy as np
import pytest
from files import refusal, saved
from model_files import (
    BLOCKS,
    CORE,
    INDEP,
    INF,
    SCENARIOS,
    TIME,
    changed,
    contents,
    references,
    smps,
)
from support import DATA, needs_data, run_function

import opdsl as od
from opdsl import problems, solvers
from opdsl.mpi.comm import world
from opdsl.problems.formats import FormatWarning
from opdsl.problems.formats.common.source import Source
from opdsl.problems.formats.programs import ProgramFile

EXPLICIT = """\
TIME
PERIODS EXPLICIT
 ONE
 TWO
 THREE
ROWS
 LATE THREE
 ROOM ONE
 DEMAND TWO
COLUMNS
 X ONE
 Y TWO
 Z THREE
ENDATA
"""
EQUIVALENT = {
    "c": [1, 1.5, 1.5, 0.125, 0.375, 0.125, 0.375],
    "A": [
        [1, 0, 0, 0, 0, 0, 0],
        [1, 1, 0, 0, 0, 0, 0],
        [1, 0, 1, 0, 0, 0, 0],
        [1, -1, 0, 1, 0, 0, 0],
        [1, -1, 0, 0, 1, 0, 0],
        [1, 0, -1, 0, 0, 1, 0],
        [1, 0, -1, 0, 0, 0, 1],
    ],
    "Q": None,
    "row_lower": [-INF, 1, 3, 0, 4, 0, 4],
    "row_upper": [10] + [INF] * 6,
    "lower": [0] * 7,
    "upper": [INF] * 7,
    "constant": 0,
    "maximize": False,
    "row_names": ["ROOM@0", "DEMAND@1", "DEMAND@2", "LATE@3", "LATE@4", "LATE@5", "LATE@6"],
    "column_names": ["X@0", "Y@1", "Y@2", "Z@3", "Z@4", "Z@5", "Z@6"],
}


@pytest.fixture
def read(tmp_path):
    return lambda *texts, **named: contents(problems.read(smps(tmp_path, *texts, **named)))


def stoch(*lines):
    return "STOCH\n" + "\n".join(lines) + "\nENDATA\n"


SPELLINGS = {
    "indep": {},
    "blocks": {"stoch": BLOCKS},
    "scenarios": {"stoch": SCENARIOS},
    "no periods": {"stoch": INDEP.replace("TWO", "").replace("THREE", "")},
    "numbered periods": {
        "stoch": INDEP.replace("TWO", "2").replace("THREE", "3"),
        "time": TIME.replace("TWO", "2").replace("THREE", "3"),
    },
    "no title": {"stoch": BLOCKS.split("\n", 1)[1].replace("DISCRETE", "")},
    "no end": {"stoch": changed(SCENARIOS, "ENDATA", "")},
    "as on windows": {"stoch": "\ufeff" + BLOCKS.replace("\n", "\r\n").replace(" BL", "\tbl")},
    "explicit": {"time": EXPLICIT},
    "unsorted core": {
        "time": EXPLICIT,
        "core": changed(changed(CORE, " G  LATE\n", ""), " N", " G LATE\n N"),
    },
    "objective first": {"time": changed(TIME, "ROOM", "COST")},
    "spaces": {
        "core": CORE.replace("LATE", "L TE"),
        "time": TIME.replace("LATE      ", "L TE" + " " * 21),
        "stoch": INDEP.replace("LATE", "L TE"),
    },
    "mixed": {
        "stoch": stoch(
            "BLOCKS DISCRETE ADD",
            " BL B THREE .25\n RHS LATE 0\n BL B THREE .75\n RHS LATE 4",
            "INDEP DISCRETE MULTIPLY",
            " RHS DEMAND .5 .5\n RHS DEMAND 1.5 .5",
        )
    },
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_tree(read, spelling):
    found = read(**SPELLINGS[spelling])
    found["row_names"] = [name.replace(" ", "A") for name in found["row_names"]]
    assert found == EQUIVALENT


def test_every_kind_of_number_may_be_random(read):
    core = changed(CORE, "ENDATA", "RANGES\n SPAN DEMAND 1\nQUADOBJ\n Y Y 2\nENDATA")
    found = read(
        stoch(
            "BLOCKS DISCRETE",
            " BL B TWO .5\n Y COST 4 DEMAND 5\n X DEMAND 6\n SPAN DEMAND 7\n UP BND Y 8",
            " RHS COST 2",
            " BL B TWO .5\n X DEMAND 0\n FX BND Z 9\n MI BND Y\n RHS COST 4",
        ),
        core,
    )
    assert found["column_names"] == ["X@0", "Y@1", "Y@2", "Z@3", "Z@4"]
    assert found["c"] == [1, 2, 2, 0.5, 0.5] and found["constant"] == -3
    assert found["A"][1:3] == [[6, 5, 0, 0, 0], [0, 0, 5, 0, 0]]
    assert found["row_upper"][1:3] == [9, 9]
    assert (found["lower"], found["upper"]) == ([0, 0, -INF, 0, 9], [INF, 8, 8, INF, 9])
    assert np.diag(found["Q"]).tolist() == [0, 1, 1, 0, 0]


def test_an_entry_that_the_core_lacks_is_added(read):
    core = changed(CORE, "    Y         LATE      -1\n", "")
    found = read(stoch("INDEP DISCRETE", " Y LATE 2 .5", " Y LATE 0 .5"), core)
    assert found["A"][2:] == [[1, 2, 1, 0], [1, 0, 0, 1]]


def test_terms_of_several_blocks_add_up(read):
    terms = (
        f" BL {name} TWO .5\n RHS DEMAND {value}"
        for name, value in zip("AABB", (0, 10, 0, 1), strict=True)
    )
    assert read(stoch("BLOCKS DISCRETE ADD", *terms))["row_lower"][1:5] == [2, 3, 12, 13]


def test_a_scenario_inherits_from_its_parent_and_one_from_the_root_from_the_core(read):
    lines = " SC A ROOT .5 TWO\n RHS DEMAND 5 LATE 6\n SC B A .25 TWO\n SC C ROOT .25 THREE"
    assert read(stoch("SCENARIOS", lines))["row_lower"][1:] == [5, 5, 2, 6, 6, 0]


def test_a_period_may_have_no_rows(read):
    core = CORE.replace(" L  ROOM\n", "").replace("ROOM      10 ", "").replace("ROOM      1", "")
    for first in ("COST", "DEMAND"):
        found = read(core=core, time=changed(TIME, "ROOM", first))
        assert found["A"] == EQUIVALENT["A"][1:]


def test_rounded_probabilities_are_used_as_written_and_a_missing_end_is_a_warning(read):
    with pytest.warns(FormatWarning, match="line 3: .* sum to 0.99"):
        assert read(changed(INDEP, "0.5", "0.49"))["c"][1] == 3 * 0.49
    for text in (changed(INDEP, "ENDATA", ""), SCENARIOS.rsplit("    RHS", 1)[0]):
        with pytest.warns(FormatWarning, match="cut short"):
            read(text)


@pytest.mark.parametrize(
    ("role", "text", "old", "new", "line", "cause"),
    [
        ("core", CORE, "Y         LATE", "Y         ROOM", 11, "'ROOM' of period 'ONE' uses 'Y'"),
        ("core", CORE, "ENDATA", "QUADOBJ\n X Y 1\nENDATA", 15, "of different periods"),
        ("time", TIME, "Y  ", "W  ", 4, "no column of the core named 'W'"),
        ("time", TIME, "LATE", "ROOM", 5, "first row does not follow"),
        ("time", TIME, "THREE", "TWO", 5, "duplicate period"),
        ("time", TIME, "ENDATA\n", "", 5, "cut short"),
        ("time", EXPLICIT, " Y TWO\n", "", 13, "the column 'Y' is given no period"),
        ("stoch", INDEP, "DISCRETE", "NORMAL", 2, "'NORMAL' is continuous"),
        ("stoch", INDEP, "INDEP ", "CHANCE ", 2, "CHANCE is not supported"),
        ("stoch", INDEP, "LATE", "LATER", 5, "no row of the core named 'LATER'"),
        ("stoch", INDEP, "RHS", "W  ", 3, "no column, right-hand side or range 'W'"),
        ("stoch", INDEP, "THREE", "FOUR", 5, "no period named 'FOUR'"),
        ("stoch", INDEP, "0.75", "0.5", 5, "right-hand side of 'LATE' sum to 0.75"),
        ("stoch", INDEP, "0.25", "-0.25", 5, "not between 0 and 1"),
        ("stoch", INDEP, "THREE", "TWO", 6, "another period"),
        ("stoch", INDEP, "RHS       DEMAND", "Z DEMAND", 3, "a column of the later period"),
        ("stoch", BLOCKS, "LATE      4", "ROOM 4", 10, "becomes known only in 'THREE'"),
        ("stoch", BLOCKS, "DEMAND    3", "LATE 3", 8, "already random by another block"),
        ("stoch", BLOCKS, "DEMAND    3", "DEMAND 3 DEMAND 4", 6, "duplicate value"),
        ("stoch", BLOCKS, " BL FIRST     TWO       0.5\n", "", 3, "begins with BL"),
        ("stoch", SCENARIOS, "D         C", "D         E", 9, "the parent 'E'"),
        ("stoch", SCENARIOS, "SC D", "SC B", 9, "duplicate scenario 'B'"),
        ("stoch", SCENARIOS, "0.375", "0.2", 3, "the scenarios sum to 0.825"),
        ("stoch", SCENARIOS, "LATE      4", "DEMAND 4", 6, "needed in period 'TWO'"),
        ("stoch", SCENARIOS, "ENDATA", "INDEP\n RHS LATE 1 1\nENDATA", 12, "cannot be combined"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_a_fault_is_named_with_its_file_and_line(tmp_path, role, text, old, new, line, cause):
    with pytest.raises(od.Error) as caught:
        problems.read(smps(tmp_path, **{role: changed(text, old, new)}))
    assert f"order.{role[:3]}, line {line}:" in str(caught.value) and cause in str(caught.value)


@pytest.mark.parametrize(
    "stoch", ["INDEP DISCRETE ADD\n RNG LATE 2 1", "SCENARIOS ADD\n SC A ROOT 1 TWO\n RNG LATE 2"]
)
def test_a_term_for_a_range_that_the_core_lacks_is_not_dropped(tmp_path, stoch):
    with pytest.raises(od.Error, match=r"order\.sto: .* a range that the core lacks"):
        problems.read(smps(tmp_path, stoch + "\nENDATA\n"))


def test_a_huge_tree_is_described_but_not_expanded(tmp_path):
    rows = [f"D{k}" for k in range(1100)]
    core = changed(CORE, " G  LATE", "\n".join(f" G {row}" for row in [*rows, "LATE"]))
    lines = (f" RHS {row} {value} .5" for row in rows for value in (0, 1))
    path = smps(tmp_path, stoch("INDEP DISCRETE", *lines), core)
    assert ProgramFile(Source(path, world())).describe()["scenarios"] == 2**1100
    with pytest.raises(od.Error, match=r"order.sto: its tree of 1.36e\+331 scenarios.* of memory"):
        problems.read(path)


def test_companions_are_found_by_their_names_or_given(tmp_path):
    core = saved(tmp_path, "A.CORE.gz", gzip.compress(CORE.encode()))
    refusal(core, "its time file, such as A.tim, is not beside it", reader=problems.read)
    saved(tmp_path, "periods.time", TIME)
    first = saved(tmp_path, "a-1.sto.gz", gzip.compress(INDEP.encode()))
    assert contents(problems.read(core)) == EQUIVALENT

    second = saved(tmp_path, "a-2.sto", stoch())
    refusal(core, "several stoch files", "a-2.sto", reader=problems.read)
    listed = saved(tmp_path, "all.smps", "A.CORE.gz\r\nperiods.time\r\na-1.sto.gz\r\n")
    for program in problems.read(core, stoch=first), problems.read(first), problems.read(listed):
        assert contents(program) == EQUIVALENT
    assert problems.read(second).shape == (3, 3)

    other = saved(tmp_path, "b.cor", CORE)
    saved(tmp_path, "b.tim", TIME)
    refusal(other, "its stoch file, such as b.sto", reader=problems.read)


def test_an_mps_file_is_a_core_only_where_there_is_no_other(tmp_path):
    core, path = smps(tmp_path), saved(tmp_path, "order.mps", CORE)
    assert problems.read(path).shape == (3, 3)
    core.unlink()
    assert problems.read(path).shape == (7, 7)


def read_on_every_rank(folder):
    assert contents(problems.read(f"{folder}/order.cor")) == EQUIVALENT
    for name, cause in ("crossed.sto", "no value of 'Z'"), ("absent.sto", "no such file"):
        with pytest.raises(od.Error, match=cause):
            problems.read(f"{folder}/order.cor", stoch=f"{folder}/{name}")


def test_all_ranks_get_the_tree_or_the_fault_of_one_scenario(tmp_path):
    smps(tmp_path, SCENARIOS)
    saved(tmp_path, "crossed.sto", changed(SCENARIOS, "ENDATA", " UP BND Z -1\nENDATA"))
    run_function(read_on_every_rank, str(tmp_path), ranks=3)


def public_models():
    for line in references("smps"):
        marks = [pytest.mark.long] if int(line["nonzeros"]) > 8000 else []
        yield pytest.param(line, id=line["file"].split("/")[1], marks=marks)


@needs_data
def test_the_public_models_have_their_published_sizes():
    for line in references("smps"):
        file = ProgramFile(Source(DATA / line["file"], world()))
        facts, sizes = file.describe(), [int(line[name]) for name in ("rows", "cols", "nonzeros")]
        assert [facts["rows"], facts["columns"], facts["nonzeros"]] == sizes, line["file"]
        assert (list(file.program().shape), file.warnings) == (sizes[:2], [])


@pytest.mark.parametrize("line", list(public_models()))
def test_the_public_models_have_their_reference_objectives(line):
    result = solvers.solve(problems.read(DATA / line["file"]))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(float(line["objective"]), rel=1e-6)


def test_an_empty_list_names_the_model_by_its_stem(tmp_path):
    expected = contents(problems.read(smps(tmp_path)))
    assert contents(problems.read(saved(tmp_path, "order.smps", ""))) == expected
