""".nl files: a model that can be evaluated or our error, and the same from text and binary."""

import re

import numpy as np
from damage import NUMBERS, damaged_bytes, damaged_text
from files import saved
from guards import LENGTH, fuzzed, limited, outcome
from hypothesis import strategies as st
from nl_cases import nl_bytes
from test_nl_files import sample

from opdsl import problems

INTEGERS = st.integers(-1, 5) | st.sampled_from([127, 128, 10**7, 2**31 - 1, -(2**31)])
FLOATS = st.sampled_from([0.0, 1.0, 2.0, -0.5, 1e308, 5e-324, np.inf, np.nan])
UNARY = [13, 14, 15, 16, 34, *range(37, 48), *range(49, 54), 77]
BINARY = [*range(7), *range(20, 25), 28, 29, 30, 48, 55, 73, 76, 78]


def applied(codes, arguments, least, most, counted=False):
    def written(code, operands):
        return " ".join([f"o{code}", *[str(len(operands))] * counted, *operands])

    return st.builds(
        written, st.sampled_from(codes), st.lists(arguments, min_size=least, max_size=most)
    )


EXPRESSIONS = st.recursive(
    st.sampled_from(
        ["v0", "v1", "v0", "v1", "v2", "n2", "n0", "n-0.5", "n1e308", "ninf", "s3", "l7"]
    ),
    lambda inner: st.one_of(
        applied(UNARY, inner, 1, 1),
        applied(BINARY, inner, 2, 2),
        applied([35, 72], inner, 3, 3),
        applied([11, 12, 54, 70, 71], inner, 0, 3, counted=True),
        inner.map("o64 2 n-1 n0 n1 {}".format),
    ),
    max_leaves=6,
)
FAULTS = st.one_of(
    st.builds("{}{}".format, st.sampled_from(["o", "v", "o54 ", "o11 ", "o64 "]), INTEGERS),
    st.integers(0, 80).map("o{}".format),
)
SEGMENTS = st.one_of(
    st.tuples(st.sampled_from("CLdxkKv"), INTEGERS).map(lambda head: [head]),
    st.tuples(st.sampled_from("OJG"), INTEGERS, INTEGERS).map(lambda head: [head]),
    st.builds(
        lambda *f: [(f[0], f[1], 1), ("", *f[2:])],
        st.sampled_from("JG"),
        INTEGERS,
        INTEGERS,
        FLOATS,
    ),
    st.builds(lambda *f: [(f[0], 1), ("", *f[1:])], st.sampled_from("dx"), INTEGERS, FLOATS),
    st.builds(
        lambda *f: [("S", 4 + f[0], 1, "sos"), ("", *f[1:])], st.integers(0, 3), INTEGERS, FLOATS
    ),
    st.builds(lambda *f: [("b",), ("0", *f), ("3",)], FLOATS, FLOATS),
    st.builds(lambda *f: [("V", *f, 0), ("n", 1.0)], INTEGERS, INTEGERS),
)


def evaluated(path):
    if (program := outcome(problems.read, path, relax=True)) is None:
        return None
    model, x = program.model, program.model.x0 + 0.5
    with limited(), np.errstate(all="ignore"):
        program.describe()
        found = [*model.values(x), model.lower, model.upper, model.row_upper]
        if LENGTH > 1:  # the derivatives' kernels take longer to compile than a short run lasts
            jacobian, hessian = model.jacobian(x), model.hessian(x, 1, model.y0 + 1)
            assert len(jacobian) == model.jacobian_pattern.starts[-1]
            assert len(hessian) == model.hessian_pattern.starts[-1]
            found += [model.gradient(x), jacobian, hessian]
    return repr(np.hstack(found).tolist())


@fuzzed(40, st.lists(EXPRESSIONS, min_size=3, max_size=3), st.none() | FAULTS | SEGMENTS, INTEGERS)
def test_text_and_binary_agree(folder, expressions, fault, at):
    objective, row, defined = expressions
    if isinstance(fault, str):
        parts = re.split(r" (?=[a-z])", objective)
        parts[at % len(parts)] = fault
        objective = " ".join(parts)
    model = 2, objective, [(row, ("1", 1.0))]
    more = {"defined": [([(0, 2)], defined.replace("v2", "v1"))], "extra": []}
    more["extra"] = fault if isinstance(fault, list) else []
    text, *others = (
        evaluated(saved(folder, "a.nl", nl_bytes(*model, **more, order=order)))
        for order in (None, "<", ">")
    )
    assert others == [text, text]


HEADERS = st.dictionaries(
    st.integers(2, 10),
    st.lists(
        st.sampled_from(["0", "1", "3", "5"]) | st.sampled_from(NUMBERS), min_size=2, max_size=6
    ).map(" ".join),
    min_size=1,
    max_size=2,
)


@fuzzed(
    60,
    st.one_of(
        damaged_text(sample().decode(), "o64 o11 v9 n1_0 ninf V9 F0 f0 L0 h1:a"),
        damaged_bytes(sample("<")),
        damaged_bytes(sample(">")),
        st.builds(sample, st.sampled_from([None, "<"]), header=HEADERS),
    ),
)
def test_a_damaged_model(folder, content):
    evaluated(saved(folder, "a.nl", content))
