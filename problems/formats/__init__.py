"""Reading and writing files."""

from opdsl.problems.formats.atomic import check_writable
from opdsl.problems.formats.coefficients import write_coefficient_path, write_coefficients
from opdsl.problems.formats.reading import read_data, read_matrix
from opdsl.problems.formats.writing import write_data

__all__ = [
    "check_writable",
    "read_data",
    "read_matrix",
    "write_coefficient_path",
    "write_coefficients",
    "write_data",
]
