import csv
import functools
import json
import re
import sys
from xml.dom import minidom

import numpy as np
import pytest
from command import TABLE, opdsl
from files import saved
from model_files import BLOCKS, INDEP, MPS, SCENARIOS, changed, contents, smps
from support import DATA, needs_data, run, run_opdsl, run_python

from opdsl import problems, solvers
from opdsl.problems.formats.common import limits

approx = functools.partial(pytest.approx, rel=1e-5)


@pytest.fixture
def table(tmp_path):
    (tmp_path / "data.csv").write_text(TABLE)
    return tmp_path / "data.csv"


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


def test_version_and_info():
    assert re.fullmatch(r"opdsl \d+\.\d+\.\d+\n", opdsl("-v")[1])
    facts = json.loads(run_opdsl("info", "--json", ranks=2).stdout)
    assert facts["ranks"] == 2 and facts["threads"] >= 1
    assert "MPI" in facts["MPI"] and "kernels" in facts["cache"] and facts["SIMD"]


def test_the_demo_is_the_same_problem_on_one_rank_and_two():
    one, two = (json.loads(run_opdsl("demo", "--json", ranks=n).stdout) for n in (1, 2))
    assert one["status"] == two["status"] == "optimal"
    assert one["objective"] == pytest.approx(two["objective"], rel=1e-6)


def test_output_names_the_features_and_a_plot_is_drawn(table):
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


def test_a_path_is_reported_written_and_drawn(table):
    output, plot = table.with_name("x.npy"), table.with_name("path.svg")
    flags = "--path", 3, "--output", output, "--plot", plot, "--json"
    status, text, _ = opdsl("lasso", table, "--nu", 1 / 3, *flags)
    assert status == 0 and [step["nu"] for step in json.loads(text)["path"]] == pytest.approx(
        [3, 1, 1 / 3]
    )
    assert np.load(output)["x"] == pytest.approx(np.array([[0, 0], [2, 0], [8 / 3, 2 / 3]]))
    assert "height" in plot.read_text()


def test_a_path_that_is_interrupted_is_not_called_optimal(table, monkeypatch):
    whole = problems.Lasso.path
    monkeypatch.setattr(problems.Lasso, "path", lambda *a, **k: whole(*a, **k)[:2])
    status, text, _ = opdsl("lasso", table, "--nu", 1, "--path", 3, "--json")
    assert (status, json.loads(text)["message"]) == (1, "interrupted, at value 2 of 3")


def test_a_result_that_is_not_optimal_exits_with_one(table):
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
def test_bad_arguments_exit_with_two(table, flags, cause):
    status, text, error = opdsl("lasso", table, *flags)
    assert (status, text) == (2, "") and cause in error


def test_the_input_is_never_overwritten(table):
    assert opdsl("lasso", table, "--nu", 1, "--output", table)[0] == 2
    assert table.read_text() == TABLE


def test_a_bad_file_is_named_with_its_line_once(tmp_path):
    (tmp_path / "bad.libsvm").write_text("1 1:1\n" * 99 + "1 2:x\n")
    for name, cause in ("bad.libsvm", "line 100"), ("absent.libsvm", "no such file"):
        done = run_opdsl("lasso", tmp_path / name, "--nu", 1, ranks=2, check=False)
        assert done.returncode == 2 and "Traceback" not in done.stderr
        assert done.stderr.count(name) == done.stderr.count(cause) == 1


def test_solve_reports_and_writes_the_solution_by_name(tmp_path):
    model = saved(tmp_path, "a.qps", MPS)
    status, text, log = opdsl("solve", model, "--json", "--output", tmp_path / "x.json")
    report, solution = json.loads(text), json.loads((tmp_path / "x.json").read_text())
    assert (status, report["status"], report["rows"]) == (0, "optimal", 3) and "optimality" in log
    assert report["objective"] == pytest.approx(10 + 73 / 12) and report["infeasibility"] < 1e-7
    assert solution["x"] == pytest.approx({"X": 13 / 6, "Y": 11 / 6, "Z": 13 / 6}, abs=1e-6)
    assert solution["row_dual"] == pytest.approx({"LIMIT": 0.5, "BALANCE": 0, "FLOOR": 0}, abs=1e-6)

    model.write_text(changed(MPS, "X         3\n", "X         1\n"))
    assert opdsl("solve", model, "--quiet", "--output", tmp_path / "x.csv")[::2] == (0, "")
    header, *lines = csv.reader((tmp_path / "x.csv").read_text().splitlines())
    found = {(quantity, name): float(value) for quantity, name, value in lines}
    assert header == ["quantity", "name", "value"] and len(found) == 9
    assert (found["x", "Y"], found["reduced_cost", "X"]) == pytest.approx((1.5, 2.5), abs=1e-6)


