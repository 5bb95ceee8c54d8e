"""Whatever a release made public stays: `released_interface.json` is `interface.describe()` of that release."""

import json
import tomllib
from pathlib import Path

from .interface import describe

ROOT = Path(__file__).parents[1]


def test_released_names_arguments_flags_and_columns_remain():
    released, now = json.loads((ROOT / "tests/released_interface.json").read_text()), describe()
    assert released.keys() <= now.keys()
    for name, words in released.items():
        old, new = (text.split(" | ") if text else [] for text in (words, now[name]))
        assert set(old) <= set(new), name
        positional = [word for word in old if not word.startswith("*")]
        assert new[: len(positional)] == positional, name
        if name.startswith("pp_tnep"):
            assert all("=" in word for word in set(new) - set(old)), f"{name} needs a new argument"


def test_every_folder_is_installed_and_states_its_job():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    inits = [init for top in ("pp_tnep", "converters") for init in (ROOT / top).rglob("__init__.py")]
    folders = {".".join(init.parent.relative_to(ROOT).parts).removeprefix("pp_tnep") for init in inits}
    assert {name.removeprefix("pp_tnep").strip(".") for name in listed} == {name.strip(".") for name in folders}
    assert [init for init in inits if not init.read_text().startswith('"""')] == []
