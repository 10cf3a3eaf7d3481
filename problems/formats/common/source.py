"""A file's bytes, uncompressed; and its text, as UTF-8 lines. Nothing else decodes."""

import codecs
import contextlib
import importlib
import io
import os
import re
import stat
import zlib
from collections.abc import Callable, Iterator
from functools import cached_property
from pathlib import Path
from typing import IO, Any, NamedTuple

from opdsl.kernels.errors import (
    Error,
    FileError,
    FormatError,
    InputError,
    MissingFileError,
    OperandError,
)
from opdsl.mpi.comm import Communicator
from opdsl.mpi.same_data import require_same
from opdsl.problems.formats.common.limits import memory_limit, require_memory

PathLike = str | os.PathLike[str]
Regroup = Callable[[Iterator[bytearray]], Iterator[bytearray]]

CHUNK = 2**20
MAX_LINE = 2**28

_BYTES_PER_BYTE = 64  # of a line that is split into its words
_MOST_HEAD_LINES = 2**17


class Compression(NamedTuple):
    module: str
    signature: bytes  # a regular expression

    def open(self, file: IO[bytes], mode: str) -> IO[bytes]:
        module = importlib.import_module(self.module)
        if self.module == "zipfile":
            archive = module.ZipFile(file)
            return archive.open(_files_in(archive)[0])  # type: ignore[no-any-return]
        if self.module == "gzip":  # with no name or time, equal data gives equal files
            return module.GzipFile("", mode, 6, file, mtime=0)  # type: ignore[no-any-return]
        opened = module.open(file, mode)
        if mode == "rb":  # Python takes a damaged later stream for the end, and has no switch
            opened._buffer.raw._trailing_error = ()
        return opened  # type: ignore[no-any-return]


COMPRESSIONS = {
    ".gz": Compression("gzip", rb"\x1f\x8b"),
    ".bz2": Compression("bz2", rb"BZh[1-9](1AY&SY|\x17rE8P)"),
    ".xz": Compression("lzma", rb"\xfd7zXZ\x00"),
}

_ZIP = Compression("zipfile", rb"PK\x03\x04")  # read only, and only with one file in it

# UTF-32 comes first: its little-endian mark begins with that of UTF-16.
_MARKED = ("utf-32-le", "utf-32-be", "utf-8", "utf-16-le", "utf-16-be")
_LINE_END = re.compile(rb"\r\n?|\n")
_BYTE_ORDER_MARK = "\ufeff"


