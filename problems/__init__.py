"""Problems for `opdsl.solvers`, and the files that they come from."""

from opdsl.problems.dataset import Dataset
from opdsl.problems.formats import read_data, read_matrix
from opdsl.problems.formats.programs import read
from opdsl.problems.generators.membranes import journal_bearing, obstacle
from opdsl.problems.generators.random_lasso import random_dense, random_sparse
from opdsl.problems.generators.random_quadratic import random_quadratic
from opdsl.problems.generators.stochastic import asset_liability, capacity_expansion
from opdsl.problems.lasso.problem import Lasso
from opdsl.problems.quadratic.problem import QuadraticProgram
from opdsl.problems.quadratic.scenario_tree import ScenarioTree
from opdsl.problems.trees.node import Node
from opdsl.problems.trees.program import TreeProgram
from opdsl.problems.trees.pyomo_tree import from_pyomo
from opdsl.problems.trees.sums import NodeSum

__all__ = [
    "Dataset",
    "Lasso",
    "Node",
    "NodeSum",
    "QuadraticProgram",
    "ScenarioTree",
    "TreeProgram",
    "asset_liability",
    "capacity_expansion",
    "from_pyomo",
    "journal_bearing",
    "obstacle",
    "random_dense",
    "random_quadratic",
    "random_sparse",
    "read",
    "read_data",
    "read_matrix",
]
