"""opdsl as a solver for AMPL and Pyomo."""

import math
import os
from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo
import pytest
from command import opdsl
from nl_cases import check_derivatives, nl_bytes
from pyomo.opt import TerminationCondition
from support import BIN, run_opdsl

import opdsl as od
from opdsl.frontends import ampl
from opdsl.problems.formats.nl.reader import read_nl

# min exp(x) with x >= 1: the row's dual is e.
SMALL = nl_bytes(1, "o44 v0", [("v0", ("2", 1.0))])
ROSENBROCK = nl_bytes(2, "o0 o2 n100 o77 o1 v1 o77 v0 o77 o1 n1 v0", [("o2 v0 v1", ("1", 0.5))])


def read_sol(path):
    message, blank, title, *rest = path.read_text().splitlines()
    assert (blank, title, rest[:4]) == ("", "Options", ["3", "1", "1", "0"])
    rows, duals, variables, primals = map(int, rest[4:8])
    assert duals in (0, rows) and primals in (0, variables)
    numbers = list(map(float, rest[8 : 8 + duals + primals]))
    word, objective, code = rest[8 + duals + primals].split()
    assert word == "objno"
    return SimpleNamespace(
        message=message,
        y=numbers[:duals],
        x=numbers[duals:],
        objective=int(objective),
        code=int(code),
        suffixes=rest[9 + duals + primals :],
    )


@pytest.fixture
def answer(tmp_path, monkeypatch):
    monkeypatch.delenv("opdsl_options", raising=False)

    def run(content, *options):
        (tmp_path / "model.nl").write_bytes(content)
        assert ampl.run([str(tmp_path / "model"), "-AMPL", *options]) == 0
        return read_sol(tmp_path / "model.sol")

    return run


@pytest.mark.parametrize("given", ["a.b", "a.b.nl"])
def test_the_stub_may_have_dots_and_may_lack_its_suffix(tmp_path, given):
    (tmp_path / "a.b.nl").write_bytes(SMALL)
    assert ampl.run([str(tmp_path / given), "-AMPL"]) == 0
    found = read_sol(tmp_path / "a.b.sol")
    assert found.code == 0 and found.x + found.y == pytest.approx([1, math.e], abs=1e-5)


def test_a_shared_subexpression(answer):
    found = answer(nl_bytes(1, "o0 o5 v1 n2 v1", defined=[([(0, 1)], "n1")], order=">"))
    assert found.x == pytest.approx([-1.5]) and "objective -0.25" in found.message


def test_options_come_from_the_environment_and_the_command_line_wins(answer, monkeypatch):
    for spelling in "max_iter=1", "max_iter 1", "max_iter = 1", 'wantsol=1 max_iter= "1"':
        monkeypatch.setenv("opdsl_options", spelling)
        assert answer(ROSENBROCK).code == 400
    assert answer(ROSENBROCK, "max_iter=500", "reproducible=1", "verbose=0").code == 0
    assert answer(ROSENBROCK, "max_iter=500", "max_time=0").code == 401


