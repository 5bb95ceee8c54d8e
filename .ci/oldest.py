"""Print pip constraints that pin each dependency, and those of the extras for users, to its oldest allowed release."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
extras = project["optional-dependencies"]
for_users = [each for name in extras if name not in ("test", "lint", "docs", "benchmark") for each in extras[name]]
for requirement in (*project["dependencies"], *for_users):
    print("==".join(re.match(r"([\w-]+).*?>=([\w.]+)", requirement).groups()))
