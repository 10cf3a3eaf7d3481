"""Sums and maxima along the innermost axis, in an order that depends on its length alone.

A loop sets the terms of many rows aside, and notes each row's length and its place in the result.
They are folded later: read at once, they would stall the CPU until they were written.
"""

from typing import Any

from opdsl.kernels.compiler.primitives import larger, largest_of, sum_of, words_at

STRETCH = 256  # of a row, at most
FULL = 768  # terms; each stretch begins at a multiple of 8
ROOM = FULL + STRETCH + 2 * (FULL // 8 + 1)  # words, with the notes
_NOTES = FULL + STRETCH

__all__ = ["add_rows", "note_row", "raise_rows"]


def note_row(room: int, rows: int, count: int, place: int) -> None:
    words_at(room)[_NOTES + 2 * rows], words_at(room)[_NOTES + 2 * rows + 1] = count, place


def add_rows(room: int, rows: int, out: Any) -> None:
    terms, notes = room, words_at(room + 8 * _NOTES)
    for k in range(rows):
        out[notes[2 * k + 1]] += sum_of(terms, notes[2 * k])
        terms += 8 * ((notes[2 * k] + 7) & -8)


def raise_rows(room: int, rows: int, out: Any) -> None:
    terms, notes = room, words_at(room + 8 * _NOTES)
    for k in range(rows):
        out[notes[2 * k + 1]] = larger(largest_of(terms, notes[2 * k]), out[notes[2 * k + 1]])
        terms += 8 * ((notes[2 * k] + 7) & -8)
