"""Small MPS and SMPS models, and what is read from them as plain values."""

import csv

import numpy as np
from files import dense, saved
from support import DATA

from opdsl import problems

INF = np.inf

MPS = """\
NAME          SAMPLE with more words
* a comment
OBJSENSE
    MAX
ROWS
 L  LIMIT
 N  PROFIT
 E  BALANCE
 G  FLOOR
 N  SPARE
COLUMNS
    X         PROFIT    3.             LIMIT     1
    X         BALANCE   1              SPARE     9
    Y         PROFIT    2              LIMIT     1
    Y         FLOOR     .5
    Z         BALANCE   -1D0           FLOOR     1e0
RHS
    B         LIMIT     4              PROFIT    -10
    B         FLOOR     1
RANGES
    R         FLOOR     5
BOUNDS
 UP BND       X         3
 MI BND       Y
 FR BND       Z
QUADOBJ
    X         X         -2
    Y         X         1
    Y         Y         -2
ENDATA
"""
MPS_VALUES = {
    "c": [3, 2, 0],
    "A": [[1, 1, 0], [1, 0, -1], [0, 0.5, 1]],
    "Q": [[-2, 1, 0], [1, -2, 0], [0, 0, 0]],
    "row_lower": [-INF, 0, 1],
    "row_upper": [4, 0, 6],
    "lower": [0, -INF, -INF],
    "upper": [3, INF, INF],
    "constant": 10,
    "maximize": True,
    "row_names": ["LIMIT", "BALANCE", "FLOOR"],
    "column_names": ["X", "Y", "Z"],
}

# min x + 3 E[y] + E[z] with x + y >= d and z >= y + e - x.
CORE = """\
NAME          ORDER
ROWS
 N  COST
 L  ROOM
 G  DEMAND
 G  LATE
COLUMNS
    X         COST      1              ROOM      1
    X         DEMAND    1              LATE      1
    Y         COST      3              DEMAND    1
    Y         LATE      -1
    Z         COST      1              LATE      1
RHS
    RHS       ROOM      10             DEMAND    2
ENDATA
"""
TIME = """\
TIME          ORDER
PERIODS
    X         ROOM      ONE
    Y         DEMAND    TWO
    Z         LATE      THREE
ENDATA
"""
INDEP = """\
STOCH         ORDER
INDEP         DISCRETE
    RHS       DEMAND    1              TWO       0.5
    RHS       DEMAND    3              TWO       0.5
    RHS       LATE      0              THREE     0.25
    RHS       LATE      4              THREE     0.75
ENDATA
"""
BLOCKS = """\
STOCH         ORDER
BLOCKS        DISCRETE
 BL FIRST     TWO       0.5
    RHS       DEMAND    1
 BL FIRST     TWO       0.5
    RHS       DEMAND    3
 BL SECOND    THREE     0.25
    RHS       LATE      0
 BL SECOND    THREE     0.75
    RHS       LATE      4
ENDATA
"""
SCENARIOS = """\
STOCH         ORDER
SCENARIOS     DISCRETE
 SC A         'ROOT'    0.125          ONE
    RHS       DEMAND    1              LATE      0
 SC B         A         0.375          THREE
    RHS       LATE      4
 SC C         A         0.125          TWO
    RHS       DEMAND    3
 SC D         C         0.375          THREE
    RHS       LATE      4
ENDATA
"""


LP = """\
\\ Problem name: plan
Maximize
 gain: 3 x + 2 y(1,2) - z + [ -2 x^2 + x * y(1,2) - 4 y(1,2)^2 ] / 2 + 7
Subject To
 own: x - z <= 5
 -x + 2.5 y(1,2) = 0
 cap: -2 <= x + y(1,2) <= 6
Bounds
 x <= 4
 y(1,2) free
 -3 <= z
End
"""


def smps(folder, stoch=INDEP, core=CORE, time=TIME):
    saved(folder, "order.tim", time), saved(folder, "order.sto", stoch)
    return saved(folder, "order.cor", core)


def contents(program):
    if isinstance(program, problems.TreeProgram):
        program = program.assembled()
    m, n = program.shape
    sizes = {"c": n, "lower": n, "upper": n, "row_lower": m, "row_upper": m}
    found = {
        name: np.broadcast_to(np.asarray(getattr(program, name)), size).tolist()
        for name, size in sizes.items()
    }
    for name, matrix in ("A", program.A), ("Q", program.Q):
        found[name] = None if matrix is None else dense(matrix).tolist()
    others = "constant", "maximize", "row_names", "column_names"
    return found | {name: getattr(program, name) for name in others}


def changed(text, old, new):
    assert old in text
    return text.replace(old, new, 1)


def references(folder):
    if not DATA.is_dir():
        return []
    with (DATA / "references.tsv").open() as file:
        lines = csv.DictReader(file, delimiter="\t")
        return [line for line in lines if line["file"].startswith(folder + "/")]
