"""Draw the manual's pictures: `python -m benchmarks.manual_picture`.

That of the report needs Chromium and the extra `test`.
"""

import contextlib
import re
import shutil
import tempfile
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure
from playwright.sync_api import sync_playwright

import pp_tnep
from pp_tnep.report import plot_grid, plot_loading

ROOT = Path(__file__).parents[1]
IMAGES = ROOT / "docs" / "images"


def names_of(page: Path) -> dict[str, Any]:
    names: dict[str, Any] = {}
    for block in re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M):
        exec(block, names)
    return names


def draw_stages() -> None:
    expanded = pp_tnep.plan(pp_tnep.cases.ieee24(), stages=pp_tnep.cases.ieee24_stages())
    cost = expanded.res_tnep["investment_cost"]
    figure = Figure((10.5, 5.2), layout="constrained")
    grid, loading = figure.subplots(1, 2, width_ratios=(2, 1))
    plot_grid(expanded, grid).set_title(
        rf"IEEE 24-bus system in three stages, with losses: {cost:.1f} M\$", fontsize=11
    )
    plot_loading(expanded, loading, most=12)
    figure.savefig(IMAGES / "ieee24_stages.png", dpi=130)


def draw_tutorial() -> None:
    figure = Figure((6, 3.6), layout="constrained")
    plot_grid(names_of(ROOT / "docs" / "tutorial.md")["secure"], figure.subplots())
    figure.savefig(IMAGES / "tutorial.png", dpi=110)


def photograph_report() -> None:
    study = pp_tnep.converters.read_study(ROOT / "examples" / "economic_study" / "study.toml")
    expanded = pp_tnep.plan(study.net, **study.options)
    check = pp_tnep.validate_ac(expanded, n_minus_1=True, adjust=True)
    pp_tnep.write_report(expanded, "plan.html", cost_unit="M€", ac_check=check)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1100, "height": 800})
        page.goto(Path("plan.html").resolve().as_uri())
        page.wait_for_timeout(2000)
        page.screenshot(path=IMAGES / "report.png")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        draw_stages()
        draw_tutorial()
        photograph_report()
