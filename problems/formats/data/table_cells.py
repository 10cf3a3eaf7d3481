"""The cells of a table, as people and spreadsheets spell them."""

import csv
import re
from collections.abc import Iterator
from typing import NamedTuple

# Kinds of evidence for the decimal mark. In a doubtful number, like 1,234, it may group digits.
SURE_POINT, DOUBTFUL_POINT, SURE_COMMA, DOUBTFUL_COMMA = range(4)

_LONGEST_ROW = 2**20  # bytes of one with line breaks; beyond that a quote is taken for a slip
_LOOK_ALIKES = str.maketrans(
    "\u2212\u2013\uff0d\uff0b\uff0e\u00a0\u202f\u2009\u2019dD", "---+.   'ee", "\u200b\u200e\u200f"
)
_EXPONENT = r"(?:[eE][-+]?\d++)?"
_PLAIN = re.compile(rf"[-+]?(?=[.,]?\d)\d*+(?:([.,])\d*+)?{_EXPONENT}")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([., '])(?:\d{2,3}\1)*\d{3}(?:(?!\1)([.,])\d*+)?")
_DOUBTFUL = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_TRUTH = {"true": 1.0, "false": 0.0}
_OTHER_MARK = {".": ",", ",": "."}
_MISSING = re.compile(r"(?i)[-+]?(nan|inf|infinity)|n/?a|null|none|[-?.]*")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|NAME\?|[A-Z/0]+!|#+$)")
_REMARK = re.compile(r"\s#(?!N/A|[A-Z/0]+[!?])")
_FORMULA = re.compile(r"'*\s*[-=+@]|'*[\t\r]")


class Number(NamedTuple):
    value: float
    evidence: int | None


def split(line: str, delimiter: str) -> list[str]:
    """The cells, unquoted and trimmed. A space as the delimiter stands for any run of blanks."""
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    elif delimiter != "\t" and "\t" in line:  # before a quote, `csv` skips only spaces
        line = re.sub(rf'(^|{re.escape(delimiter)})[ \t]*+("(?:[^"]++|"")*+)', r"\1\2", line)
    if '"' in line:
        try:
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        except csv.Error:
            cells = line.split(delimiter)
    else:
        cells = line.split(None if delimiter == " " else delimiter)
    return [cell.strip() for cell in cells]


def before_remark(line: str, delimiter: str) -> list[str]:
    """The cells in front of a remark that ends the line; none if there is no remark."""
    remark = _REMARK.search(line, line.rfind('"') + 1)
    return trimmed(split(line[: remark.start()], delimiter)) if remark else []


def has_open_quote(line: str, delimiter: str) -> bool:
    """Found cell by cell, since a delimiter may stand inside quotes."""
    ends = " \t" if delimiter == " " else re.escape(delimiter)
    padding, opened = " *+" if delimiter == "\t" else "[ \t]*+", '"(?:[^"]|"")*+'
    cell = f'{padding}(?:{opened}"|(?!"))[^{ends}]*+[{ends}]'
    return re.fullmatch(f"(?:{cell})*+{padding}{opened}", line) is not None


def trimmed(cells: list[str]) -> list[str]:
    """Without the empty cells at the end."""
    size = len(cells)
    while size and not cells[size - 1]:
        size -= 1
    return cells[:size]


def number(cell: str, decimal: str | None = None) -> Number | None:
    """The cell's number, if it has one. Without `decimal`, a lone mark is the decimal mark."""
    cell = cell.translate(_LOOK_ALIKES)
    if (plain := _PLAIN.fullmatch(cell)) and (decimal is None or plain[1] in (None, decimal)):
        return Number(float(cell.replace(",", ".")), _evidence(plain[1], _DOUBTFUL.fullmatch(cell)))
    if grouped := _GROUPED.fullmatch(cell):
        mark = grouped[2] or _OTHER_MARK.get(grouped[1])
        # With no decimals to show its nature, 1.20.300 is more likely a code than a number.
        regular = grouped[2] or all(len(group) == 3 for group in cell.split(grouped[1])[1:])
        if regular and (decimal is None or mark in (None, decimal)):
            value = float(cell.replace(grouped[1], "").replace(",", "."))
            return Number(value, _evidence(mark, None))
    return Number(_TRUTH[cell.lower()], None) if cell.lower() in _TRUTH else None


def is_missing(cell: str) -> bool:
    """Whether it is empty, or a usual word for a value that is unknown or not finite."""
    return bool(_MISSING.fullmatch(cell) or _SPREADSHEET_ERROR.fullmatch(cell))


def is_comment(line: str, delimiter: str) -> bool:
    line = line.lstrip()
    first = line.partition(delimiter)[0].strip()
    is_error = _SPREADSHEET_ERROR.fullmatch(first) and (first.strip("#") or _has_row(line))
    return line.startswith(("#", '"# ')) and not is_error and not _has_hashed_label(line, delimiter)


def joined_across_lines(
    chunks: Iterator[bytearray], delimiter: str, skip: int
) -> Iterator[bytearray]:
    """The text with each row on one line. Its inner line ends follow it, so numbers are kept."""
    ends = b" \t" if delimiter == " " else re.escape(delimiter.encode())
    pad = b" *+" if delimiter == "\t" else b"" if delimiter == " " else b"[ \t]*+"
    opened = pad + rb'"(?:[^"]++|"")*+'
    cell = rb'(?:%b"%b|(?!%b")[^%b\n]*+)' % (opened, pad, pad, ends)
    row = re.compile(rb"(?!# )(?:%b[%b])*+(?:%b\n|(%b\Z))|.*\n" % (cell, ends, cell, opened))
    waiting = b""
    for chunk in chunks:
        text, done, waiting = waiting + chunk, bytearray(), b""
        *above, text = text.split(b"\n", skip)
        done += b"".join(line + b"\n" for line in above)
        skip -= len(above)
        for found in row.finditer(text):
            if found[1] is None:
                done += found[0][:-1].replace(b"\n", b" ") + b"\n" * found[0].count(b"\n")
            elif len(found[0]) <= _LONGEST_ROW:
                waiting = found[0]
            else:
                done += found[0]
        if done:
            yield done
    if waiting:
        yield bytearray(waiting)


def protected(name: str) -> str:
    """With an apostrophe in front where a spreadsheet would take the name for a formula."""
    return "'" + name if _FORMULA.match(name) else name


def unprotected(cell: str) -> str:
    is_protected = cell.startswith("'") and (_FORMULA.match(cell) or number(cell[1:]))
    return cell[1:] if is_protected else cell


def _has_hashed_label(line: str, delimiter: str) -> bool:
    """`#2,0.5,7` is a row whose first cell is a label or a slip. `# 2,0.5,7` is a comment."""
    others = trimmed(split(line, delimiter))[1:] if re.match(r"#[^\s#]", line) else []
    return 2 * sum(number(cell) is not None for cell in others) > len(others)


def _has_row(line: str) -> bool:
    """Tells a cell too narrow for its number, which is saved as ####, from a heading."""
    return re.fullmatch(r"#{3,}[,;\t|][-+\d.,;\t|eE ]*\d[,;\t| ]*", line) is not None


def _evidence(mark: str | None, doubtful: object) -> int | None:
    if mark is None:
        return None
    return (SURE_POINT if mark == "." else SURE_COMMA) + bool(doubtful)
