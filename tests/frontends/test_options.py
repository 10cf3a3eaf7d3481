"""`--options FILE.toml`, `--set`, `--checkpoint` and `--profile`."""

import json
import math
import re
from pathlib import Path

import pytest
from command import TABLE, opdsl
from files import saved

from opdsl import solvers


@pytest.fixture(autouse=True)
def in_a_folder_with_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    saved(tmp_path, "data.csv", TABLE)


@pytest.fixture
def asked(monkeypatch):
    """The problem and the keywords that a command would solve with."""

    def solve(problem, **keywords):
        raise LookupError(problem, keywords)

    def run(text, *flags, command=("lasso", "data.csv")):
        with pytest.raises(LookupError) as caught:
            opdsl(*command, "--options", saved(Path(), "a.toml", text), *flags)
        return caught.value.args

    monkeypatch.setattr(solvers, "solve", solve)
    return run


EVERY_KIND = """
nu-ratio = 0.5  # the command's own
positive = true
target = 3
ignore = ["=cost"]
method = "spg"  # shared
max_iter = 1e3
max-time = inf
checkpoint = "saved"
checkpoint_interval = 5
quiet = true
memory = 3  # the method's own
[line_search]
gamma = 0.01
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_every_kind_of_option_comes_from_the_file(asked, encoding):
    problem, keywords = asked(f"# Größe{EVERY_KIND}".replace("\n", "\r\n").encode(encoding))
    assert (problem.nu, problem.positive, problem.A.shape) == (1.5, True, (2, 1))
    assert keywords == {
        "method": "spg",
        "max_iter": 1000,
        "max_time": math.inf,
        "reproducible": False,
        "checkpoint": "saved",
        "checkpoint_interval": 5,
        "verbose": False,
        "memory": 3,
        "line_search": solvers.Armijo(gamma=0.01),
    }


def test_the_command_line_wins(asked):
    flags = "--nu", 2, "--max-iter", 7, "--set", "memory=4", "--set", "line-search.sigma_up=0.5"
    problem, keywords = asked(EVERY_KIND, *flags)
    assert (problem.nu, keywords["max_iter"], keywords["memory"]) == (2, 7, 4)
    assert keywords["line_search"] == solvers.Armijo(gamma=0.01, sigma_up=0.5)
    _, keywords = asked(EVERY_KIND, "--set", "line_search=approximate-wolfe")
    assert keywords["line_search"] == solvers.ApproximateWolfe()


def test_none_is_a_default_or_a_name(asked):
    flags = "--method", "opal", "--set", "rho=None", "--set", "preconditioner=none"
    _, keywords = asked(
        "rho = 5\nassets = 2\nbranching = [2]", *flags, command=("demo", "portfolio")
    )
    assert "rho" not in keywords and keywords["preconditioner"] == "none"


def test_a_demo_takes_its_own_flags_from_the_file(asked):
    text = "branching = [2, 3]\nassets = 2\nshortfall_limit = 1\ncorrectors = 1"
    problem, keywords = asked(text, "--risk", 3, command=("demo", "portfolio"))
    flags = "--branching", "2,3", "--assets", 2, "--risk", 3, "--checkpoint", "bearing"
    same, _ = asked("", command=("demo", *flags, "portfolio"))
    assert problem.shape == same.shape and keywords["correctors"] == 1


@pytest.mark.parametrize(
    ("text", "refusal"),
    [
        ("# tolerance\n\ntolerance = 1", "line 4: .*no option 'tolerance'.* memory, .* max_iter, "),
        ("max_itr = 1", "line 2: .*did you mean max_iter"),
        ("[solver]\ntol = 1", "line 3: .*did you mean tol, outside any table"),
        ("memory = 3", "line 2: working-set has no option 'memory', which belongs to spg"),
        ("method = 'spg'\nmemory = 0", "line 3: memory must be a whole number"),
        ("method = 'newton'", "line 2: .*unknown; choose from auto, spg"),
        ("max_iter = 2.5", "line 2: max_iter must be a whole number, not 2.5"),
        ("tol = '1e-3'", "line 2: tol must be a number"),
        ("tol = -1", "line 2: tol must be a finite number, 0 or more"),
        ("positive = 'no'", "line 2: positive must be true or false"),
        ("output = 3", "line 2: output must be text"),
        ("partition = 'diagonal'", "line 2: partition: .*'rows'"),
        ("ignore = [\n'a',\n2.5]", "line 2: ignore must be a column's name or number"),
        ("max_iter = 1\nmax-iter = 2", "line 3: max_iter is given twice"),
        ("[line_search]\ngamma = 0.1\ndelta = 0.1", r"line 4: .*armijo \(gamma, "),
        ("line_search = {gamma = 2}", "line 2: .*needs 0 < gamma < 1"),
        ("line_search.gamma = 'a'", "line 2: line_search.gamma must be a number"),
        ("method = spg", "line 2: this is not TOML.*quotes"),
        ("target = 'Größe'", "line 2: this is not UTF-8"),
    ],
)
def test_a_bad_file_is_refused_with_its_line(text, refusal):
    saved(Path(), "a.toml", f"nu = 1\n{text}\n".encode("cp1252"))
    status, report, error = opdsl("lasso", "data.csv", "--options", "a.toml")
    assert (status, report) == (2, "") and re.search(f"opdsl: error: a.toml, {refusal}", error)


def test_a_start_and_a_stopping_rule():
    saved(Path(), "a.toml", "nu = 1\njson = true\nx0 = [1, 0]\nstop.objective_below = 4")
    status, text, _ = opdsl("lasso", "data.csv", "--options", "a.toml")
    assert (status, json.loads(text)["status"], json.loads(text)["objective"]) == (
        1,
        "stopped",
        3.5,
    )


def test_the_same_command_resumes_from_its_checkpoint():
    saved(Path(), "data.csv", "a,b,c,y\n1,2,3,4\n2,3,5,1\n7,1,1,2\n")
    command = "lasso", "data.csv", "--nu", 0.1, "--method", "spg", "--checkpoint", "saved"
    assert opdsl(*command, "--max-iter", 3)[0] == 1
    status, _, log = opdsl(*command)
    assert status == 0 and re.search(r"(?m)^ +(\d+) ", log)[1] == "3"


def test_the_profile_goes_to_standard_error_and_into_the_json():
    status, text, log = opdsl("lasso", "data.csv", "--nu", 1, "--profile", "--json", "--quiet")
    assert status == 0 and json.loads(text)["profile"]["kernels"] and "GB/s" in log
