"""Run every benchmark, one after the other. Exits with 1 if any target is missed."""

import os
import subprocess
import sys
from pathlib import Path

HERE = Path(__file__).parent
LIBRARIES = {"instances.py", "methods", "peers", "run_all.py", "timing.py"}

scripts = sorted(HERE.rglob("*.py"))
runs = [(path, 1) for path in scripts if path.relative_to(HERE).parts[0] not in LIBRARIES]
failed = False
for path, cores in [*runs, (HERE / "language.py", 2)]:
    print(f"\n== {path.name}, {cores} core{'s' * (cores > 1)}", flush=True)
    environment = {**os.environ, "BENCHMARK_CORES": str(cores)}
    failed |= subprocess.run([sys.executable, path], env=environment).returncode != 0
sys.exit(failed)
