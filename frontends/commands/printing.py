"""What the commands print, and their exit statuses."""

import errno
import io
import json
import math
import os
import signal
import sys
from typing import Any

from opdsl.kernels.compiler import linker
from opdsl.kernels.errors import FileError
from opdsl.mpi.comm import world

OPTIMAL, NOT_OPTIMAL, BAD_INPUT, INTERRUPTED = 0, 1, 2, 130


class _Log(io.FileIO):
    """A full disk under the log is no reason to lose a solve."""

    def write(self, data: Any) -> int:
        try:
            return super().write(data) or len(data)
        except OSError as error:
            if error.errno == errno.EPIPE and sys.stdout and os.path.sameopenfile(1, 2):
                from opdsl.solvers.interfaces.signals import notes

                notes(signal.SIGPIPE, None)  # nobody will read the result either
            return len(data)


def outlive_the_log() -> None:
    """From now on, what cannot be written to standard error is dropped."""
    if sys.stderr is None:
        sys.stderr = open(os.devnull, "w")  # noqa: SIM115
        return
    encoding = sys.stderr.encoding
    if sys.stderr is sys.__stderr__:
        log = io.BufferedWriter(_Log(2, "w", closefd=False))
        sys.stderr = io.TextIOWrapper(log, encoding, "backslashreplace", None, True)


def announce_compiling() -> None:
    """Once, when it begins."""

    def announce() -> None:
        linker.on_compile.clear()
        if world().rank == 0:  # through `sys.stderr`, which a progress bar diverts
            print("compiling kernels; they are kept for later runs", file=sys.stderr)

    linker.on_compile[:] = [announce]


def print_text(text: str) -> None:
    """On rank 0's standard output. Collective, so that all ranks learn of a failure."""
    with world().together():
        if world().rank == 0:
            try:
                if sys.stdout is None:
                    raise OSError(errno.EBADF, "it is closed")
                encoding = sys.stdout.encoding or "utf-8"  # a name may have any letters
                print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
            except OSError as error:
                raise lost_output(error) from None


def lost_output(error: OSError) -> FileError:
    """What is still buffered is dropped, or Python would complain of it again as it exits."""
    if sys.stdout is not None:
        with open(os.devnull, "wb") as nowhere:
            os.dup2(nowhere.fileno(), sys.stdout.fileno())
    return FileError(f"cannot write to standard output: {error.strerror}")


def as_json(fields: dict[str, Any]) -> str:
    return json.dumps(_without_nan(fields))


def as_table(fields: dict[str, Any]) -> str:
    """One fact a line, and a list of records as a table."""
    width, lines = max(map(len, fields)), []
    for name, value in fields.items():
        if isinstance(value, list) and value and isinstance(value[0], dict):
            rows = [list(value[0]), *(list(map(_text, row.values())) for row in value)]
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            lines += ["", *("  ".join(map(str.rjust, row, widths)) for row in rows)]
        elif name in ("notes", "warnings"):
            lines += [f"{name[:-1]:<{width}}  {sentence}" for sentence in value]
        elif value != []:
            lines.append(f"{name.replace('_', ' '):<{width}}  {_text(value)}")
    return "\n".join(lines)


def _text(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ", ".join(map(_text, value))
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _without_nan(value: Any) -> Any:
    """JSON has no NaN and no infinity."""
    if isinstance(value, dict):
        return {name: _without_nan(item) for name, item in value.items()}
    if isinstance(value, list):
        return list(map(_without_nan, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value
