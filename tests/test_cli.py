import json
import re
import sys

import numpy as np
import pytest
from click.testing import CliRunner
from support import DATA, needs_data, run, run_opdsl

from opdsl.frontends import cli

TABLE = "height,=cost,y\n1,0,3\n0,1,1\n"


@pytest.fixture
def table(tmp_path):
    (tmp_path / "data.csv").write_text(TABLE)
    return tmp_path / "data.csv"


@pytest.fixture
def opdsl(monkeypatch):
    """The command, in this process."""

    def invoke(*arguments):
        monkeypatch.setattr(sys, "argv", ["opdsl", *map(str, arguments)])
        with CliRunner().isolation() as (out, err, _), pytest.raises(SystemExit) as exit:
            try:
                cli.main()
            finally:
                sys.stderr.flush(), sys.stdout.flush()
                texts = out.getvalue().decode(), err.getvalue().decode()
        return exit.value.code, *texts

    return invoke


@needs_data
@pytest.mark.parametrize("ranks", [1, 2])
def test_the_main_job(ranks):
    arguments = "lasso", DATA / "libsvm/mushrooms.libsvm.gz", "--nu-ratio", 0.1, "--method", "spg"
    done = run_opdsl(*arguments, "--json", ranks=ranks)
    report = json.loads(done.stdout)
    assert (report["status"], report["method"], report["ranks"]) == ("optimal", "spg", ranks)
    assert report["objective"] == pytest.approx(2551.63136169003, rel=1e-7)
    assert report["iterations"] > 0 and report["seconds"] > 0
    assert done.stderr.count("optimality") == 1


def test_a_second_process_compiles_nothing_and_imports_nothing_heavy(tmp_path):
    (tmp_path / "data.libsvm").write_text("3 1:1\n1 2:1 3:0.5\n")
    source = (
        "import atexit, sys, opdsl; from opdsl.frontends.cli import main\n"
        "atexit.register(lambda: print(opdsl.counters().compilations, *sys.modules)); main()"
    )
    command = [sys.executable, "-c", source, "lasso", tmp_path / "data.libsvm", "--nu", 0.1]
    for method in ("spg", "auto"):
        run([*command, "--method", method])
        compilations, *modules = run([*command, "--method", method]).stdout.splitlines()[-1].split()
        assert compilations == "0"
        assert not {"numba", "scipy", "mpi4py", "rich"} & set(modules)


@pytest.mark.parametrize("arguments", [["-v"], ["--help"], ["lasso", "data", "--nu", "-1"]])
def test_version_help_and_bad_arguments_load_no_compiler(arguments):
    source = "import atexit, sys; atexit.register(lambda: print(*sys.modules))\n"
    source += "from opdsl.frontends.cli import main; main()"
    output = run([sys.executable, "-c", source, *arguments], check=False).stdout
    assert "click" in output.split()
    assert not {"numba", "llvmlite", "scipy", "mpi4py"} & set(output.split())


def test_version_and_info(opdsl):
    assert re.fullmatch(r"opdsl \d+\.\d+\.\d+\n", opdsl("-v")[1])
    facts = json.loads(run_opdsl("info", "--json", ranks=2).stdout)
    assert facts["ranks"] == 2 and facts["threads"] >= 1
    assert "MPI" in facts["MPI"] and "kernels" in facts["cache"] and facts["SIMD"]


def test_the_demo_is_the_same_problem_on_one_rank_and_two():
    one, two = (json.loads(run_opdsl("demo", "--json", ranks=n).stdout) for n in (1, 2))
    assert one["status"] == two["status"] == "optimal"
    assert one["objective"] == pytest.approx(two["objective"], rel=1e-6)


def test_output_names_the_features_and_a_plot_is_drawn(opdsl, table):
    output, plot = table.with_name("x.json"), table.with_name("run.png")
    status, text, log = opdsl(
        "lasso", table, "--nu=1", "--output", output, "--plot", plot, "--quiet"
    )
    assert (status, log) == (0, "") and re.search(r"objective +3\n", text)
    assert json.loads(output.read_text()) == {
        "features": ["height", "=cost"],
        "coefficients": [2, 0],
    }
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_a_path_is_reported_written_and_drawn(opdsl, table):
    output, plot = table.with_name("x.npy"), table.with_name("path.svg")
    flags = "--path", 3, "--output", output, "--plot", plot, "--json"
    status, text, _ = opdsl("lasso", table, "--nu", 1 / 3, *flags)
    assert status == 0 and [step["nu"] for step in json.loads(text)["path"]] == pytest.approx(
        [3, 1, 1 / 3]
    )
    assert np.load(output)["x"] == pytest.approx(np.array([[0, 0], [2, 0], [8 / 3, 2 / 3]]))
    assert "height" in plot.read_text()


def test_a_result_that_is_not_optimal_exits_with_one(opdsl, table):
    status, text, _ = opdsl("lasso", table, "--nu", 1, "--max-iter", 0, "--json")
    assert (status, json.loads(text)["status"]) == (1, "iteration_limit")


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ([], "one of --nu and --nu-ratio"),
        (["--nu", "-1"], "--nu"),
        (["--nu", "nan"], "nu must be"),
        (["--nu", "1", "--method", "newton"], "choose from auto, "),
        (["--nu", "1", "--tol", "-1"], "tol must be"),
        (["--nu", "1", "--output", "no/such/x.csv"], "does not exist"),
        (["--nu", "1", "--plot", "x.doc"], ".png"),
    ],
)
def test_bad_arguments_exit_with_two(opdsl, table, flags, cause):
    status, text, error = opdsl("lasso", table, *flags)
    assert (status, text) == (2, "") and cause in error


def test_the_input_is_never_overwritten(opdsl, table):
    assert opdsl("lasso", table, "--nu", 1, "--output", table)[0] == 2
    assert table.read_text() == TABLE


def test_a_bad_file_is_named_with_its_line_once(tmp_path):
    (tmp_path / "bad.libsvm").write_text("1 1:1\n" * 99 + "1 2:x\n")
    for name, cause in ("bad.libsvm", "line 100"), ("absent.libsvm", "no such file"):
        done = run_opdsl("lasso", tmp_path / name, "--nu", 1, ranks=2, check=False)
        assert done.returncode == 2 and "Traceback" not in done.stderr
        assert done.stderr.count(name) == done.stderr.count(cause) == 1
