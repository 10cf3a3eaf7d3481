"""NumPy's .npz archives, dense or sparse. Nothing is ever unpickled."""

import io
import math
import zipfile
from collections.abc import Callable
from functools import partial
from typing import IO, Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import Error
from opdsl.problems.formats.common.contents import Arrays
from opdsl.problems.formats.common.limits import BYTES_PER_INDEX, require_memory
from opdsl.problems.formats.common.source import Source, is_text

_MATRIX_NAMES, _TARGET_NAMES = ("A", "X", "x", "data", "arr_0"), ("b", "y", "Y", "target", "arr_1")


def load(source: Source) -> Arrays:
    with source.content() as file:
        try:
            with zipfile.ZipFile(file) as archive:
                names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
                if "[Content_Types].xml" in archive.namelist():
                    raise source.error("it is a workbook or a document; save the sheet as CSV")
                return _Members(source, names, partial(_unpacked, source, archive)).arrays()
        except Error:
            raise
        except Exception as error:  # zipfile, its codecs and NumPy raise a dozen kinds
            raise source.error(f"the archive is damaged or cut short ({error})") from None


def from_members(source: Source, members: dict[str, Array]) -> Arrays:
    """From the arrays of another kind of file, under the names that they would have here."""
    return _Members(source, list(members), members.__getitem__).arrays()


def write(file: IO[bytes], arrays: Arrays) -> None:
    """A sparse matrix is stored as `scipy.sparse.load_npz` expects it."""
    A = arrays.matrix
    members: dict[str, Any] = {"A": A}
    if not isinstance(A, np.ndarray):
        members = {"format": b"csc", "shape": A.shape, "_is_array": True}
        members |= {"data": A.data, "indices": A.indices, "indptr": A.indptr}
    others = zip(("b", "feature_names", "target_name"), arrays[1:], strict=True)
    members |= {name: value for name, value in others if value is not None}
    content = io.BytesIO()  # zipfile seeks, which a compressed stream cannot
    np.savez(content, **members)
    file.write(content.getbuffer())


