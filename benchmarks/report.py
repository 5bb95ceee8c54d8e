"""The year study's report, reasons, appraisal and suggestions: python -m benchmarks.report [MEASUREMENT ...]

The plan is made once, and kept in benchmarks/output/national with the report and its screenshots.
"""

from __future__ import annotations

import logging
import pickle
import shutil
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path

import pandapower as pp

import pp_tnep
from pp_tnep.converters import write_plan

from .dispatch import FOLDER, timed
from .national import FIXED, load, profiles
from .store import Record

WINDOWS = {"desktop": {"width": 1100, "height": 1250}, "phone": {"width": 390, "height": 844}}
_PLAN_S = 120
_BROWSER_START_MS = 3000  # Chromium goes on starting after `launch` returns
_STOPWATCH = """
window.reached = {};
const note = () => document.documentElement.classList.forEach((state) => (reached[state] ??= performance.now()));
new MutationObserver(note).observe(document, { subtree: true, attributeFilter: ["class"] });
"""
_QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@cache
def year_plan() -> pp.pandapowerNet:
    if not (path := FOLDER / "year_plan.pickle").exists():
        study = load("year")
        keywords = FIXED | {"profiles": profiles(study), "time_limit": _PLAN_S, "progress": False}
        path.write_bytes(pickle.dumps(pp_tnep.plan(study.net, study.candidates, **keywords)))
    return pickle.loads(path.read_bytes())


def report() -> Record:
    path = FOLDER / "year.html"
    seconds = timed(pp_tnep.write_report, year_plan(), path, title="Expansion plan for a year", cost_unit="M€")[1]
    return {"write_s": seconds, "mb": path.stat().st_size / 1e6} | in_chromium(path)


def in_chromium(path: Path) -> Record:
    """Seconds from opening the file in a new tab until the map and the tables are usable, and until all is drawn."""
    from playwright.sync_api import sync_playwright

    record = {}
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=_QUIET)
        browser.new_page(offline=True).wait_for_timeout(_BROWSER_START_MS)
        for name, window in WINDOWS.items():
            tab = browser.new_page(viewport=window, offline=True)
            tab.add_init_script(_STOPWATCH)
            tab.goto(path.resolve().as_uri())
            tab.wait_for_selector("html.drawn", state="attached")
            record |= {f"{name}_{state}_s": tab.evaluate(f"reached.{state}") / 1e3 for state in ("usable", "drawn")}
            tab.screenshot(path=path.with_name(f"{path.stem}_{name}.png"), full_page=True)
            tab.close()
    return record


def explain() -> Record:
    table, seconds = timed(pp_tnep.explain, year_plan(), time_limit=0)
    return {"circuits": len(table), "needed": int((~table["feasible_without"]).sum()), "seconds": seconds}


def export() -> Record:
    paths = {suffix: FOLDER / f"year.{suffix}" for suffix in ("xlsx", "geojson")}
    return {f"{suffix}_s": timed(write_plan, year_plan(), path)[1] for suffix, path in paths.items()}


def appraise() -> Record:
    table, seconds = timed(pp_tnep.appraise, year_plan())
    return {"projects": len(table), "seconds": seconds}


def suggest() -> Record:
    study = load("year")
    table, seconds = timed(pp_tnep.suggest_candidates, study.net, profiles=profiles(study), max_circuits=9, **FIXED)
    return {"candidates": len(table), "in_first_plan": int(table["in_first_plan"].sum()), "seconds": seconds}


MEASUREMENTS: dict[str, Callable[[], Record]] = {
    each.__name__: each for each in (report, explain, export, appraise, suggest)
}

if __name__ == "__main__":
    logging.disable(logging.WARNING)
    if unknown := set(sys.argv[1:]) - set(MEASUREMENTS):
        raise SystemExit(f"no such measurement: {', '.join(sorted(unknown))}; there are {', '.join(MEASUREMENTS)}")
    FOLDER.mkdir(parents=True, exist_ok=True)
    print("| Measurement | Figures |\n| --- | --- |")
    for name in sys.argv[1:] or MEASUREMENTS:
        print(
            f"| {name} | {', '.join(f'{key} {value:.4g}' for key, value in MEASUREMENTS[name]().items())} |", flush=True
        )
