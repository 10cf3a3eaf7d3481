"""The TOML file of `--options`: its entries, and the line on which each stands."""

import contextlib
import re
import tomllib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from opdsl.kernels.errors import InputError
from opdsl.mpi.comm import world
from opdsl.problems.formats.common.source import Source

_MOST_BYTES = 2**24
_PLACE = re.compile(r" \(at (?:line (\d+), column \d+|end of document)\)$")


@dataclass(frozen=True)
class Entry:
    """A value under its keys, of which all but the last name tables."""

    keys: tuple[str, ...]
    value: Any
    file: "OptionsFile"

    @property
    def name(self) -> str:
        """With dots after tables, and underscores for hyphens."""
        return ".".join(self.keys).replace("-", "_").removeprefix("set.")

    def error(self, cause: str) -> InputError:
        return self.file.source.error(cause, self.file.line_of(self.keys))


class OptionsFile:
    """Collective to make. Rank 0's text counts, so that all ranks get the same options."""

    def __init__(self, path: str) -> None:
        comm = world()
        self.source = Source(path, comm)
        with comm.together():
            text = self._text() if comm.rank == 0 else ""
        self._lines = comm.broadcast(text).split("\n")
        self.entries: dict[str, Entry] = {}
        for entry in self._entries((), self._parsed()):
            if self.entries.setdefault(entry.name, entry) is not entry:
                raise entry.error(f"{entry.name} is given twice")
            if re.search(r"\\udc[89a-f]", repr((entry.keys, entry.value))):
                raise entry.error("this is not UTF-8 text; save the file as UTF-8")

    def line_of(self, keys: tuple[str, ...]) -> int | None:
        """The parser keeps no places. This is the last line with the key that it is new on."""
        for number in range(len(self._lines), 0, -1):
            if keys[-1] in self._lines[number - 1]:
                with contextlib.suppress(tomllib.TOMLDecodeError):
                    before = tomllib.loads("\n".join(self._lines[: number - 1]))
                    if all(entry.keys != keys for entry in self._entries((), before)):
                        return number
        return None

    def _text(self) -> str:
        text = bytearray()
        for chunk in self.source.chunks():
            text += chunk
            if len(text) > _MOST_BYTES:
                raise self.source.error("it is too long for a file of options")
        return text.decode(errors="surrogateescape")  # a comment may hold any bytes

    def _parsed(self) -> dict[str, Any]:
        try:
            return tomllib.loads("\n".join(self._lines))
        except RecursionError:
            raise self.source.error("its values are nested too deeply") from None
        except ValueError as error:
            place = _PLACE.search(str(error))
            cause = f"this is not TOML ({_PLACE.sub('', str(error))})"
            if not (place and place[1]):
                raise self.source.error(cause) from None
            line = self._lines[int(place[1]) - 1].strip()
            advice = 'write key = value, with text in "quotes", and numbers as 0.5 or 1e-6'
            raise self.source.error(f"{cause}: {line[:60]!r}; {advice}", int(place[1])) from None

    def _entries(self, tables: tuple[str, ...], table: dict[str, Any]) -> Iterator[Entry]:
        for key, value in table.items():
            if isinstance(value, dict) and len(tables) < 2:
                yield from self._entries((*tables, key), value)
            else:
                yield Entry((*tables, key), value, self)
