import gc
import os
import sys

from hypothesis import HealthCheck, settings

# The tests start hundreds of processes, and without cached bytecode each takes a second longer.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
sys.dont_write_bytecode = False
# Idle BLAS threads spin, on cores that the other tests need.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile(os.environ.get("HYPOTHESIS_PROFILE", "seeded"))


def pytest_collection_finish():
    """Compiling sets off many collections, which need not walk all that was imported."""
    gc.freeze()
