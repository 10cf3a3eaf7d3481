"""Pyomo models, one for each scenario, annotated as for mpi-sppy."""

from types import SimpleNamespace

import numpy as np
import pyomo.environ as pyo

PATHS = {"aa": "a", "ab": "a", "ba": "b", "ac": "a", "ca": "c", "cb": "c"}
CHANCES = dict(zip(PATHS, [0.1, 0.25, 0.3, 0.05, 0.2, 0.1], strict=True))


def plain_node(name, variables, model, stage):
    return SimpleNamespace(name=name, nonant_list=variables)


def newsvendor(name, change=None):
    """min x + 3 E[y], x + y >= 1 or 3, x <= 10. The answer is x = 3, at the cost 3."""
    model = pyo.ConcreteModel()
    model.x, model.y = pyo.Var(bounds=(0, None)), pyo.Var(bounds=(0, None))
    model.budget = pyo.Constraint(expr=model.x <= 10)
    model.demand = pyo.Constraint(expr=model.x + model.y >= {"low": 1, "high": 3}[name])
    model.cost = pyo.Objective(expr=model.x + 3 * model.y)
    model._mpisppy_node_list = [plain_node("ROOT", [model.x], model, 1)]
    if change and name == "high":
        change(model)
    return model


def three_stages(name, seed=0, quadratic=False, maximize=False, node=plain_node):
    """An uneven tree, whose scenarios are not listed node by node. Costs and bounds of shared
    variables differ by scenario, and so do some rows that have only shared variables."""
    middle = PATHS[name]
    at_root, at_middle, own = (
        np.random.default_rng([seed, *map(ord, key)]) for key in ("", middle, name)
    )
    model = pyo.ConcreteModel()
    model.z = pyo.Var(range(3), bounds=(-4, 4))
    model.y = pyo.Var(["p", "q"], bounds=(-3 - own.random(), 3 + own.random()))
    model.x = pyo.Var(range(3), bounds=(-1 - own.random(), 1 + own.random()))
    x, y, z = (list(v.values()) for v in (model.x, model.y, model.z))

    def mixed(random, variables):
        return sum(random.normal() * v for v in variables)

    model.first = pyo.Constraint(expr=mixed(at_root, x) == 0.1)
    model.foreseen = pyo.Constraint(expr=mixed(at_middle, x) <= 1)
    model.second = pyo.Constraint(expr=(-0.5, mixed(at_middle, x + y) + 0.2, 0.5))
    model.robust = pyo.Constraint(expr=mixed(own, x + y) >= -2)
    model.inner = pyo.Block()
    model.inner.third = pyo.Constraint(range(2), rule=lambda *_: mixed(own, x + y + z) <= 1)
    model.unused = pyo.Constraint(expr=z[0] >= 100)
    model.unused.deactivate()
    model.z[2].fix(0.1 * own.random())
    if name == "cb":
        model.y["q"].fix(0.25)
    cost = mixed(own, x + y + z) + own.normal()
    if quadratic:
        cost += mixed(own, x + y + z) ** 2 + (x[0] - 1) ** 2 + (x[1] + y[0]) ** 2
    sense = pyo.maximize if maximize else pyo.minimize
    model.cost = pyo.Objective(expr=-cost if maximize else cost, sense=sense)
    model._mpisppy_probability = CHANCES[name]
    model._mpisppy_node_list = [
        node("ROOT", [model.x], model, 1),
        node(f"ROOT_{middle}", [model.y[:]], model, 2),
    ]
    return model
