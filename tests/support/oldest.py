"""Print the oldest release of each dependency that the project declares, for pip to install."""

import itertools
import tomllib
from pathlib import Path

if __name__ == "__main__":
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    extras = [
        project["optional-dependencies"][name] for name in ("excel", "rdata", "report", "spss")
    ]
    print(*(each.replace(">=", "==") for each in itertools.chain(project["dependencies"], *extras)))
