"""The content of an AMPL .nl file, and its ten lines of header, which are text in every file."""

import re
from typing import NamedTuple

from opdsl.problems.formats.common.limits import memory_limit, require_memory
from opdsl.problems.formats.common.scanning import shown
from opdsl.problems.formats.common.source import CHUNK, Source

_BYTES_PER_BYTE = 8  # the least that reading takes
_LINE = re.compile(rb"([^\n#]*+)[^\n]*+\n")
# From the second line on: how many numbers it must have, and what they count.
_COUNTS = (
    (3, "variables, constraints and objectives"),
    (2, "nonlinear constraints and objectives"),
    (2, "network constraints"),
    (2, "nonlinear variables"),
    (2, "network variables and imported functions"),
    (2, "discrete variables"),
    (2, "nonzeros in the Jacobian and in the gradients"),
    (2, "characters in the longest names"),
    (3, "defined variables"),
)
_LITTLE_ENDIAN, _BIG_ENDIAN = 1, 2


class Header(NamedTuple):
    is_binary: bool
    is_big_endian: bool
    options: list[str]  # AMPL's own, which a .sol file repeats
    variables: int
    rows: int
    objectives: int
    logical_rows: int
    nonlinear_rows: int
    complementarities: int
    integers: int
    jacobian_entries: int
    gradient_entries: int
    defined_variables: int
    length: int  # in bytes


def read_content(source: Source) -> bytes:
    """A binary file as it is; a text file in UTF-8, with line feeds."""
    blocks, limit = [], memory_limit()
    with source.content() as file:
        while block := file.read(CHUNK):
            blocks.append(block)
            if (needed := len(blocks) * CHUNK * _BYTES_PER_BYTE) > limit:
                require_memory(needed, f"{source.path}: the part read so far")
    content = b"".join(blocks)
    if content.startswith(b"b") and source.encoding == "utf-8":
        return content
    if source.encoding != "utf-8" or not content.isascii():
        content = content.decode(source.encoding, "replace").replace("\ufeff", "").encode()
    return content.replace(b"\r\n", b"\n").replace(b"\r", b"\n").rstrip(b"\x1a").lstrip()


def read_header(source: Source, content: bytes) -> Header:
    if not re.match(rb"[gb][\d\s#]", content):
        found = f"with {shown(content[:20].splitlines()[0])}" if content else "empty"
        raise source.error(
            f"an .nl file starts with g (text) or b (binary) and a number, but this one "
            f"{'starts' if content else 'is'} {found}",
            1,
        )
    lines, at = [], 0
    for number in range(1, 11):
        if not (line := _LINE.match(content, at)):
            raise source.error("the file is cut short (truncated) within its header", number)
        lines.append(line[1])
        at = line.end()
    sizes, nonlinear, _, _, machine, discrete, entries, _, defined = (
        _counts(source, line, number) for number, line in enumerate(lines[1:], 2)
    )
    is_binary = content.startswith(b"b")
    if is_binary and machine[2] not in (0, _LITTLE_ENDIAN, _BIG_ENDIAN):
        raise source.error("its numbers are not IEEE doubles; have it written as text", 6)
    return Header(
        is_binary=is_binary,
        is_big_endian=is_binary and machine[2] == _BIG_ENDIAN,
        options=lines[0][1:].decode(errors="replace").split()[1:],
        variables=sizes[0],
        rows=sizes[1],
        objectives=sizes[2],
        logical_rows=sizes[5],
        nonlinear_rows=nonlinear[0],
        complementarities=nonlinear[2],
        integers=sum(discrete[:5]),
        jacobian_entries=entries[0],
        gradient_entries=entries[1],
        defined_variables=sum(defined[:5]),
        length=at,
    )


def check_sizes(source: Source, header: Header, length: int) -> None:
    """Each item takes a byte at least, so a count that passes is safe to allocate."""
    for count, what, line in (
        (header.variables, "variables", 2),
        (header.rows, "constraints", 2),
        (header.objectives, "objectives", 2),
        (header.defined_variables, "defined variables", 10),
    ):
        if count > length - header.length:
            raise source.error(
                f"the file is cut short (truncated): it is too small for its {count} {what}", line
            )


def _counts(source: Source, line: bytes, number: int) -> list[int]:
    """With zeros for what older files leave out."""
    (least, what), words = _COUNTS[number - 2], line.split()
    if len(words) < least or not all(word.isdigit() and len(word) < 19 for word in words):
        raise source.error(f"expected the numbers of {what}, not {shown(line.strip())}", number)
    return [*map(int, words), 0, 0, 0, 0]
