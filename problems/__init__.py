"""Problems for `opdsl.solvers`, and the files that they come from."""

from opdsl.problems.dataset import Dataset
from opdsl.problems.formats import read_data, read_matrix
from opdsl.problems.lasso import Lasso

__all__ = ["Dataset", "Lasso", "read_data", "read_matrix"]
