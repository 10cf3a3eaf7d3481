"""Problems for `opdsl.solvers`, and the files that they come from."""

from opdsl.problems.dataset import Dataset
from opdsl.problems.formats import read_data, read_matrix
from opdsl.problems.generators import random_dense, random_sparse
from opdsl.problems.lasso import Lasso
from opdsl.problems.quadratic import QuadraticProgram, random_quadratic

__all__ = [
    "Dataset",
    "Lasso",
    "QuadraticProgram",
    "random_dense",
    "random_quadratic",
    "random_sparse",
    "read_data",
    "read_matrix",
]