@pytest.mark.parametrize("stoch", [INDEP, BLOCKS, SCENARIOS], ids=["indep", "blocks", "scenarios"])
def test_solve_shows_the_first_stage_of_a_tree(tmp_path, stoch):
    core = smps(tmp_path, stoch)
    report = json.loads(opdsl("solve", core, "--json")[1])
    assert (report["objective"], report["first_stage"]) == (approx(3.75), approx({"X": 3}))
    shown = re.search(r"\nfirst stage\n  X  (\S+)\n", opdsl("solve", core)[1])
    assert float(shown[1]) == approx(3)


def test_solve_on_three_ranks_warns_reports_and_writes_once(tmp_path):
    core = smps(tmp_path, changed(INDEP, "ENDATA", ""))
    done = run_opdsl("solve", core, "--json", "--output", tmp_path / "x.json", ranks=3)
    assert json.loads(done.stdout)["objective"] == approx(3.75)
    assert done.stderr.count("warning: ") == 1
    assert json.loads((tmp_path / "x.json").read_text())["x"]["Z@6"] == approx(1)


def test_an_error_of_one_rank_alone_is_not_lost():
    source = """
        import time, opdsl as od
        from opdsl.frontends import cli
        def fail(arguments):
            if od.rank() == 1:
                raise od.Error("only here")
            time.sleep(100)
        od.mpi.abort.GRACE, cli._run = 1, fail
        cli.main()
    """
    done = run_python(source, ranks=2, check=False)
    assert done.returncode != 0 and done.stderr.count("only here") == 1


@pytest.mark.parametrize(
    ("old", "new", "flags", "cause"),
    [
        ("MAX", "MIN", [], r"a\.mps.*convex"),
        ("MI BND", "BV BND", [], r"a\.mps, line 24: .*--relax"),
        ("", "", ["--set", "colour=3"], "no option 'colour'"),
        ("", "", ["--set", "colour"], "NAME=VALUE"),
        ("", "", ["--set", "max-iter=3"], "--max-iter"),
        ("", "", ["--method", "spg"], "choose from auto, "),
    ],
)
def test_solve_refuses_bad_input(tmp_path, old, new, flags, cause):
    status, text, error = opdsl("solve", saved(tmp_path, "a.mps", changed(MPS, old, new)), *flags)
    assert (status, text) == (2, "") and re.search(cause, error)


def test_set_passes_a_methods_own_option(table):
    flags = "lasso", table, "--nu", 1, "--method", "spg", "--set"
    assert opdsl(*flags, "memory=3")[0] == 0
    assert "memory must be a whole number, 1 or more, not 0.5" in opdsl(*flags, "memory=0.5")[2]


def test_info_and_convert_take_programs(tmp_path):
    model, out = saved(tmp_path, "a.mps", changed(MPS, "MI BND", "BV BND")), tmp_path / "b.qps.gz"
    facts = json.loads(opdsl("info", model, "--json")[1])
    assert (facts["nonzeros"], facts["quadratic_nonzeros"], facts["integer_columns"]) == (6, 4, 1)
    assert opdsl("convert", model, out)[0] == 2 and not out.exists()
    assert "continuous (1)" in opdsl("convert", model, out, "--relax")[2]
    assert contents(problems.read(out)) == contents(problems.read(model, relax=True))

    core = smps(tmp_path)
    assert json.loads(opdsl("info", core, "--json")[1])["scenarios"] == 4
    assert opdsl("convert", core, out) == (0, "", "")
    assert contents(problems.read(out)) == contents(problems.read(core))
    for arguments, cause in (
        (["convert", core, tmp_path / "b.csv"], "written as MPS"),
        (["convert", core, tmp_path / "order.sto", "--to", "mps"], "it is the input"),
        (["solve", core, "--output", tmp_path / "order.tim"], "it is the input"),
        (["info", core, "--target", "y"], "takes no --target"),
    ):
        status, _, error = opdsl(*arguments)
        assert status == 2 and cause in error


