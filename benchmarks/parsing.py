"""Reading 100 MB of text, up to the finished matrix, on one core.

python benchmarks/parsing.py [short | full | csv ...]
"""

import sys
import tempfile
from pathlib import Path

import timing  # isort: skip

import numpy as np
from sklearn.datasets import load_svmlight_file

from opdsl.problems.formats import read_data

SIZE = 100_000_000
COLUMNS, PER_ROW = 50_000, 60
SPELLINGS = {"short": "{:.4g}".format, "full": repr}


def write_libsvm(path, spell):
    rng = np.random.default_rng(0)
    with path.open("w") as file:
        while file.tell() < SIZE:
            lines = []
            for count in rng.poisson(PER_ROW, 1000):
                indices = np.unique(rng.integers(1, COLUMNS + 1, count)).tolist()
                values = map(spell, rng.standard_normal(len(indices)).tolist())
                pairs = " ".join(map("{}:{}".format, indices, values))
                lines.append(f"{rng.choice((-1, 1))} {pairs}\n")
            file.writelines(lines)


def libsvm(path, name):
    write_libsvm(path, SPELLINGS[name])
    ours, (A, b) = read_data(path), load_svmlight_file(str(path))
    assert (ours.A.to_scipy() != A).nnz == 0 and np.array_equal(ours.b.gather(), b)
    contenders = {
        "opdsl": lambda: read_data(path),
        "scikit-learn": lambda: load_svmlight_file(str(path)),
    }
    times = timing.side_by_side(contenders, rounds=3)
    timing.show(f"LIBSVM, {name} numbers, {A.nnz} nonzeros", times)
    timing.check(
        "times as fast as scikit-learn", times["scikit-learn"] / times["opdsl"], at_least=3
    )


def table(path):
    values = np.random.default_rng(0).standard_normal((SIZE // 2000, 100))
    np.savetxt(path, values, "%.17g", ",")
    assert np.array_equal(read_data(path).A.to_scipy().toarray(), values[:, :-1])
    contenders = {
        "opdsl": lambda: read_data(path),
        "numpy.loadtxt": lambda: np.loadtxt(path, delimiter=","),
    }
    timing.show("CSV, full numbers", timing.side_by_side(contenders, rounds=3))


if __name__ == "__main__":
    timing.pin_cores()
    with tempfile.TemporaryDirectory() as folder:
        for case in sys.argv[1:] or [*SPELLINGS, "csv"]:
            if case == "csv":
                table(Path(folder, "data.csv"))
            else:
                libsvm(Path(folder, "data.libsvm"), case)
    timing.finish()
