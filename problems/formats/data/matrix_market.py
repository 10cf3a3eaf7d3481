"""Matrix Market files. SciPy parses them, once we have checked what it would let pass."""

import io
import re
from typing import IO, Any

import numpy as np

from opdsl.problems.formats.common.limits import BYTES_PER_INDEX, require_memory
from opdsl.problems.formats.common.scanning import shown
from opdsl.problems.formats.common.source import Source

BANNER = re.compile(r"\s*%%?MatrixMarket", re.IGNORECASE)

_REAL = rb"[-+]?+(?:\d++\.?+\d*+|\.\d++)(?:[eEdD][-+]?+\d++)?+"
_INDEX = rb"\+?+\d{1,18}+"
_FIELDS = {"real": _REAL, "double": _REAL, "integer": rb"[-+]?+\d++", "pattern": b""}
_FIELDS["unsigned-integer"] = rb"\+?+\d++"  # SciPy's own
_SYMMETRIES = ("general", "symmetric", "skew-symmetric", "hermitian")
_BYTES_PER_ENTRY = 64  # the text, SciPy's arrays, and ours


def load(source: Source) -> Any:
    """The whole matrix: a SciPy array for a coordinate file, else a NumPy array."""
    lines = _Lines(source)
    layout, field, symmetry = _banner(source)
    sparse = layout == "coordinate"
    sizes = lines.sizes(3 if sparse else 2)
    rows, columns = sizes[:2]
    if symmetry != "general" and rows != columns:
        raise source.error(f"a {symmetry} matrix cannot be {rows} x {columns}", lines.size_line)
    triangle = rows * (rows + (-1 if symmetry == "skew-symmetric" else 1)) // 2
    count = sizes[2] if sparse else rows * columns if symmetry == "general" else triangle
    require_memory(
        BYTES_PER_INDEX * (rows + columns) + _BYTES_PER_ENTRY * count,
        f"{source.path}, line {lines.size_line}: {rows} x {columns} with {count} entries",
    )
    words = [_INDEX, _INDEX] * sparse + [_FIELDS[field]] * (field != "pattern")
    expected = " ".join(["row column"] * sparse + [f"{field} value"] * (field != "pattern"))
    body = lines.entries(words, expected, count)
    if count == 0:
        import scipy.sparse

        return scipy.sparse.csc_array((rows, columns)) if sparse else np.zeros((rows, columns))

    # Read as it is listed, so that each entry can be traced to its line.
    kind = f"{layout} {'pattern' if field == 'pattern' else 'real'} general"
    shape = sizes if sparse else [count, 1]
    header = f"%%MatrixMarket matrix {kind}\n{' '.join(map(str, shape))}\n"
    listed = _parsed(lines, header.encode() + body)
    values = listed.data if sparse else listed.ravel()
    if len(bad := np.flatnonzero(~np.isfinite(values))):
        raise lines.error_at(int(bad[0]), "the value is too large for a float64")
    if sparse:
        return listed if symmetry == "general" else _mirrored(lines, listed, symmetry)
    if symmetry == "general":
        return values.reshape(columns, rows).T
    skew = symmetry == "skew-symmetric"
    whole, (j, i) = np.zeros((rows, rows)), np.triu_indices(rows, int(skew))
    whole[j, i], whole[i, j] = -values if skew else values, values
    return whole


def write(file: IO[bytes], matrix: Any) -> None:
    import scipy.io

    text = io.BytesIO()  # SciPy seeks, which a compressed stream cannot
    scipy.io.mmwrite(text, matrix.astype(np.float64), field="real", symmetry="general")
    file.write(text.getbuffer())


def _banner(source: Source) -> tuple[str, str, str]:
    above, _, _ = source.head.partition(source.head.lstrip()[:1] or "%")
    line, text = above.count("\n") + 1, source.head.lstrip().partition("\n")[0]
    words = text.lower().split()
    if not BANNER.match(text) or len(words) != 5 or words[1] != "matrix":
        wanted = "%%MatrixMarket matrix coordinate real general"
        raise source.error(f"expected a banner like {wanted!r}, but found {shown(text)}", line)
    layout, field, symmetry = words[2:]
    fields = [name for name in _FIELDS if name != "pattern" or layout == "coordinate"]
    for word, choices in zip(
        words[2:], (("coordinate", "array"), fields, _SYMMETRIES), strict=True
    ):
        if word not in choices:
            raise source.error(f"{shown(word)} is not supported; use {', '.join(choices)}", line)
    return layout, field, symmetry


