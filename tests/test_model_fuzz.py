"""Any damage to an MPS or SMPS file gives a program or one of our errors, naming the file."""

import re
import warnings

import pytest
from files import saved
from hypothesis import given, settings
from hypothesis import strategies as st
from model_files import BLOCKS, CORE, INDEP, MPS, SCENARIOS, TIME, contents, smps

import opdsl as od
from opdsl import problems
from opdsl.problems.formats import FormatWarning, words

WORDS = """
    NAME ROWS COLUMNS RHS RANGES BOUNDS ENDATA OBJSENSE OBJNAME QMATRIX PERIODS INDEP BLOCKS
    SCENARIOS ADD MULTIPLY BL SC ROOT ONE TWO THREE COST LATE DEMAND X Y Z N E UP LO FX FR MI BV
    'MARKER' 'INTORG' 0 1 -1 .5 1e308 -1e308 1e30 1e-400 inf nan * $ é
"""
PIECES = [*WORDS.split(), *" \n\r\0\x1f", "", "\n ", "9" * 40, "\n RNG LATE 1\n", "\n UP B Z 1\n"]
EDITS = st.lists(
    st.tuples(st.sampled_from("rrrild"), st.integers(0, 999), st.sampled_from(PIECES)),
    min_size=1,
    max_size=4,
)
SAMPLES = {
    "mps": MPS,
    "core": CORE,
    "time": TIME,
    "stoch indep": INDEP,
    "stoch blocks": BLOCKS.replace("DISCRETE", "DISCRETE MULTIPLY"),
    "stoch scenarios": SCENARIOS,
}


def damaged(text, edits):
    """Replace a word, insert one, repeat a line elsewhere or delete one."""
    for kind, at, piece in edits:
        parts = re.split(r"(\s+)", text) if kind in "ri" else [*text.splitlines(True), ""]
        k = at % len(parts)
        parts[k] = {"r": piece, "i": f"{piece} {parts[k]}", "d": ""}.get(
            kind, parts[k] + parts[at // 7 % len(parts)]
        )
        text = "".join(parts)
    return text


def outcome(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FormatWarning)
        try:
            return contents(problems.read(path, relax=True))
        except od.Error as error:
            assert str(path.parent) in str(error)
            return str(error)


@pytest.mark.parametrize("examples", [40, pytest.param(400, marks=pytest.mark.long)])
@pytest.mark.parametrize("sample", SAMPLES)
def test_any_input_gives_a_program_or_our_error_and_both_parsers_agree(tmp_path, sample, examples):
    @settings(max_examples=examples, derandomize=True, deadline=None, database=None)
    @given(EDITS)
    def check(edits):
        text, role = damaged(SAMPLES[sample], edits), sample.split()[0]
        path = saved(tmp_path, "a.mps", text) if role == "mps" else smps(tmp_path, **{role: text})
        expected = outcome(path)
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(words, "MANY", 1)
            assert outcome(path) == expected

    check()
