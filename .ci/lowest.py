"""Prints pip constraints that pin each dependency to the lowest version in pyproject.toml."""

import re
import sys
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
for group in (project["dependencies"], *project["optional-dependencies"].values()):
    for requirement in group:
        if requirement.startswith(f"{project['name']}["):
            continue
        bound = re.fullmatch(r"([\w.-]+)(?:\[.*\])? *>= *([\w.]+)(?:,.*)?", requirement)
        if not bound:
            sys.exit(f"pyproject.toml: write '{requirement}' with a lower bound, as NAME>=VERSION.")
        print(f"{bound[1]}=={bound[2]}")