class _Lines:
    """The text below the banner, in which comments are blanked so that lines keep their numbers."""

    def __init__(self, source: Source) -> None:
        self.source = source
        self._chunks = (
            re.sub(rb"[%#].*", b"", chunk) if b"%" in chunk or b"#" in chunk else bytes(chunk)
            for chunk in source.chunks()
        )
        self._text, self.size_line = b"", 1

    def sizes(self, count: int) -> list[int]:
        for chunk in self._chunks:
            rest = chunk.lstrip()
            self.size_line += chunk.count(b"\n", 0, len(chunk) - len(rest))
            if rest:
                line, _, self._text = rest.partition(b"\n")
                words = line.split()
                if len(words) == count and all(re.fullmatch(rb"\d{1,30}", w) for w in words):
                    return list(map(int, words))
                wanted = "rows, columns and entries" if count == 3 else "rows and columns"
                cause = f"expected the numbers of {wanted}, but found {shown(line)}"
                raise self.source.error(cause, self.size_line)
        raise self.source.error("it ends before the line with its sizes")

    def entries(self, words: list[bytes], expected: str, count: int) -> bytes:
        """The entries, spelled as SciPy needs them. It would read 1,5 and 1d5 as 1."""
        pieces, size = [self._text], 0
        for chunk in self._chunks:
            pieces.append(chunk)
            require_memory(3 * (size := size + len(chunk)), f"{self.source.path}: its text")
        text = self._text = b"".join(pieces)
        entry = rb"[ \t]++".join(words)
        good = re.match(rb"(?:[ \t]*+(?:%b[ \t]*+)?+\n)*+" % entry, text)
        assert good is not None
        if good.end() < len(text):
            line = text[good.end() : text.index(b"\n", good.end())]
            finite = " that is finite" * bool(re.search(rb"(?i)nan|inf", line))
            cause = f"expected {expected}{finite}, but found {shown(line)}"
            raise self.source.error(cause, self.size_line + 1 + text.count(b"\n", 0, good.end()))
        body = re.sub(rb"\n\s+", b"\n", text.lstrip()).translate(
            bytes.maketrans(b"dD", b"ee"), b"+"
        )
        if (found := body.count(b"\n")) > count:
            raise self.error_at(count, f"line {self.size_line} declares only {count} entries")
        if found < count:
            cause = f"it declares {count} entries, but has {found}; is it cut short?"
            raise self.source.error(cause, self.size_line)
        return body

    def error_at(self, entry: int, cause: str) -> Exception:
        filled = (k for k, line in enumerate(io.BytesIO(self._text)) if line.strip())
        line = next(k for position, k in enumerate(filled) if position == entry)
        return self.source.error(cause, self.size_line + 1 + line)


def _parsed(lines: _Lines, text: bytes) -> Any:
    import scipy.io

    try:
        return scipy.io.mmread(io.BytesIO(text), spmatrix=False)
    except (ValueError, OverflowError) as error:
        if place := re.match(r"Line (\d+): (.*)", str(error)):
            cause = place[2].rstrip(".").lower()
            hint = "; indices count from 1 to the declared sizes" * ("index" in cause)
            raise lines.error_at(int(place[1]) - 3, cause + hint) from None
        raise lines.source.error(str(error)) from None


def _mirrored(lines: _Lines, listed: Any, symmetry: str) -> Any:
    import scipy.sparse

    i, j, values = listed.row, listed.col, listed.data
    skew = symmetry == "skew-symmetric"
    if skew and len(bad := np.flatnonzero((i == j) & (values != 0))):
        raise lines.error_at(int(bad[0]), "a skew-symmetric matrix has zeros on its diagonal")
    if np.any(i < j) and np.any(i > j):
        below = set(zip(i[i > j].tolist(), j[i > j].tolist(), strict=True))
        for k in np.flatnonzero(i < j).tolist():
            if (j[k], i[k]) in below:
                cause = (
                    f"a {symmetry} file lists one triangle, but this entry's mirror is there too"
                )
                raise lines.error_at(k, f"{cause}; declare it as general")
    off = i != j
    places = np.concatenate([i, j[off]]), np.concatenate([j, i[off]])
    mirror = -values[off] if skew else values[off]
    return scipy.sparse.coo_array((np.concatenate([values, mirror]), places), listed.shape)
