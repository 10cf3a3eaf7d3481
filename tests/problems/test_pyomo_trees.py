"""One Pyomo model for each scenario."""

import importlib.util
import math
import re

import pyomo.environ as pyo
import pytest
from pyomo.gdp import Disjunction
from pyomo_scenarios import CHANCES, PATHS, newsvendor, plain_node, three_stages
from support import run_function

import opdsl as od
from opdsl import problems, solvers
from opdsl.mpi.comm import world


def solved(change=None, **options):
    program = problems.from_pyomo(["low", "high"], newsvendor, {"change": change}, **options)
    return program, solvers.solve(program)


def test_the_root_is_held_once_and_results_go_by_name():
    program, result = solved()
    assert program.node_names == ["ROOT", "low", "high"]
    assert program.column_names == ["x@ROOT", "y@low", "y@high"]
    assert program.row_names == ["budget@ROOT", "demand@low", "demand@high"]
    assert (result.status, result.objective) == ("optimal", pytest.approx(3))
    assert program.at(result, "ROOT").x == program.at(result, 0).x == {"x": pytest.approx(3)}
    assert program.at(result, "high").row_duals == {"demand": pytest.approx(1)}
    with pytest.raises(od.Error, match="no node or scenario 'middle'; node_names has 'ROOT'"):
        program.at(result, "middle")


def annotate(**attributes):
    return lambda model: vars(model._mpisppy_node_list[0]).update(attributes)


def add(name, make):
    return lambda model: model.add_component(name, make(model))


def chance(value):
    return lambda model: setattr(model, "_mpisppy_probability", value)


def row(make):
    return add("extra", lambda model: pyo.Constraint(expr=make(model)))


def whole(model):
    model.y.domain = pyo.Binary


@pytest.mark.parametrize(
    ("change", "objective"),
    [
        (lambda m: m.x.setub(2), 3.5),
        (lambda m: m.x.fix(0.5), 5),
        (lambda m: m.y.fix(1), 3.5),
        (lambda m: (whole(m), m.y.fix(1)), 3.5),
        (row(lambda m: m.x <= 2), 3.5),
        (row(lambda m: m.x >= 4), 4),
        (lambda m: m.cost.set_value(m.x + m.y + 4), 4),
        (lambda m: m.cost.set_value(m.x + (3 - m.x) ** 2), 2.5),
        (add("spare", lambda m: pyo.Var(domain=pyo.Integers)), 3),
        (add("dual", lambda m: pyo.Suffix(direction=pyo.Suffix.IMPORT)), 3),
        (chance("uniform"), 3),
        (chance(0.5), 3),
        (lambda m: annotate(nonant_list=None, nonant_ef_suppl_list=m.x)(m), 3),
    ],
)
def test_what_one_scenario_says_holds_for_the_tree(change, objective):
    assert solved(change)[1].objective == pytest.approx(objective)


def test_fixed_variables_that_break_a_row_make_it_infeasible():
    assert solved(lambda m: (m.x.fix(1), m.y.fix(1)))[1].status == "infeasible"


def test_integers_are_relaxed_on_request():
    def change(model):
        whole(model)
        model.cost.set_value(model.x - 3 * model.y)

    assert solved(change, relax=True)[1].objective == pytest.approx(0.5)


def test_a_variable_that_a_later_node_lists_again_stays_with_the_first():
    def creator(name):
        model = newsvendor(name)
        model._mpisppy_node_list.append(plain_node(f"ROOT_{name}", [model.x, model.y], model, 2))
        return model

    program = problems.from_pyomo(["low", "high"], creator)
    assert program.column_names == ["x@ROOT", "y@ROOT_low", "y@ROOT_high"]
    assert solvers.solve(program).objective == pytest.approx(3)


def extensive_objective(options):
    """Of the scenarios side by side in one model, with rows that tie their shared variables."""
    whole, first = pyo.ConcreteModel(), {}
    whole.ties, terms = pyo.ConstraintList(), []
    for name in PATHS:
        whole.add_component(name, model := three_stages(name, **options))
        model.cost.deactivate()
        terms.append(CHANCES[name] * model.cost.expr)
        for node, shared in ("ROOT", model.x), (PATHS[name], model.y):
            for index, variable in shared.items():
                if (other := first.setdefault((node, index), variable)) is not variable:
                    whole.ties.add(variable == other)
    whole.cost = pyo.Objective(expr=sum(terms), sense=model.cost.sense)
    return undivided_objective(whole)


def undivided_objective(model):
    model._mpisppy_node_list, model._mpisppy_probability = [plain_node("ROOT", [], model, 1)], 1
    return solvers.solve(problems.from_pyomo(["all"], lambda _: model)).objective


def check_three_stages(options):
    called = []
    program = problems.from_pyomo(
        PATHS, lambda name, **own: called.append(name) or three_stages(name, **own), options
    )
    assert len(called) <= math.ceil(len(PATHS) / od.num_ranks())
    assert sorted(name for each in world().collect(called) for name in each) == sorted(PATHS)
    result = solvers.solve(program)
    assert result.status == "optimal"
    assert result.objective == pytest.approx(extensive_objective(options))
    assert list(program.at(result, "ROOT").row_duals) == ["first"]
    assert list(program.at(result, "ROOT_a").row_duals) == ["foreseen", "second"]

    expected = 0
    for name, middle in PATHS.items():  # Pyomo's own evaluation of the answer
        model = three_stages(name, **options)
        for node in "ROOT", f"ROOT_{middle}", name:
            for variable, value in program.at(result, node).x.items():
                model.find_component(variable).set_value(value)
        assert min(c.slack() for c in model.component_data_objects(pyo.Constraint, True)) > -1e-7
        expected += CHANCES[name] * pyo.value(model.cost)
    assert result.objective == pytest.approx(expected)


