"""Print, as constraints for pip, the oldest version that pyproject.toml allows of each package that users install."""

import re
import tomllib
from pathlib import Path

FOR_DEVELOPERS = {"test", "benchmark", "docs"}

project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
extras = [group for name, group in project["optional-dependencies"].items() if name not in FOR_DEVELOPERS]
requirements = [requirement for group in (project["dependencies"], *extras) for requirement in group]
floors = (re.match(r"([\w.-]+).*>=\s*([\w.]+)", requirement) for requirement in requirements)
print(*sorted({f"{floor[1]}=={floor[2]}" for floor in floors if floor}), sep="\n")
