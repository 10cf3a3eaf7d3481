"""Strategies that damage a file: by its bytes, or by its words and lines."""

import re

from hypothesis import strategies as st

# Around the edges of each integer type, of float64, and of the memory that a reader is given.
COUNTS = [0, 1, 2, 3, 7, 255, 10**5, 10**7, 10**9, 2**31 - 1, 2**31, 2**32 - 1, 2**32, 2**47]
COUNTS += [2**53 + 1, 2**63 - 1, 2**63, 2**64 - 1]
NUMBERS = [*map(str, COUNTS), "9" * 40, "9" * 5000, "0." + "0" * 400 + "1", "1e" + "9" * 30]
NUMBERS += ["-1", "-0", "+2", ".5", "0.25", "5.", ".", "-", "1e", "1e+", "1d2", "1_0", "0x1", "1,5"]
NUMBERS += ["1e20", "-1e30", "1e-400", "5e-324"]
NUMBERS += ["1e308", "-1e308", "1e309", "inf", "-inf", "nan", "9007199254740993.0000000001"]
STRAYS = [*' \t\n\r\0\x0b\x1a\x1f"#*$:,;é\xa0\ufeff\u2212\u0663', "\r\n", "\n "]


def damaged_bytes(content):
    """Bytes are replaced, inserted or deleted, or the end is lost."""

    def apply(edits):
        result = bytearray(content)
        for at, length, new in edits:
            result[at : at + length] = new
        return bytes(result)

    lengths = st.sampled_from([1, 1, 1, 0, 2, 9, len(content)])
    new = st.binary(max_size=2) | st.sampled_from(STRAYS).map(str.encode)
    edit = st.tuples(st.integers(0, len(content)), lengths, new)
    return st.lists(edit, min_size=1, max_size=3).map(apply)


def damaged_text(text, vocabulary=""):
    """A word gives way to another of its kind, so that the damage gets past the first checks."""
    words = sorted({*re.findall(r"[A-Za-z']\S*", text), *vocabulary.split(), "x"})

    def apply(edits):
        result = text
        for kind, at, word, number, stray in edits:
            by_lines = kind in ("copy", "move", "delete")
            parts = [*result.splitlines(True), ""] if by_lines else re.split(r"([\s,;:]+)", result)
            k = at % len(parts) if by_lines else 2 * at % (len(parts) + 1)
            if kind == "like":
                parts[k] = number if re.match(r"[-+.\d]", parts[k]) else word
            elif kind in ("copy", "move"):
                line = parts[k] if kind == "copy" else parts.pop(k)
                parts.insert(at // 7 % (len(parts) + 1), line)
            else:
                new = {"word": word + " ", "number": number + " ", "stray": stray}.get(kind)
                parts[k] = "" if new is None else new + parts[k]
            result = "".join(parts)
        return result.encode()

    kinds = ["like"] * 5 + ["copy", "move", "delete", "drop", "word", "number", "stray"]
    choices = kinds, range(1009), words, NUMBERS, STRAYS
    edits = st.lists(st.tuples(*map(st.sampled_from, choices)), min_size=1, max_size=3).map(apply)
    return st.sampled_from([edits] * 4 + [damaged_bytes(text.encode())]).flatmap(lambda way: way)
