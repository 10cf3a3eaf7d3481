"""Writing data sets and matrices, in any of the formats."""

import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np

from opdsl.kernels.errors import FileError, InputError, ShapeError
from opdsl.kernels.products.dense import DenseBlock
from opdsl.language import creation
from opdsl.matrices import construction
from opdsl.matrices.matrix import Matrix
from opdsl.problems.dataset import Dataset
from opdsl.problems.formats.common.atomic import check_writable, writing
from opdsl.problems.formats.common.contents import Arrays, Contents
from opdsl.problems.formats.common.source import COMPRESSIONS, PathLike, as_path
from opdsl.problems.formats.data import binary_writer, libsvm, matrix_market
from opdsl.problems.formats.detection import output_format

_CELLS_AT_ONCE = 2**16


def write_data(path: PathLike, dataset: Dataset, *, format: str | None = None) -> list[str]:
    """Write a data set, in the format and with the compression that the suffix names. Collective.

    Every value reads back exactly. The result tells, in sentences, what the format could not hold.
    """
    A = construction.as_matrix(dataset.A)
    b = creation.vector(dataset.b, comm=A.comm)
    names = None if dataset.feature_names is None else list(map(str, dataset.feature_names))
    if len(b) != A.shape[0]:
        raise ShapeError(f"A has {A.shape[0]} rows but b has {len(b)} entries")
    if names is not None and len(names) != A.shape[1]:
        raise ShapeError(f"A has {A.shape[1]} columns but there are {len(names)} feature names")
    b = creation.vector(b, layout=A.row_layout, dtype=np.float64)
    return write_contents(
        path, Contents(A, b, names, dataset.target_name, dataset.index_base), format
    )


def checked_format(path: PathLike, format: str | None) -> str:
    """The format in which this path will be written."""
    path = as_path(path)
    kind = output_format(path, format)
    if kind == "binary" and path.suffix.lower() in COMPRESSIONS:
        raise InputError(f"cannot write {path}: the binary format is never compressed")
    return kind


def write_contents(path: PathLike, contents: Contents, format: str | None) -> list[str]:
    A, b, path = contents.A, contents.b, as_path(path)
    kind = checked_format(path, format)
    check_writable(path, comm=A.comm)
    if kind == "libsvm" and b is None:
        raise InputError(
            f"cannot write {path}: LIBSVM needs targets; choose a column for them with --target"
        )
    if kind in ("libsvm", "csv", "tsv") and 0 in A.shape:
        raise InputError(f"cannot write {path}: {kind} cannot hold a matrix of shape {A.shape}")
    targets = None if b is None else b.gather()
    _require_finite(path, A, targets)
    if kind == "binary":
        binary_writer.write(path, A, b, contents.feature_names)
    else:
        arrays = Arrays(_whole(A), targets, contents.feature_names, contents.target_name)
        with A.comm.together():
            if A.comm.rank == 0:
                if kind in ("csv", "tsv"):
                    _require_room_for_table(path, A.shape)
                with writing(path) as file:
                    _write(file, kind, arrays, contents.index_base)
    return list(_losses(path, kind, contents))


def _write(file: IO[bytes], kind: str, arrays: Arrays, index_base: int) -> None:
    import scipy.sparse

    from opdsl.problems.formats.data import npz, table

    A, targets, names, target_name = arrays
    if kind == "npz":
        npz.write(file, arrays)
    elif kind == "mtx":
        matrix_market.write(file, A)
    elif kind == "libsvm":
        assert targets is not None
        libsvm.write(file, scipy.sparse.csr_array(A), targets, index_base)
    else:
        header = names or [f"x{index_base + j}" for j in range(A.shape[1])]
        header = header + [target_name or "target"] * (targets is not None)
        table.write(file, header, _rows(arrays), "," if kind == "csv" else "\t")


def _whole(A: Matrix) -> Any:
    block = A.block if A.comm.size == 1 else A.take_columns(np.arange(A.shape[1]))
    return block.columns.T if isinstance(block, DenseBlock) else block.to_scipy()


def _rows(arrays: Arrays) -> Iterator[list[float]]:
    dense = isinstance(arrays.matrix, np.ndarray)
    A = arrays.matrix if dense else arrays.matrix.tocsr()
    step = 1 + _CELLS_AT_ONCE // A.shape[1]
    for start in range(0, A.shape[0], step):
        rows = A[start : start + step] if dense else A[start : start + step].toarray()
        if arrays.targets is not None:
            rows = np.column_stack([rows, arrays.targets[start : start + step]])
        yield from rows.tolist()


def _require_finite(path: Path, A: Matrix, targets: Any) -> None:
    """No reader would take the file."""
    finite = A.comm.everywhere(np.isfinite(A.block.values).all())  # this compiles nothing
    if not finite and (place := A.first_non_finite):
        raise InputError(f"cannot write {path}: A[{place[0]}, {place[1]}] is {place[2]}")
    if targets is not None and len(bad := np.flatnonzero(~np.isfinite(targets))):
        raise InputError(f"cannot write {path}: b[{bad[0]}] is {targets[bad[0]]}")


def _require_room_for_table(path: Path, shape: tuple[int, int]) -> None:
    """A table spells out every zero of a sparse matrix."""
    if path.suffix.lower() in COMPRESSIONS or (path.exists() and not path.is_file()):
        return
    if (needed := len("0.0,") * shape[0] * shape[1]) > shutil.disk_usage(path.parent).free:
        raise FileError(
            f"cannot write {path}: {shape[0]} x {shape[1]} cells need at least {needed / 1e9:.3g} "
            "GB, more than the disk has free; choose a sparse format"
        )


def _losses(path: Path, kind: str, contents: Contents) -> Iterator[str]:
    from opdsl.problems.formats.data.table_layout import default_target

    names, target_name = contents.feature_names, contents.target_name
    if kind == "mtx" and contents.b is not None:
        yield f"{path} has the matrix alone: Matrix Market cannot hold the targets"
    if kind in ("mtx", "libsvm") and names:
        yield f"{path} has no feature names: the format {kind} cannot hold them"
    if kind == "binary" and target_name:
        yield f"{path} keeps the targets but not their name, {target_name!r}"
    if kind in ("csv", "tsv"):
        if contents.b is None:
            yield f"{path} has no column of targets, since there were none"
        elif names and default_target([*names, target_name or "target"]) != len(names):
            yield f"{path} has the targets in its last column; read it with --target -1"