def test_a_program_may_come_through_a_pipe():
    assert json.loads(run_opdsl("info", "/dev/stdin", "--json", input=MPS).stdout)["rows"] == 3


@needs_data
def test_an_nl_model_is_told_by_its_content(tmp_path):
    model = saved(tmp_path, "model", (DATA / "nl/hs071.nl").read_bytes())
    assert json.loads(opdsl("info", model, "--json")[1])["columns"] == 4
    report = json.loads(opdsl("solve", model, "--json", "--output", tmp_path / "x.npy")[1])
    assert report["objective"] == approx(17.0140173) and np.load(tmp_path / "x.npy")[0] == approx(1)


def test_every_report_names_the_target_and_what_was_left_out(table, tmp_path):
    for flags in [], ["--path", 2]:
        command = "lasso", table, "--nu", 1, "--quiet", "--ignore", "height", *flags
        report = json.loads(opdsl(*command, "--json")[1])
        assert report["target"] == "y" and "('height') is left out" in report["notes"][0]
        assert re.search(r"^target +y\nnote +column 1", opdsl(*command)[1], re.M)
    report = json.loads(opdsl("solve", saved(tmp_path, "a.mps", MPS), "--json")[1])
    assert report["notes"] == ["the row 'SPARE' has no bounds and is left out"]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--output a.png --plot ./a.png", "--output and --plot name the same"),
        ("--options o.txt --output link.txt", "--output and --options name the same"),
        ("--output saved --checkpoint saved/", "--output and --checkpoint name the same"),
        ("--output x.xlsx", "not written as .xlsx"),
        ("--output x.npz.gz", "not written as .npz"),
    ],
)
def test_an_output_that_would_be_lost_or_misnamed_is_refused(table, flags, cause, monkeypatch):
    monkeypatch.chdir(table.parent)
    (table.parent / "link.txt").symlink_to(saved(table.parent, "o.txt", "tol = 1e-3\n"))
    status, text, error = opdsl("lasso", table, "--nu", 1, *flags.split())
    assert (status, text) == (2, "") and cause in error


def test_the_last_point_of_an_infeasible_program_passes_for_no_solution(tmp_path):
    model = saved(tmp_path, "a.lp", "min x\nst\n x + y <= 1\n x + y >= 2\nend\n")
    for name in "x.csv", "x.npy":
        assert opdsl("solve", model, "--output", tmp_path / name)[0] == 1
    _, status, *others = (tmp_path / "x.csv").read_text().splitlines()
    assert status == "status,infeasible,nan" and all(line.startswith("last_") for line in others)
    assert np.isnan(np.load(tmp_path / "x.npy")).all()


def test_json_keeps_variables_of_one_name(tmp_path):
    names = ["x", "x", "x#1"]
    program = problems.QuadraticProgram([1, 2, 3], lower=[4, 5, 6], column_names=names)
    problems.formats.write_solution(tmp_path / "x.json", program, solvers.solve(program))
    assert json.loads((tmp_path / "x.json").read_text())["x"] == {"x": 4, "x#1#1": 5, "x#1": 6}


def test_a_legend_has_every_name(tmp_path):
    table = saved(tmp_path, "a.csv", "_a,b\x1b,\u6e29,y\n1,0,0,3\n0,1,0,2\n0,0,1,1\n")
    flags = "--nu", 0.1, "--path", 3, "--quiet", "--plot", tmp_path / "p.svg"
    status, _, error = opdsl("lasso", table, *flags)
    assert status == 0 and error.count("\n") == error.count("the font lacks") <= 1
    picture = minidom.parse(str(tmp_path / "p.svg")).toxml()
    assert "<!-- _a -->" in picture and r"<!-- b\x1b -->" in picture


def test_a_solve_that_cannot_fit_is_refused_before_it(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "memory_limit", lambda: 5 * 10**6)
    status, _, error = opdsl("lasso", saved(tmp_path, "a.svm", "1 1:1 100000:2\n"), "--nu", 1)
    assert status == 2 and "a solve with its 100,000 columns would need" in error
