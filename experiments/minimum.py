"""Print pyproject.toml's requirements, each pinned to the series of its least version, for `make
test-minimum`.
"""

import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
extras = [
    project["optional-dependencies"][name] for name in ("pyscf", "molecules", "sweep", "mosek")
]
for requirement in project["dependencies"] + [
    requirement for extra in extras for requirement in extra
]:
    name, _, least = requirement.partition(">=")
    if least:
        print(f"{name}=={least}.*")
