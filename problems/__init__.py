"""Problems for `opdsl.solvers`, and the files that they come from."""

from opdsl.problems.dataset import Dataset
from opdsl.problems.formats import read_data, read_matrix
from opdsl.problems.generators import random_dense, random_sparse
from opdsl.problems.lasso import Lasso

__all__ = ["Dataset", "Lasso", "random_dense", "random_sparse", "read_data", "read_matrix"]