def as_path(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise OperandError(f"a file is named by a string or a path, not by {type(path).__name__}")
    if "\0" in str(path):
        raise InputError(f"{str(path)!r} cannot be the name of a file")
    return Path(path)


def is_text(name: str) -> bool:
    """A string with a surrogate cannot be printed or written."""
    return name.isascii() or not re.search("[\ud800-\udfff]", name)


def format_suffix(path: Path) -> str:
    """The suffix that names the format: `.csv` for `data.CSV.gz`."""
    return (Path(path.stem) if path.suffix.lower() in COMPRESSIONS else path).suffix.lower()


class Source:
    """An input file. Making one is collective; its methods are not."""

    def __init__(self, path: PathLike, comm: Communicator, encoding: str | None = None) -> None:
        self.comm, self.given_encoding = comm, encoding
        with comm.together():
            self.path = as_path(path)
            self._piped = self._drain_pipe() if comm.rank == 0 else None
        self._piped = comm.broadcast(self._piped)
        with comm.together():
            with self._raw() as file:
                first, self.size = file.read(16), file.seek(0, os.SEEK_END)
            found = (c for c in COMPRESSIONS.values() if re.match(c.signature, first))
            self.compression, self.suffix = next(found, None), format_suffix(self.path)
            if re.match(_ZIP.signature, first) and (name := self._only_file_of_archive()):
                self.compression, self.suffix = _ZIP, Path(name).suffix.lower()
            with self.content() as file:
                self.first_bytes = file.read(4096)
            self.encoding = _encoding(self.first_bytes, encoding)
        if comm.size > 1:
            self._require_one_file()

    def _only_file_of_archive(self) -> str | None:
        """None for the archives of NumPy and of office programs, which are told apart later."""
        import zipfile

        with self._raw() as raw, self._unpacking(), zipfile.ZipFile(raw) as archive:
            names = _files_in(archive)
        if not names or any(n.endswith((".npy", "[Content_Types].xml")) for n in names):
            return None
        if "mimetype" in names:
            raise self.error("it is a workbook or a document; save the sheet as CSV")
        if len(names) > 1:
            listed = ", ".join(map(repr, names[:4])) + ", ..." * (len(names) > 4)
            raise self.error(f"the archive has {len(names)} files, {listed}; unpack it")
        return names[0]

    def _require_one_file(self) -> None:
        """Ranks may read copies under different names, and only those are compared in full."""
        has_one_name, found = not self.comm.dissent(str(self.path)), zlib.crc32(self.first_bytes)
        with self.comm.together(), self._raw() as file:
            while not has_one_name and (block := file.read(2**24)):
                found = zlib.crc32(block, found)
        require_same(self.comm, **{"the file": (self.size, found)})

    @property
    def is_pipe(self) -> bool:
        return self._piped is not None

    @property
    def is_plain_file(self) -> bool:
        return not self.is_pipe and self.compression is None

    def error(self, cause: str, line: int | None = None) -> FormatError:
        return FormatError(f"{self.path}{'' if line is None else f', line {line}'}: {cause}")

    @contextlib.contextmanager
    def content(self) -> Iterator[IO[bytes]]:
        """The content, uncompressed."""
        with self._raw() as raw, self._uncompressed(raw) as file:
            yield file

    @cached_property
    def head(self) -> str:
        """The first lines: enough to tell the layout. Bytes that are not text become surrogates."""
        found, rows, lines = bytearray(), 0, 0
        room = min(MAX_LINE // 4, memory_limit() // _BYTES_PER_BYTE)
        for chunk in self.chunks(size=CHUNK // 16):
            found += chunk
            rows += len(re.findall(rb"(?m)^[^#\n\d]*+\d", chunk))
            lines += chunk.count(b"\n")
            is_enough = rows >= 200 or (rows >= 8 and len(found) > CHUNK)
            if is_enough or lines > _MOST_HEAD_LINES or len(found) > room:
                break
        return found.decode(errors="surrogateescape")

    def chunks(
        self, share: int = 0, shares: int = 1, size: int = CHUNK, *, regroup: Regroup | None = None
    ) -> Iterator[bytearray]:
        """One share of the text, in chunks of whole lines that each end in a line feed.

        The shares follow one another, and together they have every line once. `regroup` rewrites
        the chunks of the whole file before they are shared out.
        """
        with self._raw() as raw, self._uncompressed(raw) as file:
            if self.compression is None and self.encoding == "utf-8" and not regroup:
                start, stop = (self._line_start(raw, k, shares) for k in (share, share + 1))
                raw.seek(start)
                yield from self._lines(iter(lambda: raw.read(min(size, stop - raw.tell())), b""))
                return
            # Such a stream can only be read from its start. How far into the file a chunk ends
            # is the same for all who read it, so that decides whose it is.
            chunks = self._lines(self._as_utf8(file, size))
            for chunk in regroup(chunks) if regroup else chunks:
                owner = min(raw.tell() * shares // self.size, shares - 1)
                if owner > share:
                    return
                if owner == share:
                    yield chunk

    def _lines(self, blocks: Iterator[bytes]) -> Iterator[bytearray]:
        pending = bytearray()
        for block in blocks:
            # A carriage return at the very end may be half of a line end.
            cut = max(block.rfind(b"\n"), block.rfind(b"\r", 0, -1)) + 1
            if cut:
                pending += memoryview(block)[:cut]
                yield _tidied(pending)
                pending = bytearray()
            pending += memoryview(block)[cut:]
            if len(pending) > MAX_LINE:
                raise self.error(f"a line is longer than the limit of {MAX_LINE >> 20} MiB")
            if len(pending) > CHUNK:
                require_memory(_BYTES_PER_BYTE * len(pending), f"{self.path}: one of its lines")
        if pending := pending.rstrip(b"\x1a"):  # DOS ends a file with this
            yield _tidied(pending + b"\n")

    def _as_utf8(self, file: IO[bytes], size: int) -> Iterator[bytes]:
        blocks = iter(lambda: file.read(size), b"")
        if self.encoding == "utf-8":
            yield from blocks
            return
        try:
            for text in codecs.iterdecode(blocks, self.encoding):
                yield text.encode()
        except UnicodeError as error:
            raise self.error(
                f"it is not {self.encoding} text ({getattr(error, 'reason', error)}): it is cut "
                "short, or needs another --encoding"
            ) from None

    def _line_start(self, file: IO[bytes], share: int, shares: int) -> int:
        if share == 0:
            return 0
        position = file.seek(self.size * share // shares)
        while block := file.read(2**16):
            if end := _LINE_END.search(block):
                file.seek(position + end.end())
                return position + end.end() + (end[0] == b"\r" and file.read(1) == b"\n")
            position += len(block)
        return self.size

    def _drain_pipe(self) -> bytes | None:
        """A pipe can be read only once, and by one rank."""
        with self._naming():
            mode = self.path.stat().st_mode
            if stat.S_ISFIFO(mode):
                return self.path.read_bytes()
        if not stat.S_ISREG(mode):
            kind = "a folder" if stat.S_ISDIR(mode) else "neither a file nor a pipe"
            raise FileError(f"cannot read {self.path}: it is {kind}")
        return None

    @contextlib.contextmanager
    def _raw(self) -> Iterator[IO[bytes]]:
        with (
            self._naming(),
            self.path.open("rb") if self._piped is None else io.BytesIO(self._piped) as file,
        ):
            yield file

    @contextlib.contextmanager
    def _uncompressed(self, raw: IO[bytes]) -> Iterator[IO[bytes]]:
        if self.compression is None:
            yield raw
            return
        with self._unpacking(), self.compression.open(raw, "rb") as file:
            yield file

    @contextlib.contextmanager
    def _unpacking(self) -> Iterator[None]:
        import lzma
        import zipfile

        # For a password or an unknown method, zipfile raises kinds of RuntimeError.
        of_zip = zipfile.BadZipFile, RuntimeError, UnicodeError, OverflowError
        try:
            yield
        except Error:
            raise
        except MemoryError:  # an xz stream declares the size of its dictionary
            raise self.error("there is too little memory to unpack it") from None
        except (OSError, EOFError, zlib.error, lzma.LZMAError, *of_zip) as error:
            raise self.error(f"the compressed data is damaged or cut short ({error})") from None

    @contextlib.contextmanager
    def _naming(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            raise MissingFileError(f"cannot read {self.path}: there is no such file") from None
        except OSError as error:
            raise FileError(f"cannot read {self.path}: {error.strerror or error}") from None


def _files_in(archive: Any) -> list[str]:
    """Without folders, and what macOS adds."""
    return [n for n in archive.namelist() if not re.search(r"(^|/)(\.[^./][^/]*|__MACOSX/.*)?$", n)]


def _encoding(first: bytes, given: str | None) -> str:
    """A byte-order mark is believed before the user, and the user before a guess."""
    try:
        b"0000".decode(given or "utf-8", "ignore")
    except (LookupError, TypeError, ValueError):
        raise InputError(f"{given!r} is not an encoding; try utf-8, cp1252 or utf-16") from None
    for name in _MARKED:
        if first.startswith(_BYTE_ORDER_MARK.encode(name)):
            return name
    given = given and codecs.lookup(given).name
    if given not in (None, "", "utf-16", "utf-32"):
        return "utf-8" if given == "utf-8-sig" else str(given)
    if b"\0" in first:  # the wide encodings pad digits with zeros
        for name in _MARKED:
            text = first.decode(name, "replace")
            if "\0" not in text and 2 * len(text.encode("ascii", "ignore")) > len(text):
                return name
    return given or "utf-8"


def _tidied(lines: bytearray) -> bytearray:
    if b"\r" in lines:
        lines = lines.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    if not lines.isascii():  # files that were joined have a mark in the middle too
        lines = lines.replace(_BYTE_ORDER_MARK.encode(), b"")
    return lines
