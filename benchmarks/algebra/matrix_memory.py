"""Peak memory of each rank while it reads a binary file and multiplies, against its share.

    python benchmarks/algebra/matrix_memory.py [RANKS ...]

Each case runs in new processes, which first do the same with a small file of the same kind. What
they hold after that is the interpreter's own. Linux only: the peak comes from /proc.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
import timing

# isort: split
import instances

import opdsl as od
from opdsl.problems.generators import random_lasso
from opdsl.problems.formats.data import binary_writer

CASES = {
    "text": ("auto", "nonzeros", "grid"),
    "dense": ("auto", "grid"),
    "tall": ("auto",),
}


def write_files(folder: Path) -> None:
    binary_writer.write(folder / "text.opd", *instances.lasso_text())
    binary_writer.write(folder / "text-small.opd", *instances.lasso_text(50, 500, 2000))
    for name, made in {
        "dense": random_lasso.random_dense(267, 139_000),
        "dense-small": random_lasso.random_dense(20, 50),
        "tall": random_lasso.random_sparse(500_000, 2000, 0.01),
        "tall-small": random_lasso.random_sparse(50, 20, 0.1),
    }.items():
        binary_writer.write(folder / f"{name}.opd", made.A, made.b)


def resident(field: str) -> int:
    lines = Path("/proc/self/status").read_text().splitlines()
    return 1024 * next(int(line.split()[1]) for line in lines if line.startswith(field))


def use(path: str, partition: str) -> od.Matrix:
    A, b, _ = binary_writer.read(path, partition=partition)
    A @ (A.T @ b)
    return A


def measure(stem: str, partition: str) -> None:
    for warm in (partition, "outside-in"):  # "auto" takes the second only for large data
        use(f"{stem}-small.opd", warm)
    Path("/proc/self/clear_refs").write_text("5")  # forget the peak so far
    own = resident("VmRSS")
    A = use(f"{stem}.opd", partition)
    peak = resident("VmHWM") - own
    share = sum(getattr(A.block, name, A.block.values[:0]).nbytes for name in ("starts", "rows"))
    share += A.block.values.nbytes
    # b and A x; A'b and the columns' norms
    vectors = 16 * (A.row_layout.local_size + A.column_layout.local_size)
    worst = max(A.comm.collect(((peak - vectors) / share, peak, share, vectors)))
    od.print(A.partition, *worst)


def main(rank_counts: list[str]) -> None:
    mpiexec = Path(sys.executable).with_name("mpiexec")
    with tempfile.TemporaryDirectory() as folder:
        write_files(Path(folder))
        for ranks in rank_counts:
            launch = [mpiexec if mpiexec.exists() else "mpiexec", "-n", ranks] * (ranks != "1")
            for name, partitions in CASES.items():
                for partition in partitions[: 1 if ranks == "1" else None]:
                    command = [sys.executable, __file__, "--measure", f"{folder}/{name}", partition]
                    output = subprocess.check_output([*launch, *command], text=True, timeout=300)
                    chosen, ratio, *sizes = output.split()
                    peak, share, vectors = (f"{int(size) / 1e6:.0f} MB" for size in sizes)
                    print(f"{name}, {chosen}, {ranks} ranks: {peak=!s} {share=!s} {vectors=!s}")
                    timing.check("peak less the vectors, over the share", float(ratio), at_most=1.5)
    timing.finish()


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        measure(*sys.argv[2:])
    else:
        main(sys.argv[1:] or ["1", "2", "4"])
