"""Random expressions and programs give what NumPy gives."""

import random

import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from random_programs import Program
from support import long, run_function

randoms = st.integers(0, 2**32).map(random.Random)
no_shrinking = [Phase.generate]  # a smaller seed is no simpler, and each costs compilations


@settings(max_examples=10, phases=no_shrinking)
@given(randoms)
def test_random_expressions(generator):
    program = Program(generator, statements=0)
    program.bind(program.expression(program.size, 3))
    program.check()


@settings(max_examples=8, phases=no_shrinking)
@given(randoms, st.booleans())
def test_random_programs(generator, fused):
    Program(generator, statements=6, fused=fused).check()


@settings(max_examples=150, phases=no_shrinking)
@given(randoms)
def test_random_aliasing_one_statement_at_a_time(generator):
    Program(generator, statements=15, depth=0, plain=True, fused=False).check()


@settings(max_examples=10, phases=no_shrinking)
@given(randoms)
def test_random_aliasing_inside_fuse(generator):
    Program(generator, statements=10, depth=1, plain=True).check()


@settings(max_examples=15, phases=no_shrinking)
@given(randoms)
def test_random_aliasing_on_vectors_long_enough_for_threads(generator):
    options = {"depth": 0, "plain": True, "fused": False}
    Program(generator, statements=10, lengths=[200_003], **options).check()


def check_programs():
    for seed in range(25):
        Program(random.Random(seed), statements=12, depth=0, plain=True, fused=False).check()
    for seed in range(3):
        Program(random.Random(seed), statements=8, depth=1, plain=seed > 0).check()


@pytest.mark.parametrize("ranks", [long(2), 3])
def test_random_programs_on_several_ranks(ranks):
    run_function(check_programs, ranks=ranks)
