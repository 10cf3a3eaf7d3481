"""The `opdsl` command, run in this process."""

import sys
from unittest import mock

import pytest
from click.testing import CliRunner

from opdsl.frontends import cli

TABLE = "height,=cost,y\n1,0,3\n0,1,1\n"


def opdsl(*arguments):
    """The exit status, the standard output and the standard error."""
    runner = CliRunner()
    runner.mix_stderr = False  # as it is anyway from click 8.2 on
    with (
        mock.patch.object(sys, "argv", ["opdsl", *map(str, arguments)]),
        runner.isolation() as (out, err, *_),
        pytest.raises(SystemExit) as exit,
    ):
        try:
            cli.main()
        finally:
            sys.stderr.flush(), sys.stdout.flush()
            texts = out.getvalue().decode(), err.getvalue().decode()
    return exit.value.code, *texts
