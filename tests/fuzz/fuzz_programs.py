"""MPS and SMPS: a program or our error, the same from both parsers, and the one that was meant."""

import json

import numpy as np
import pytest
from damage import damaged_text
from files import saved
from guards import fuzzed, outcome
from hypothesis import strategies as st
from model_files import BLOCKS, CORE, INDEP, LP, MPS, MPS_VALUES, SCENARIOS, TIME, contents, smps

from opdsl import problems
from opdsl.mpi.comm import world
from opdsl.problems.formats.common import words
from opdsl.problems.formats.common.source import Source
from opdsl.problems.formats.mps import reader as mps
from opdsl.problems.formats.programs import ProgramFile

VOCABULARY = " ".join(mps.KEYWORDS) + " LO FX PL BV LI SC 'MARKER' 'INTORG' 'SOSORG' MIN"
FIXED = """\
NAME
OBJNAME THE_COST
ROWS
 N  THE_COST
 E  ROW 1
COLUMNS
    MARKER    'MARKER'                 'INTORG'
    COL 1     THE_COST  1
              ROW 1     2
    MARKER    'MARKER'                 'INTEND'
    COL 2     ROW 1     1              $ remark
RHS
              ROW 1     1
RANGES
              ROW 1     0.100000000000000000000000001
BOUNDS
 UP           COL 2     -1
QMATRIX
    COL 1     COL 2     1
    COL 2     COL 1     1
ENDATA
"""
EXPLICIT = """\
TIME
PERIODS EXPLICIT
 ONE
 TWO
 THREE
ROWS
 ROOM ONE
 DEMAND TWO
 LATE THREE
COLUMNS
 X ONE
 Y TWO
 Z THREE
ENDATA
"""
EVERY_DATUM = """\
STOCH
INDEP DISCRETE
 UP BND Y 5 TWO 0.5
 UP BND Y 6 TWO 0.5
 RNG LATE 1 TWO 1
BLOCKS DISCRETE ADD
 BL A TWO 0.5
 X DEMAND 1 LATE 2
 Z COST 1
 BL A TWO 0.5
 RHS COST 3
 RNG LATE 2
INDEP DISCRETE MULTIPLY
 Y LATE 0 0.5
 Y LATE 2 0.5
ENDATA
"""
STOCH_WORDS = "INDEP BLOCKS SCENARIOS ADD MULTIPLY NORMAL NODES RNG UP FR BV ONE X Y Z COST ROOM"
SMPS_FILES = [
    ("core", damaged_text(CORE, VOCABULARY)),
    *(("time", damaged_text(text, "COST X ROWS")) for text in (TIME, EXPLICIT)),
    *(("stoch", damaged_text(text, STOCH_WORDS)) for text in (INDEP, BLOCKS, SCENARIOS)),
    ("stoch", damaged_text(SCENARIOS.replace("DISCRETE", "DISCRETE ADD"), STOCH_WORDS)),
    ("stoch", damaged_text(EVERY_DATUM, STOCH_WORDS)),
]


def described_and_read(path):
    file = ProgramFile(Source(path, world()), relax=True)
    return json.dumps(file.describe()), file.warnings, file.program()


def check(path):
    if found := outcome(described_and_read, path):
        found = *found[:2], contents(found[2])
        assert not any(np.isnan(found[2][side]).any() for side in ("lower", "row_upper"))
        assert np.isfinite(np.concatenate([found[2]["c"], *(found[2]["A"] or [])])).all()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(words, "MANY", 1)
        patch.setattr(Source.chunks, "__defaults__", (0, 1, 64))
        again = outcome(described_and_read, path)
    assert found == (again and (*again[:2], contents(again[2])))


@fuzzed(50, damaged_text(MPS, VOCABULARY) | damaged_text(FIXED, VOCABULARY))
def test_mps(folder, content):
    check(saved(folder, "a.mps", content))


LP_WORDS = "min st end free inf General Binary sos [ ] / ^ * - >= = -> \\* *\\ a: a[-]"
WRITERS = "", "\\ LP format - for model browsing\n", "\\ File written by HiGHS\n"


@fuzzed(60, st.one_of([damaged_text(by + LP.replace("+ 7", ""), LP_WORDS) for by in WRITERS]))
def test_lp(folder, content):
    check(saved(folder, "a.lp", content))


@pytest.mark.parametrize("piece", ["+", " ", "\n", "a[", "[", "1", "\\*", "\ngen ", "x ", "\nst "])
@pytest.mark.parametrize("place", ["gain:", "own:", "Bounds\n"])
def test_long_runs_in_an_lp_file_take_no_longer_than_their_length(folder, place, piece):
    outcome(described_and_read, saved(folder, "a.lp", LP.replace(place, place + piece * 30_000)), 2)


@fuzzed(50, st.one_of([st.fixed_dictionaries({role: texts}) for role, texts in SMPS_FILES]))
def test_smps(folder, files):
    check(smps(folder, **files))


def test_the_samples_are_whole(folder):
    for path in saved(folder, "a.mps", FIXED), smps(folder, EVERY_DATUM, time=EXPLICIT):
        assert outcome(described_and_read, path)


OWN_NAMES = ["LIMIT", "PROFIT", "BALANCE", "FLOOR", "SPARE", "X", "Y", "Z"]
ODD_NAMES = [*mps.KEYWORDS, "sets", "bounds", "UP", "FR", "N", "MARKER", "BND", "B", "R"]
ODD_NAMES += ["1", "3", "1e0", "inf", "$a", "a*", "é"]


@fuzzed(
    40,
    st.lists(st.sampled_from(ODD_NAMES), min_size=8, max_size=8, unique=True),
    st.sampled_from([" ", "", "\t"]),
    st.booleans(),
)
def test_any_names_give_the_same_program_or_an_error(folder, names, indent, with_sets):
    renamed, lines = dict(zip(OWN_NAMES, names, strict=True)), []
    for line in MPS.splitlines():
        if line.startswith(" "):
            kept = [word for word in line.split() if with_sets or word not in ("B", "R", "BND")]
            line = indent + " ".join(renamed.get(word, word) for word in kept)
        lines.append(line)
    if program := outcome(problems.read, saved(folder, "a.mps", "\n".join(lines))):
        expected = {
            key: [renamed[name] for name in MPS_VALUES[key]] for key in MPS_VALUES if "names" in key
        }
        assert contents(program) == MPS_VALUES | expected
