"""The guards fire. Without this, the other tests here could pass and prove nothing."""

import re

import numpy as np
import pytest
from guards import MEMORY, limited, outcome

from opdsl.kernels.errors import KernelError
from opdsl.problems.formats import read_data, read_matrix
from opdsl.problems.formats.common import words
from opdsl.problems.formats.common.source import Source
from opdsl.problems.formats.data import libsvm, table
from opdsl.problems.formats.nl import records


@pytest.mark.parametrize(("parser", "text"), [(libsvm, b"1 1:2\n3 1:4"), (table, b"1,2\n3,4")])
def test_a_read_past_the_text_is_caught(tmp_path, monkeypatch, parser, text):
    """The parsers rely on a final line feed, so they overrun a chunk that lacks it."""
    (path := tmp_path / "data").write_bytes(text)
    assert outcome(read_data, path) is not None
    monkeypatch.setattr(Source, "head", text.decode())
    monkeypatch.setattr(Source, "chunks", lambda *_, **__: [bytearray(text)])
    with pytest.raises(KernelError):
        outcome(read_data, path)


def test_a_write_past_the_values_is_caught(tmp_path, monkeypatch):
    (path := tmp_path / "a.csv").write_text("1,2\n3,4\n")
    parse = table._parse.in_parts
    monkeypatch.setattr(table._parse, "in_parts", lambda *a: parse(*a[:4], a[4][:3], *a[5:]))
    with pytest.raises(KernelError):
        outcome(read_matrix, path)


def test_a_read_in_a_function_that_a_kernel_calls_is_caught(monkeypatch):
    monkeypatch.setattr(words, "MANY", 1)
    assert words.Words(b"12\n", np.array([0]), np.array([2])).plain_numbers() == [12]
    with pytest.raises(KernelError):
        words.Words(b"12", np.array([0]), np.array([2])).plain_numbers()


def test_a_read_past_a_binary_record_is_caught():
    arrays = np.zeros(1, np.uint8), np.zeros((1, 3)), np.zeros(1, np.int64), np.zeros(0, np.uint8)
    data = np.frombuffer(b"n" + bytes(40), np.uint8)
    assert records._scan(data, 0, 1, 0, 0, *arrays, np.zeros(4, np.int64)) == 0
    with pytest.raises(KernelError):
        records._scan(data, 0, 1, 0, 0, *arrays, np.zeros(2, np.int64))


def test_a_huge_allocation_is_caught(tmp_path):
    with pytest.raises(MemoryError):
        outcome(lambda _: np.empty(2 * MEMORY, np.uint8), tmp_path)


def test_a_hang_is_caught():
    with pytest.raises(pytest.fail.Exception, match="not done"), limited(0.05):
        re.match("(a+)+b", "a" * 99)
