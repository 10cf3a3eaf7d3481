"""Random programs over arrays give what NumPy gives, and are refused where NumPy refuses them."""

import pytest
from array_programs import Program
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from interpreter import interpreted
from support import long, run_function


def check_programs(examples):
    """Seeded, so every rank draws the same."""

    @settings(max_examples=examples, phases=[Phase.generate], derandomize=True, deadline=None)
    @given(st.integers(0, 2**32), st.booleans())
    def check(seed, fused):
        for _ in range(2):  # the second time it takes the short cuts
            Program(seed).run(6, fused)

    check()


def check_interpreted(examples):
    with interpreted():
        check_programs(examples)


@pytest.mark.parametrize("examples", [70, long(2000)])
def test_random_programs(examples):
    check_interpreted(examples)


@pytest.mark.parametrize(("ranks", "examples"), [(3, 20), long(2, 400), long(3, 400)])
def test_random_programs_on_several_ranks(ranks, examples):
    run_function(check_interpreted, examples, ranks=ranks)


@pytest.mark.parametrize(("ranks", "examples"), [(1, 2), long(1, 60), long(2, 20)])
def test_random_programs_compiled(ranks, examples):
    run_function(check_programs, examples, ranks=ranks)
