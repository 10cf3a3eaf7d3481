"""Output files: checked before the work, and written whole or not at all."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from opdsl.files.atomic_write import replacing, streaming, try_writing
from opdsl.kernels.errors import FileError, InputError
from opdsl.mpi.comm import communicator
from opdsl.problems.formats.common.source import COMPRESSIONS, PathLike, as_path, format_suffix

__all__ = ["check_writable", "replacing", "writing"]

_OF_OTHER_FORMATS = {
    *(".xlsx", ".xlsm", ".xls", ".ods", ".docx", ".html", ".xml", ".yaml", ".yml", ".toml"),
    *(".npz", ".mat", ".h5", ".hdf5", ".nc", ".parquet", ".feather", ".arrow", ".pkl", ".pickle"),
    *(".rds", ".rdata", ".sqlite", ".db", ".jsonl", ".zip", ".zst", ".7z", ".tar"),
    *(".png", ".jpg", ".jpeg", ".svg", ".pdf"),
    *(".opd", ".mtx", ".libsvm", ".svm", ".mps", ".qps", ".lp", ".nl"),
}


def check_suffix_of_solution(path: Path) -> None:
    """Under any suffix but .json and .npy a solution is a table in plain text."""
    if (suffix := format_suffix(path)) in _OF_OTHER_FORMATS:
        raise InputError(
            f"cannot write {path}: a solution is not written as {suffix}; end the name in .csv, "
            ".tsv, .json or .npy"
        )


def check_writable(path: PathLike, *, keep: PathLike | None = None, comm: Any = None) -> None:
    """Raise now what writing `path` would raise later. Collective; it changes no file.

    `keep` is a file that must not be replaced, such as the input.
    """
    group = communicator(comm)
    with group.together():
        path = as_path(path)
        if group.rank == 0:
            if keep and os.path.isfile(path) and os.path.exists(keep) and path.samefile(keep):
                raise FileError(f"cannot write {path}: it is the input; choose another name")
            try_writing(path)


@contextlib.contextmanager
def writing(path: Path) -> Iterator[IO[bytes]]:
    """A stream into `replacing(path)`, compressed if the suffix says so. One rank."""
    with streaming(path) as file, contextlib.ExitStack() as stack:
        compression = COMPRESSIONS.get(path.suffix.lower())
        yield stack.enter_context(compression.open(file, "wb")) if compression else file
