"""The `opdsl` command. What is slow to import is imported by the commands that need it."""

import atexit
import errno
import gc
import io
import signal
import sys
import threading
from typing import Any

import click

import opdsl as od
from opdsl.frontends.commands.demos import demo
from opdsl.frontends.commands.files import convert, describe_file, program_options, reading_options
from opdsl.frontends.commands.lasso import lasso
from opdsl.frontends.commands.printing import (
    BAD_INPUT,
    INTERRUPTED,
    announce_compiling,
    as_json,
    as_table,
    lost_output,
    outlive_the_log,
    print_text,
)
from opdsl.frontends.commands.solve import solve
from opdsl.mpi import abort

_GRACE_AFTER_CTRL_C = 2  # seconds; a rank that waits in a collective never notices the signal


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(od.__version__, "-v", "--version", message="opdsl %(version)s")
def opdsl() -> None:
    """Solve optimisation problems. Every command also runs under mpiexec.

    The exit status is 0 for an optimal result, 1 for any other, and 2 for bad input.
    """


@opdsl.command()
@click.argument("file", required=False)
@click.option("--json", is_flag=True, help="Print one JSON object.")
@reading_options
@program_options
def info(file: str | None, json: bool, reading: dict[str, Any], program: dict[str, Any]) -> None:
    """Describe FILE or, without one, this installation."""
    from opdsl.frontends.commands.installation import describe_installation

    facts = describe_installation() if file is None else describe_file(file, reading, program)
    print_text(as_json(facts) if json else as_table(facts))


for _command in (convert, demo, lasso, solve):
    opdsl.add_command(_command)


def main() -> None:
    gc.freeze()  # the collector need not go through the modules, now or at the exit
    atexit.register(gc.freeze)
    outlive_the_log()
    if sys.stderr.isatty():
        announce_compiling()
    try:
        status = _run(sys.argv[1:])
    except click.ClickException as error:
        error.show(text := io.StringIO())
        _complain(text.getvalue())
        status = BAD_INPUT
    except od.Error as error:
        _complain(f"opdsl: error: {error}\n")
        status = BAD_INPUT
    except MemoryError as error:
        _complain(f"opdsl: error: out of memory. {error}\n")
        status = BAD_INPUT
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG) and not error.filename
        _complain(f"opdsl: error: {lost_output(error) if is_full else error}\n")  # as in --help
        status = BAD_INPUT
    except (click.Abort, KeyboardInterrupt):
        signal.signal(signal.SIGINT, signal.SIG_IGN)
        abort.GRACE = _GRACE_AFTER_CTRL_C
        _complain("opdsl: interrupted\n")
        status = INTERRUPTED
    sys.exit(status or 0)


def _run(arguments: list[str]) -> int | None:
    if "-AMPL" in arguments or arguments == ["-="]:
        from opdsl.frontends import ampl

        if arguments == ["-="]:
            print_text(ampl.list_options())
            return 0
        return ampl.run(arguments)
    return opdsl.main(arguments, "opdsl", standalone_mode=False)  # type: ignore[no-any-return]


def _complain(message: str) -> None:
    """Once, if all ranks fail. Another rank than 0 speaks only if it is left waiting to exit."""
    try:
        is_first = od.rank() == 0
    except od.Error:
        is_first = True
    if is_first:
        sys.stderr.write(message)
    else:
        timer = threading.Timer(abort.GRACE / 2, sys.stderr.write, [message])
        timer.daemon = True
        timer.start()
