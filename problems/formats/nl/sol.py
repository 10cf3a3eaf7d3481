"""Writing the .sol file through which a solver answers AMPL or Pyomo."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from opdsl.kernels.buffer import Array
from opdsl.problems.formats.common.atomic import writing
from opdsl.problems.formats.nl.header import Header

_USUAL_OPTIONS = ["1", "1", "0"]
_REAL_VARIABLE_SUFFIX = 4


class Answer(NamedTuple):
    """`code` is AMPL's solve_result_num. An array is empty if there is nothing to tell."""

    message: str
    code: int
    x: Array = np.zeros(0)
    row_duals: Array = np.zeros(0)
    bound_duals: Array = np.zeros(0)
    maximize: bool = False
    objective: int = 0  # which one was optimised; -1 for none


def write_sol(path: Path, answer: Answer, header: Header | None) -> None:
    """One rank. `header` is that of the .nl file, if it could be read."""
    rows, variables = (header.rows, header.variables) if header else (0, 0)
    lines = [
        " ".join(answer.message.split()),  # an empty line would end it
        "",
        "Options",
        *_options(header),
        *(rows, len(answer.row_duals), variables, len(answer.x)),
        *answer.row_duals.tolist(),
        *answer.x.tolist(),
        f"objno {answer.objective} {answer.code}",
    ]
    duals = answer.bound_duals
    is_lower = (duals < 0) if answer.maximize else (duals > 0)
    suffixes = {
        "rc": duals,  # for AMPL and Pyomo; JuMP reads the other two
        "lower_bound_duals": np.where(is_lower, duals, 0.0),
        "upper_bound_duals": np.where(is_lower, 0.0, duals),
    }
    for name, values in suffixes.items() if len(duals) else ():
        lines += [f"suffix {_REAL_VARIABLE_SUFFIX} {len(duals)} {len(name) + 1} 0 0", name]
        lines += [f"{i} {dual}" for i, dual in enumerate(values.tolist())]
    with writing(path) as file:
        file.write("".join(f"{line}\n" for line in lines).encode("ascii", "backslashreplace"))


def _options(header: Header | None) -> list[str]:
    """Always three. A longer list, or a 3 in second place, would announce a further number."""
    options = header.options[:3] if header else []
    is_plain = len(options) == 3 and all(map(str.isdecimal, options)) and options[1] != "3"
    return ["3", *(options if is_plain else _USUAL_OPTIONS)]
