"""Reading and writing files."""

from opdsl.problems.formats.coefficients import write_coefficient_path, write_coefficients
from opdsl.problems.formats.common.atomic import check_writable
from opdsl.problems.formats.programs import FormatWarning
from opdsl.problems.formats.programs import write as write_program
from opdsl.problems.formats.reading import read_data, read_matrix
from opdsl.problems.formats.solutions import write_solution
from opdsl.problems.formats.writing import write_data

__all__ = [
    "FormatWarning",
    "check_writable",
    "read_data",
    "read_matrix",
    "write_coefficient_path",
    "write_coefficients",
    "write_data",
    "write_program",
    "write_solution",
]
