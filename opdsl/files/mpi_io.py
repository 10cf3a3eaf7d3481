"""A file of which each rank reads or writes its own parts."""

import contextlib
import os
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.kernels.errors import FileError, MissingFileError
from opdsl.mpi import comm
from opdsl.mpi.comm import Communicator


class SharedFile:
    """Through MPI-IO on several ranks, and without MPI on one.

    Opening and closing are collective. `read` and `write` are not, and raise on their own rank.
    """

    def __init__(
        self, path: Path, group: Communicator, writing: bool = False, shown_as: Path | None = None
    ) -> None:
        self._name = f"cannot {'write' if writing else 'read'} {shown_as or path}"
        self._group, self._handle = group, None
        place = os.path.realpath(path)
        with contextlib.ExitStack() as stack:
            # The system names the cause of a failure better than MPI does.
            with group.together(), self._naming():
                self._plain = stack.enter_context(open(place, "r+b" if writing else "rb", 0))
                self.size = os.fstat(self._plain.fileno()).st_size
            # MPI-IO takes what precedes a colon for the name of a file system.
            if group.size > 1 and group.everywhere(":" not in place and place.isprintable()):
                with group.together(), self._naming():
                    self._handle = group.open_file(place, writing)
            stack.pop_all()

    def close(self) -> None:
        """What was written is then on the disk."""
        with self._group.together(), self._naming(), self._plain:
            if self._handle is not None:
                self._handle.Close()
            if self._plain.writable():
                os.fsync(self._plain.fileno())

    def read(self, offset: int, out: Array) -> None:
        """Fill a contiguous array with the bytes from `offset` on."""
        with self._naming():
            for place, piece in _pieces(offset, out):
                if self._handle is not None:
                    self._check(self._group.at_offset(self._handle.Read_at, place, piece), piece)
                else:
                    self._check(self._repeat(self._plain.readinto, place, piece), piece)

    def write(self, offset: int, array: Array) -> None:
        with self._naming():
            for place, piece in _pieces(offset, np.ascontiguousarray(array)):
                if self._handle is not None:
                    self._check(self._group.at_offset(self._handle.Write_at, place, piece), piece)
                else:
                    self._check(self._repeat(self._plain.write, place, piece), piece)

    def _repeat(self, move: Any, offset: int, piece: Array) -> int:
        """The system may move fewer bytes than it was asked to."""
        self._plain.seek(offset)
        done = 0
        while done < len(piece) and (count := move(piece[done:])):
            done += count
        return done

    def _check(self, moved: int, piece: Array) -> None:
        if moved != len(piece):
            raise FileError(f"{self._name}: it ended early; was it changed, or is the disk full?")

    @contextlib.contextmanager
    def _naming(self) -> Iterator[None]:
        try:
            yield
        except FileError:
            raise
        except OSError as error:
            kind = MissingFileError if isinstance(error, FileNotFoundError) else FileError
            raise kind(f"{self._name}: {error.strerror or error}") from None
        except RuntimeError as error:
            cause = re.sub(r"^\w+\(\d+\)\.*: (Other I/O error )?", "", str(error).splitlines()[-1])
            raise FileError(f"{self._name}: {cause}") from None


def _pieces(offset: int, array: Array) -> Iterator[tuple[int, Array]]:
    raw = array.reshape(-1).view(np.uint8)
    for start in range(0, len(raw), comm.PIECE):
        yield offset + start, raw[start : start + comm.PIECE]
