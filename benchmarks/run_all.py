"""Run every benchmark, one after the other. Exits with 1 if any target is missed."""

import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
LIBRARIES = {"instances.py", "numpy_spg.py", "run_all.py", "tao_gpcg.py", "timing.py"}

runs = [(path, 1) for path in sorted(HERE.glob("*.py")) if path.name not in LIBRARIES]
failed = False
for path, cores in [*runs, (HERE / "language.py", 2)]:
    print(f"\n== {path.name}, {cores} core{'s' * (cores > 1)}", flush=True)
    environment = {**os.environ, "BENCHMARK_CORES": str(cores)}
    failed |= subprocess.run([sys.executable, path], env=environment).returncode != 0
sys.exit(failed)
