"""Reading data sets and matrices, in any of the formats."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from opdsl.kernels.errors import InputError, OperandError
from opdsl.kernels.products.sparse import SparseBlock
from opdsl.matrices import construction
from opdsl.matrices.matrix import Matrix
from opdsl.mpi.comm import Communicator, communicator
from opdsl.problems.dataset import Dataset
from opdsl.problems.formats.common.contents import Arrays, Contents, Options, Placement
from opdsl.problems.formats.common.source import PathLike, Source
from opdsl.problems.formats.data import binary_writer, libsvm, matlab, matrix_market
from opdsl.problems.formats.detection import input_format

_TABLE_OPTIONS = ("target", "ignore", "header", "delimiter", "decimal")
_OPTIONS_OF = {
    "libsvm": ("index_base", "columns"),
    "csv": _TABLE_OPTIONS,
    "tsv": _TABLE_OPTIONS,
    "mtx": ("target",),
    "npz": ("target",),
    "mat": ("target",),
    "binary": (),
}


def read_data(
    path: PathLike,
    *,
    format: str | None = None,
    encoding: str | None = None,
    target: str | int | None = None,
    ignore: Sequence[str | int] = (),
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    index_base: int | None = None,
    columns: int | None = None,
    comm: Any = None,
    partition: str = "auto",
    reproducible: bool = False,
) -> Dataset:
    """Samples and their targets, from a LIBSVM, CSV, TSV, .npz, .mat or binary file. Collective.

    The file may be compressed. Its `format` and `encoding` are told from its content.

    For a table, `target` and `ignore` pick columns, by name or by number from 1 (-1 is the last).
    The target is by default the column called target, label, y, response, outcome or class, else
    the last. `header` is the line of the names, or 0 for none; like `delimiter` and the `decimal`
    mark it is needed only where the file leaves a doubt.

    For LIBSVM, `index_base` is 1 unless the index 0 occurs, and the number of `columns` is by
    default what the largest index needs.
    """
    placement = Placement(communicator(comm), partition, reproducible)
    source, kind, options = _opened(
        path,
        placement.comm,
        format,
        encoding,
        target=target,
        ignore=ignore,
        header=header,
        delimiter=delimiter,
        decimal=decimal,
        index_base=index_base,
        columns=columns,
    )
    found = _read(source, kind, options, placement, needs_target=True)
    if found.b is None:
        fix = "add them" if kind == "binary" else "choose one of its columns with --target"
        raise source.error(f"it has a matrix but no targets b; {fix}")
    names = found.feature_names, found.target_name
    return Dataset(found.A, found.b, *names, found.index_base, tuple(found.notes))


def read_matrix(
    path: PathLike,
    *,
    comm: Any = None,
    partition: str = "auto",
    reproducible: bool = False,
    **reading: Any,
) -> Matrix:
    """The matrix in a Matrix Market file, or in any file that `read_data` reads. Collective.

    Every column of a table belongs to the matrix. Further keywords are those of `read_data`.
    """
    placement = Placement(communicator(comm), partition, reproducible)
    return read_contents(path, placement, needs_target=False, **reading).A


def read_contents(
    path: PathLike | Source, placement: Placement, needs_target: bool, **reading: Any
) -> Contents:
    """All that the file has. With `needs_target`, a table gives up a column."""
    return _read(*_opened(path, placement.comm, **reading), placement, needs_target)


def describe(path: PathLike | Source, **reading: Any) -> dict[str, Any]:
    """Facts about a file, as plain values. Of a binary file, only the header is read."""
    comm = communicator(None)
    source, kind, options = _opened(path, comm, **reading)
    facts = {"file": str(source.path), "format": kind}
    if kind == "binary":
        with comm.together():
            header = binary_writer.describe(source.path)
        return facts | header
    found = _read(source, kind, options, Placement(comm), needs_target=True)
    A, b = found.A, found.b
    sizes = {
        "rows": A.shape[0],
        "columns": A.shape[1],
        "nonzeros": comm.total(int(np.count_nonzero(A.block.values))),
        "sparse": isinstance(A.block, SparseBlock),
        "dtype": A.dtype.name,
        "has_targets": b is not None,
        "has_feature_names": found.feature_names is not None,
        "bytes": source.size,
    }
    others = {
        "target": found.target_name,
        "feature_names": found.feature_names,
        "notes": found.notes,
    }
    return facts | sizes | {name: value for name, value in others.items() if value}


def _opened(
    path: PathLike | Source,
    comm: Communicator,
    format: str | None = None,
    encoding: str | None = None,
    **given: Any,
) -> tuple[Source, str, Options]:
    """The file, its format, and options that suit the format."""
    source = path if isinstance(path, Source) else Source(path, comm, encoding)
    with comm.together():
        known = [field.name for field in dataclasses.fields(Options)]
        if unknown := sorted(given.keys() - known):
            choices = ", ".join(["format", "encoding", *known])
            raise OperandError(f"{unknown[0]} is not an option; the choices are {choices}")
        options, kind = Options(**given), input_format(source, format)
        for name in known:
            if getattr(options, name) not in (None, ()) and name not in _OPTIONS_OF[kind]:
                flag = "--" + name.replace("_", "-")
                raise InputError(f"{source.path} has the format {kind}, which takes no {flag}")
        if kind == "binary" and not source.is_plain_file:
            raise source.error("the binary format is read in place; unpack it into a file first")
    return source, kind, options


def _read(
    source: Source, kind: str, options: Options, placement: Placement, needs_target: bool
) -> Contents:
    construction.agree(
        source.comm, partition=placement.partition, format=kind, file_size=source.size
    )
    if kind == "libsvm":
        return libsvm.read(source, options, placement)
    if kind == "binary":
        return Contents(
            *binary_writer.read(
                source.path, source.comm, placement.partition, placement.reproducible
            )
        )
    if kind in ("csv", "tsv"):
        from opdsl.problems.formats.data import table

        return table.read(source, options, placement, needs_target)
    with source.comm.together():
        if kind == "npz":
            from opdsl.problems.formats.data import npz

            arrays = npz.load(source)
        elif kind == "mat":
            arrays = matlab.load(source)
        else:
            arrays = Arrays(matrix_market.load(source))
        arrays = _with_repeats_summed(source, arrays)
        if options.target is not None:
            arrays = _with_target(source, arrays, options.target)
    return Contents(*placement.of_whole(arrays.matrix, arrays.targets), *arrays[2:])


def _with_repeats_summed(source: Source, arrays: Arrays) -> Arrays:
    if isinstance(arrays.matrix, np.ndarray):
        return arrays
    A = arrays.matrix.tocsc()
    for k in np.flatnonzero(~np.isfinite(A.data)):
        place = f"row {A.indices[k] + 1}, column {np.searchsorted(A.indptr, k, 'right')}"
        raise source.error(f"the entries listed for {place} add up to {A.data[k]}")
    return arrays._replace(matrix=A)


def _with_target(source: Source, arrays: Arrays, choice: str | int) -> Arrays:
    """With one of the matrix's columns as the targets."""
    from opdsl.problems.formats.data.table_layout import find_column

    A, targets, names, _ = arrays
    if targets is not None:
        raise source.error("it has targets of its own, so it takes no --target")
    j = find_column(source, choice, names, A.shape[1])
    others = np.delete(np.arange(A.shape[1]), j)
    targets = A[:, j] if isinstance(A, np.ndarray) else A[:, [j]].toarray().ravel()
    return Arrays(
        A[:, others], targets, names and names[:j] + names[j + 1 :], names[j] if names else None
    )
