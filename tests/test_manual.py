"""The code in the README, the docs and the examples runs, and the docs' links and names exist."""

import os
import re
import runpy
import tomllib
from pathlib import Path

import pytest

import pp_tnep
from pp_tnep.cli import main

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


BLOCK = re.compile(r"^```python\n(.*?)^```\n(?:\n```text\n(.*?)^```)?", re.S | re.M)


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda page: page.name
)
def test_the_code_of_a_page_runs_and_prints_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    """Blocks marked `py` need outside data or a cluster."""
    monkeypatch.chdir(tmp_path)
    names, text = {}, page.read_text(encoding="utf-8")

    def with_its_output(block):
        exec(compile(block[1], page.name, "exec"), names)
        printed = capsys.readouterr().out
        return block[0] if block[2] is None else f"```python\n{block[1]}```\n\n```text\n{printed}```"

    found = BLOCK.sub(with_its_output, text)
    if os.environ.get("UPDATE_MANUAL"):
        page.write_text(text := found, encoding="utf-8")
    effort = re.compile(r"^Search: .*", re.M)
    assert effort.sub("", found) == effort.sub("", text) and len(names) > 1


def test_the_commands_of_the_readme_run(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    commands = re.findall(r"^pp-tnep (.*)", PAGES[0].read_text(encoding="utf-8"), re.M)
    for command in commands:
        with pytest.raises(SystemExit) as end:
            main([str(ROOT / word) if word.startswith("examples") else word for word in command.split()])
        assert not end.value.code
    assert commands


def test_the_citation_names_this_release():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.py")), ids=lambda example: example.name)
def test_an_example_runs(example, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(example), run_name="__main__")
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_lists_every_page_and_the_api_page_every_name():
    readme, api = (ROOT / "README.md").read_text(encoding="utf-8"), (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"{page.name})" not in readme] == ["index.md"]
    modules = (pp_tnep, pp_tnep.cases, pp_tnep.converters, pp_tnep.report)
    assert [name for module in modules for name in module.__all__ if not re.search(rf"\b{name}\b", api)] == []
