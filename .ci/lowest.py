"""Print pip's constraints for the lowest versions that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for need in project["dependencies"] + extras["multigrid"] + extras["plot"] + extras["sklearn"]:
    name, lowest = re.match(r"([\w-]+)>=([\w.]+)", need).groups()
    print(f"{name}=={lowest}")