class _Members:
    def __init__(self, source: Source, names: list[str], load: Callable[[str], Array]) -> None:
        self.source, self.names, self._load = source, names, load

    def arrays(self) -> Arrays:
        matrix = self._matrix()
        rows, columns = matrix.shape
        targets = names = target_name = None
        if name := self._first_of(_TARGET_NAMES) or self._first_of(_TARGET_NAMES, "_shape"):
            targets = (
                self._numbers(name) if name in self.names else self._sparse_targets(name, rows)
            )
            if targets.shape not in ((rows,), (rows, 1), (1, rows)):
                cause = f"{name} has the shape {targets.shape}, but the matrix has {rows} rows"
                raise self.source.error(cause)
            targets = targets.ravel()
            self._check_finite(name, targets, lambda k: f"{k}")
        if "feature_names" in self.names:
            names = self._texts("feature_names", columns, f"{columns} columns")
        if "target_name" in self.names:
            target_name = self._texts("target_name", 1, "one target")[0]
        return Arrays(matrix, targets, names, target_name)

    def _matrix(self) -> Any:
        for prefix in ("", "A_", "X_"):
            if {prefix + "data", prefix + "shape"} <= set(self.names):
                return self._sparse(prefix)
        if name := self._first_of(_MATRIX_NAMES):
            return self._dense(name)
        if len(self.names) == 1:
            return self._dense(self.names[0])
        raise self.source.error(
            f"it needs arrays named A and b (or X and y), but has {', '.join(self.names) or 'none'}"
        )

    def _dense(self, name: str) -> Array:
        A = self._numbers(name)
        if A.ndim != 2:
            raise self.source.error(f"{name} must be a matrix, but has the shape {A.shape}")
        self._require_extent(A.shape)
        self._check_finite(name, A, lambda k: f"{k // A.shape[1]}, {k % A.shape[1]}")
        return A

    def _sparse(self, prefix: str) -> Any:
        import scipy.sparse

        shape = tuple(self._indices(prefix + "shape").tolist())
        if len(shape) != 2:
            raise self.source.error(f"its sparse array has the shape {shape}, not that of a matrix")
        self._require_extent(shape)
        kind, data = self._sparse_format(prefix, shape), self._numbers(prefix + "data")
        data = data if data.dtype == np.float32 else data.astype(np.float64)
        if kind == "coo" and prefix + "coords" in self.names:
            parts: tuple[Any, ...] = (tuple(self._indices(prefix + "coords")),)
        elif kind == "coo":
            parts = ((self._indices(prefix + "row"), self._indices(prefix + "col")),)
        elif kind == "dia":
            parts = (self._indices(prefix + "offsets"),)
        else:
            parts = self._indices(prefix + "indices"), self._indices(prefix + "indptr")
        try:
            A = getattr(scipy.sparse, f"{kind}_array")((data, *parts), shape)
            if len(parts) == 2:  # SciPy's compiled code trusts the indices
                if np.any(np.diff(parts[1].astype(np.int64)) < 0):
                    raise ValueError("indptr must not decrease")
                A.check_format(full_check=True)
        except (ValueError, OverflowError) as error:
            raise self.source.error(f"its sparse matrix is damaged: {error}") from None
        A = A.tocoo()
        self._check_finite("the matrix", A.data, lambda k: f"{A.row[k]}, {A.col[k]}")
        return A

    def _sparse_format(self, prefix: str, shape: tuple[int, ...]) -> str:
        if prefix + "format" in self.names:
            kinds = [self._member(prefix + "format").astype(str).item()]
        elif prefix + "indptr" in self.names:
            extent = len(self._indices(prefix + "indptr")) - 1
            kinds = [kind for kind, n in zip(("csr", "csc"), shape, strict=True) if n == extent]
        else:
            kinds = ["coo"]
        if len(kinds) != 1 or kinds[0] not in ("csr", "csc", "coo", "bsr", "dia"):
            raise self.source.error(f"it needs an array {prefix}format that is 'csr' or 'csc'")
        return str(kinds[0])

    def _sparse_targets(self, name: str, rows: int) -> Array:
        if math.prod(shape := (b := self._sparse(name + "_")).shape) != rows:
            raise self.source.error(f"{name} has the shape {shape}, but the matrix has {rows} rows")
        return b.toarray()  # type: ignore[no-any-return]

    def _first_of(self, names: tuple[str, ...], ending: str = "") -> str | None:
        return next((name for name in names if name + ending in self.names), None)

    def _texts(self, name: str, count: int, subject: str) -> list[str]:
        if (array := self._member(name)).size != count:
            raise self.source.error(f"it has {array.size} {name} for {subject}")
        texts: list[str] = array.astype(str).ravel().tolist()
        if not all(map(is_text, texts)):
            raise self.source.error(f"{name} is not Unicode text")
        return texts

    def _numbers(self, name: str) -> Array:
        array = self._member(name)
        if array.dtype.kind not in "biuf":
            raise self.source.error(f"{name} must have real numbers, not {array.dtype}")
        with np.errstate(over="ignore"):  # a long double may become infinite, and is then refused
            wanted = np.dtype(np.float64) if array.itemsize > 8 else array.dtype.newbyteorder("=")
            return array.astype(wanted, copy=False)

    def _indices(self, name: str) -> Array:
        array = self._numbers(name)
        if array.dtype.kind not in "iu":
            raise self.source.error(f"{name} must have integers, not {array.dtype}")
        return array

    def _member(self, name: str) -> Array:
        if name not in self.names:
            raise self.source.error(f"it lacks the array {name}")
        return self._load(name)

    def _require_extent(self, shape: tuple[int, ...]) -> None:
        require_memory(BYTES_PER_INDEX * sum(shape), f"{self.source.path}: the shape {shape}")

    def _check_finite(self, name: str, values: Array, place: Callable[[int], str]) -> None:
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            raise self.source.error(
                f"{name} has {values.flat[bad[0]]} at [{place(int(bad[0]))}]; remove the sample or "
                "fill in a value"
            )


def _unpacked(source: Source, archive: zipfile.ZipFile, name: str) -> Array:
    with archive.open(name + ".npy") as file:
        npy = np.lib.format
        old = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(file)
        if dtype.hasobject:
            raise source.error(
                f"{name} holds pickled objects, which could run code and are never loaded; "
                "save numbers as floats, names as dtype=str, and a sparse matrix with "
                "problems.formats.write_data or scipy.sparse.save_npz"
            )
        count = math.prod(shape)
        require_memory(2 * count * max(dtype.itemsize, 8), f"{source.path}: {name} {shape}")
        if count * dtype.itemsize > archive.getinfo(name + ".npy").file_size:
            raise source.error(f"{name} is cut short: it lacks data for the shape {shape}")
        file.seek(0)
        return npy.read_array(file, allow_pickle=False)