@pytest.mark.parametrize("quadratic", [False, True])
@pytest.mark.parametrize("maximize", [False, True])
def test_three_stages_equal_their_extensive_form(quadratic, maximize):
    check_three_stages({"seed": quadratic + maximize, "quadratic": quadratic, "maximize": maximize})


def check_against_mpisppy():
    from mpisppy.scenario_tree import ScenarioNode
    from mpisppy.utils.sputils import create_EF

    def node(name, variables, model, stage):
        return ScenarioNode(name, 1.0, stage, 0, variables, model)

    options = {"quadratic": True, "node": node}
    result = solvers.solve(problems.from_pyomo(PATHS, three_stages, options))
    expected = undivided_objective(create_EF(list(PATHS), three_stages, options))
    assert result.objective == pytest.approx(expected)


@pytest.mark.long
def test_the_extensive_form_of_mpisppy_has_the_same_objective():
    if importlib.util.find_spec("mpisppy") is None:
        pytest.skip("mpi-sppy is not installed")
    run_function(check_against_mpisppy)  # importing it starts MPI


def nodes(*names):
    def change(model):
        model._mpisppy_node_list += [plain_node(name, [], model, 2) for name in names]

    return change


STRANGER = newsvendor("low")
FAULTS = [
    (whole, "'high': y is an integer variable, and only continuous programs are solved; relax="),
    (row(lambda m: m.x * m.y <= 1), "'high': extra is not linear"),
    (row(lambda m: m.x + STRANGER.y <= 1), "extra uses y, which is no Var of this model"),
    (row(lambda m: math.inf * m.x <= 1), "'high': extra has the coefficient"),
    (row(lambda m: pyo.inequality(m.y, m.x, 4)), "'high': extra cannot be evaluated"),
    (lambda m: m.cost.set_value(pyo.exp(m.x)), "'high': cost is not linear"),
    (lambda m: m.cost.set_value(m.x * m.y), "not positive semidefinite"),
    (lambda m: m.cost.deactivate(), "'high': the model has 0 active objectives"),
    (add("other", lambda m: pyo.Objective(expr=m.x)), "has 2 active objectives"),
    (add("either", lambda m: Disjunction(expr=[[m.x <= 1], [m.y <= 1]])), "is a Disjunct"),
    (lambda m: m.cost.set_sense(pyo.maximize), "one minimises and the other maximises"),
    (lambda m: m.y.fix(None), "'high': y is fixed, but has no value"),
    (lambda m: m.y.setub(-1), "no value of y lies between its bounds 0.0 and -1.0"),
    (
        lambda m: setattr(m.x, "bounds", (-2, -1)),
        "node 'ROOT': one scenario needs x to be at least",
    ),
    (chance(0.2), "the probabilities of the scenarios sum to 0.7, not 1"),
    (chance(-0.5), "_mpisppy_probability must be from 0 to 1"),
    (chance("even"), "_mpisppy_probability must be from 0 to 1"),
    (lambda m: delattr(m, "_mpisppy_node_list"), "'high': the model has no _mpisppy_node_list"),
    (lambda m: m._mpisppy_node_list.append("two"), "needs a name and a nonant_list"),
    (annotate(name="TOP"), "have two roots, 'ROOT' and 'TOP'"),
    (annotate(nonant_list=[]), "node 'ROOT' has 1 and 0 variables in the scenarios 'low' and"),
    (annotate(nonant_list=["x"]), "node 'ROOT' lists x, which is not a Pyomo variable"),
    (annotate(nonant_list=[STRANGER.x]), "a node lists x, which is of another model"),
    (lambda m: annotate(nonant_list=[m.x, m.x])(m), "different repeats or surrogates"),
    (nodes("low"), "'low' is the name of a node and also of a scenario"),
    (nodes("a", "ROOT"), "node 'ROOT' has different parents"),
]


@pytest.mark.parametrize(("change", "cause"), FAULTS, ids=[cause for _, cause in FAULTS])
def test_a_fault_of_one_scenario_is_named(change, cause):
    with pytest.raises(od.Error, match=re.escape(cause)):
        solved(change)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (([], newsvendor), "one or more strings"),
        (("low", newsvendor), "one or more strings"),
        ((["low", "low"], newsvendor), "has 'low' twice"),
        ((["low"], "newsvendor"), "scenario_creator must be a function"),
        ((["low"], newsvendor, [1]), "must be a dictionary"),
        ((["low"], lambda _: None), "gave a NoneType, not a concrete Pyomo model"),
        ((["low"], lambda _: pyo.AbstractModel()), "not a concrete Pyomo model"),
    ],
)
def test_bad_arguments_are_refused(arguments, cause):
    with pytest.raises(od.Error, match=cause):
        problems.from_pyomo(*arguments)


def check_on_every_rank():
    for change, cause in FAULTS:
        test_a_fault_of_one_scenario_is_named(change, cause)
    check_three_stages({"quadratic": True, "maximize": True})


@pytest.mark.parametrize("ranks", [2, 7])
@pytest.mark.long
def test_each_rank_builds_its_share_and_hears_of_faults(ranks):
    run_function(check_on_every_rank, ranks=ranks)
