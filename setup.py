"""Where the packages lie. All else is in pyproject.toml.

Four folders are installed inside `opdsl`, which has a link to each. A ZIP download has no links.
"""

import runpy
from pathlib import Path

from setuptools import find_packages, setup

LINKED = "kernels", "solvers", "problems", "frontends"

packages, places = find_packages(include=["opdsl", "opdsl.*"]), {}
for name in LINKED:
    if not Path("opdsl", name).is_dir():
        places[f"opdsl.{name}"] = name
        packages += [f"opdsl.{own}" for own in find_packages(include=[name, f"{name}.*"])]
version = runpy.run_path(f"{places.get('opdsl.kernels', 'opdsl/kernels')}/version.py")["VERSION"]

setup(version=version, packages=packages, package_dir=places)