@pytest.mark.long
def test_a_file_of_options_a_checkpoint_and_a_plot(answer, tmp_path, capsys):
    (tmp_path / "a.toml").write_text(f"max_iter = 2\ncheckpoint = '{tmp_path / 'saved'}'")
    options = f"options={tmp_path / 'a.toml'}"
    assert answer(ROSENBROCK, options).code == 400 and any((tmp_path / "saved").iterdir())
    found = answer(ROSENBROCK, options, "max_iter=500", "profile=1", f"plot={tmp_path / 'a.svg'}")
    assert found.code == 0 and "optimality" in (tmp_path / "a.svg").read_text()
    assert "GB/s" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("content", "options", "cause"),
    [
        (SMALL, ["tolerance=1"], "no option 'tolerance'"),
        (SMALL, ["tol=small"], "tol must be"),
        (SMALL, ["tol"], "'tol' is not of the form key=value"),
        (SMALL, ["relax", "tol=1"], "'relax' is not of the form key=value"),
        (SMALL, ["relax=maybe"], "relax must be 0 or 1"),
        (SMALL, ["method=simplex"], "'simplex' is unknown"),
        (SMALL, ["callback=1"], "only in Python"),
        (SMALL, ["objno=2"], "objno must be from 0 to 1"),
        (SMALL[:-3], [], "cut short"),
        (b"", [], "empty"),
        (nl_bytes(1, "v0", header={7: "0 1 0 0 0"}), [], "integer variables"),
        (nl_bytes(1, "v0", extra=[("F", 0, 1, 1, "größe")]), [], "imported function"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_refusal_is_a_sol_file_that_says_why(answer, content, options, cause):
    found = answer(content, *options)
    assert 500 <= found.code < 600 and cause in found.message and found.x == []


def test_so_is_a_fault_of_our_own(answer, monkeypatch):
    monkeypatch.setattr(od.solvers, "solve", lambda *_, **__: 1 / 0)
    found = answer(SMALL)
    assert found.code == 520 and "ZeroDivisionError" in found.message


def test_with_nowhere_to_write_it_raises(tmp_path):
    with pytest.raises(od.Error, match="cannot write"):
        ampl.run([str(tmp_path / "absent" / "model"), "-AMPL"])


def test_relax_and_objno(answer):
    second = [("O", 1, 1), ("o", 43), ("v", 0), ("b",), ("0", 0.25, 2.5)]
    content = nl_bytes(1, "o44 v0", extra=second, header={2: "1 0 2 0 0", 7: "0 1 0 0 0"})
    first, second = answer(content, "relax=1"), answer(content, "relax=1", "objno=2")
    assert (first.objective, second.objective) == (0, 1)
    assert first.x + second.x == pytest.approx([0.25, 2.5], abs=1e-6)


@pytest.mark.parametrize(
    ("content", "code"),
    [
        (nl_bytes(1, "v0", extra=[("b",), ("0", 2.0, 1.0)]), 200),
        (nl_bytes(0, "n3"), 0),
        (nl_bytes(0, "n3", [("n2", ("1", 1.0))]), 200),
        (nl_bytes(1, None, [("o44 v0", ("4", 2.0))]), 0),
        (nl_bytes(1, "o43 o1 n-1 o77 v0"), 501),
    ],
    ids=["crossed bounds", "no variables", "a false row", "no objective", "nowhere defined"],
)
def test_degenerate_models(answer, content, code):
    assert answer(content).code == code


def test_under_mpi_one_rank_answers(tmp_path):
    (tmp_path / "model.nl").write_bytes(SMALL)
    done = run_opdsl("model", "-AMPL", ranks=2, cwd=tmp_path)
    assert done.stdout.count("optimal;") == 1
    assert read_sol(tmp_path / "model.sol").y == pytest.approx([math.e], abs=1e-5)


@pytest.fixture
def solver(monkeypatch):
    monkeypatch.setenv("PATH", f"{BIN}{os.pathsep}{os.environ['PATH']}")
    return pyo.SolverFactory("asl:opdsl")


def ending(solver, model, **options):
    return solver.solve(model, options=options, load_solutions=False).solver


@pytest.mark.parametrize("sign", [1, -1], ids=["minimize", "maximize"])
def test_pyomo_gets_the_point_and_duals_that_are_changes_of_the_optimum(solver, sign):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(4), initialize=1)
    x = model.x
    x[2].setlb(2)
    x[3].setub(1)
    model.above = pyo.Constraint(expr=x[0] ** 3 >= 8)
    model.below = pyo.Constraint(expr=x[1] <= 1)
    cost = x[0] - x[1] + x[2] ** 2 - pyo.exp(x[3])
    model.cost = pyo.Objective(expr=sign * cost, sense=sign)
    model.dual, model.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    results = solver.solve(model, options={"tol": 1e-8})
    assert results.solver.termination_condition == TerminationCondition.optimal
    assert "1e-08" in results.solver.message
    assert [v.value for v in x.values()] == pytest.approx([2, 1, 2, 1])
    duals = [model.dual[model.above], model.dual[model.below], *(model.rc[v] for v in x.values())]
    assert sign * np.array(duals) == pytest.approx([1 / 12, -1, 0, 0, 4, -math.e], abs=1e-6)


def test_pyomo_gets_each_termination_condition(solver):
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(initialize=3), pyo.Var(initialize=1)
    model.cost = pyo.Objective(expr=model.x + model.y)
    model.disc = pyo.Constraint(expr=model.x**2 + model.y**2 <= 1)
    limited = ending(solver, model, max_iter=1)
    assert limited.termination_condition == TerminationCondition.maxIterations
    model.far = pyo.Constraint(expr=model.x >= 2)
    assert ending(solver, model).termination_condition == TerminationCondition.infeasible
    model.disc.set_value(model.y**2 <= 1)
    model.cost.sense = pyo.maximize
    assert ending(solver, model).termination_condition == TerminationCondition.unbounded
    model.x.domain = pyo.Integers
    refused = ending(solver, model)
    assert refused.termination_condition == TerminationCondition.internalSolverError
    assert "integer variables" in refused.message


def test_a_file_from_pyomo_has_its_values_and_names(tmp_path):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(3), initialize=lambda _, j: 0.2 + j / 4)
    x = model.x
    model.shared = pyo.Expression(expr=pyo.sin(x[0]) * x[1] + 3 * x[2] + 1)
    bodies = [
        model.shared**2 + pyo.atanh(x[0]) - pyo.acosh(2 + x[1]) + 4 * x[2],
        pyo.Expr_if(pyo.inequality(0, x[0], 1), pyo.log10(model.shared), pyo.sqrt(x[1])),
        abs(x[0] - 1) * pyo.floor(5 * x[2]) / x[1] ** x[0],
    ]
    model.row = pyo.Constraint(range(3), rule=lambda _, i: bodies[i] <= 50)
    model.cost = pyo.Objective(expr=pyo.exp(-model.shared) + 7)
    model.write(str(tmp_path / "model.nl"), io_options={"symbolic_solver_labels": True})

    program = read_nl(tmp_path / "model.nl")
    x0 = [model.find_component(name).value for name in program.column_names]
    f, h = program.model.values(x0)
    slacks = [model.find_component(name).uslack() for name in program.row_names]
    assert program.model.x0.tolist() == x0 and f == pytest.approx(pyo.value(model.cost))
    assert program.model.row_upper - h == pytest.approx(slacks)
    check_derivatives(program.model, x0, np.random.default_rng(0))


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_duals_of_bounds_as_jump_reads_them(answer, tmp_path, sense):
    model, sign = pyo.ConcreteModel(), 1 if sense == pyo.minimize else -1
    x = model.x = pyo.Var([0, 1], bounds=(1, 2))
    model.f = pyo.Objective(expr=sign * (3 * x[0] - 5 * x[1]), sense=sense)
    model.write(str(tmp_path / "a.nl"))
    lines = answer((tmp_path / "a.nl").read_bytes()).suffixes
    for name, duals in ("lower_bound_duals", [3, 0]), ("upper_bound_duals", [0, -5]):
        at = lines.index(name)
        assert lines[at - 1] == "suffix 4 2 18 0 0"
        found = [float(line.split()[1]) for line in lines[at + 1 : at + 3]]
        assert found == pytest.approx([sign * dual for dual in duals])

    model.f.deactivate()
    model.row = pyo.Constraint(expr=x[0] + x[1] >= 3)
    model.write(str(tmp_path / "a.nl"))
    assert answer((tmp_path / "a.nl").read_bytes()).objective == 0


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("plot=o'brien.png a=it's", ["plot=o'brien.png", "a=it's"]),
        ('plot="o\'brien 2.png"  tol = 1', ["plot=o'brien 2.png", "tol", "=", "1"]),
        ("plot 'it''s here' a=C:\\b\\ c", ["plot", "it's here", "a=C:\\b c"]),
    ],
)
def test_an_option_with_an_apostrophe_arrives_whole(text, words):
    assert ampl._words(text) == words


def test_the_options_are_listed():
    status, text, _ = opdsl("-=")
    names = [line.split()[0] for line in text.splitlines()]
    assert status == 0 and {"tol", "objno", "preconditioner"} <= set(names)
