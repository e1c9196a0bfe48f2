"""Print pip constraints that pin each dependency to the lowest version that pyproject.toml admits.

torch is left out, because the build that suits a machine is chosen by hand: `make test-lowest TORCH=2.9.0`.
"""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
for requirement in [*project["dependencies"], *project["optional-dependencies"]["cluster"]]:
    name, lowest = re.findall(r"([\w.-]+)>=([\d.]+)", requirement)[0]
    if name != "torch":
        print(f"{name}=={lowest}")
