"""Studies of national size: python -m benchmarks.national [MEASUREMENT ...] [rts=FOLDER] [scigrid=FILE]

Each measurement has a process to itself, and is kept in benchmarks/output/national until its file is deleted.
Those of RTS-GMLC need the folder of its data; see `reference/rts_study.py`. That of the German SciGRID network needs
`scigrid-de.nc`, which PyPSA publishes among its example networks.
"""

from __future__ import annotations

import json
import logging
import subprocess
import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from joblib.externals.loky import get_reusable_executor

import pp_tnep
from pp_tnep.converters import read_matpower

from . import store
from .continent import CONTINENT
from .dispatch import FIXED, FOLDER, MARKET, RTS, circuits, kept, load, profiles, summary, timed
from .reference.textbook_milp import shed_mw
from .reference.year_study import Security, rule_of_thumb
from .rows import STRESS, select, stressed_file
from .search import ON_PUBLIC_DATA, SEARCH

_OUTAGES_CHECKED = 25  # by the baseline's LP, which takes too long for all


def thumb(year: str) -> store.Record:
    study = load(year)
    new, seconds = timed(rule_of_thumb, study)
    kept(f"{year}_thumb_plan", lambda: new)
    return {"objective": study.candidates["cost"] @ new, "seconds": seconds}


def plan_year(year: str, **options: Any) -> store.Record:
    study = load(year)
    keywords = FIXED | {"time_limit": 120, "profiles": profiles(study), "progress": False} | options
    result, seconds = timed(pp_tnep.plan, study.net, study.candidates, **keywords)
    record, history = summary(result, seconds), result.res_tnep_history
    if not options:
        to_beat = study.candidates["cost"] @ kept(f"{year}_thumb_plan", partial(rule_of_thumb, study))
        record["as_cheap_as_thumb_s"] = history["seconds"][history["objective"] <= to_beat].min()
        record["reference_loading"] = Security(study).loading(circuits(result))[0].max()
    return record


def evaluate_year() -> store.Record:
    study = load("year")
    run = partial(timed, pp_tnep.evaluate, study.net, study.candidates, {}, profiles=profiles(study), progress=False)
    right, reference_s = timed(lambda: Security(study).loading(np.zeros(len(study.candidates), int))[0])
    record = {"reference_s": reference_s, "with_losses_s": run(**FIXED | {"losses": True})[1]}
    # The reference leaves out the transformers' magnetising, as pandapower's pi model does for the series reactance.
    for model in ("t", "pi"):
        pp.set_user_pf_options(study.net, trafo_model=model)
        result, record["seconds"] = run(**FIXED)
        ours = result.res_tnep_loading[["loading_percent", "n1_loading_percent"]].max(axis=1).to_numpy() / 100
        differ = (ours != right) & (np.maximum(ours, right) > 1)
        record[f"difference_{model}"] = np.abs(ours[differ] - right[differ]).max(initial=0)
    return record


def evaluate_secure_year() -> store.Record:
    """Medians of three, on the rule of thumb's plan."""
    study = load("year")
    new = kept("year_thumb_plan", partial(rule_of_thumb, study))
    built = dict(zip(study.candidates.index[new > 0].tolist(), new[new > 0].tolist(), strict=True))
    run = partial(pp_tnep.evaluate, study.net, study.candidates, built, profiles=profiles(study), progress=False)
    pairs = [(timed(run, **FIXED)[1], timed(lambda: Security(study).loading(new))[1]) for _ in range(3)]
    return dict(zip(("seconds", "reference_s"), np.median(pairs, axis=0), strict=True))


def redispatch_year() -> store.Record:
    study = load("year")
    run = partial(timed, pp_tnep.evaluate, study.net, study.candidates, {}, profiles=profiles(study), losses=False)
    pairs = []
    for _ in range(3):
        pairs.append([run(workers=workers, progress=False)[1] for workers in (1, 2)])
        get_reusable_executor().shutdown()  # so that each run starts its workers
    alone, shared = np.median(pairs, axis=0)
    return {"ms_per_hour": 1e3 * alone / len(study.load_mw), "seconds": alone, "two_workers_s": shared}


def evaluate_years(count: int) -> store.Record:
    study = load("year")
    hours = pd.date_range("2016-01-01", periods=count * len(study.load_mw), freq="h")
    tables = {name: getattr(study, name) for name in ("load_mw", "sgen_mw", "gen_mw")}
    tables = {name: pd.DataFrame(np.tile(table, (count, 1)), hours, table.columns) for name, table in tables.items()}
    given = pp_tnep.Profiles(**tables)
    seconds = timed(pp_tnep.evaluate, study.net, study.candidates, {}, profiles=given, progress=False, **FIXED)[1]
    profiles_mb = sum(table.size for table in tables.values()) * 8 / 2**20
    return {"seconds": seconds, "peak_mb": store.peak_mb(), "profiles_mb": profiles_mb}


def plan_stressed(grid: str, max_circuits: int, time_limit: float, exempted: tuple[int, ...] = ()) -> store.Record:
    net = read_matpower(stressed_file(grid))
    net.tnep_candidate["max_circuits"] = max_circuits
    outages = pp_tnep.OutageOptions(exempt=[(table, k) for k in exempted for table in ("line", "tnep_candidate")])
    result, seconds = timed(pp_tnep.plan, net, n_minus_1=outages, losses=False, time_limit=time_limit, progress=False)
    record = summary(result, seconds) | {"exempt": len(result.res_tnep_exempt)}

    # The baseline judges the outages of new circuits that load the grid most, and then of the dearest.
    (case,), new = select([f"{grid}@{STRESS}"])[0].stages(), circuits(result)
    exempt = result.tnep_candidate.index.isin(result.res_tnep_exempt.query("element == 'tnep_candidate'")["index"])
    loading = result.res_tnep_loading.query("outage_element == 'tnep_candidate'").nlargest(200, "n1_loading_percent")
    suspects = result.tnep_candidate.index.get_indexer(loading["outage_index"].unique())
    suspects = [k for k in dict.fromkeys([*suspects, *np.argsort(-case.cost * (new > 0))]) if not exempt[k]]
    left = (case.existing + new - (np.arange(len(new)) == k) for k in suspects[:_OUTAGES_CHECKED])
    return record | {"baseline_shed_mw": max(shed_mw(replace(case, existing=each), 0 * new) for each in left)}


MEASUREMENTS: dict[str, Callable[[], store.Record]] = {
    "year_thumb": partial(thumb, "year"),
    "year_plan": partial(plan_year, "year"),
    "year_plan_losses": partial(plan_year, "year", losses=True),
    "year_plan_redispatch": partial(plan_year, "year", redispatch=True),
    "year_plan_preventive": partial(
        plan_year, "year", redispatch=True, n_minus_1=pp_tnep.OutageOptions(preventive=True), time_limit=60
    ),
    "year_evaluate": evaluate_year,
    "year_evaluate_secure": evaluate_secure_year,
    "year_evaluate_redispatch": redispatch_year,
    "evaluate_1_year": partial(evaluate_years, 1),
    "evaluate_10_years": partial(evaluate_years, 10),
    "1354_pegase_n-1": partial(plan_stressed, "1354_pegase", 4, 120),
    "1354_pegase_n-1_one_circuit": partial(plan_stressed, "1354_pegase", 1, 120, (666, 966)),
    "2869_pegase_n-1": partial(plan_stressed, "2869_pegase", 4, 300),
    "other_year_thumb": partial(thumb, "other_year"),
    "other_year_plan": partial(plan_year, "other_year"),
    **MARKET,
    **SEARCH,
    **CONTINENT,
}


NEEDING_DATA = {"rts": RTS | ON_PUBLIC_DATA["rts"], "scigrid": ON_PUBLIC_DATA["scigrid"]}


def report(names: list[str], sources: list[str]) -> str:
    FOLDER.mkdir(parents=True, exist_ok=True)
    lines = ["| Measurement | Figures |", "| --- | --- |"]
    for name in names:
        if not (path := FOLDER / f"{name}.json").exists():
            print(f"national: {name}", file=sys.stderr, flush=True)
            subprocess.run([sys.executable, "-m", "benchmarks.national", "--measure", name, *sources], check=False)
        record = json.loads(path.read_text()) if path.exists() else {"status": "failed"}
        figures = (
            f"{key} {value if isinstance(value, str | list) else f'{value:.7g}'}" for key, value in record.items()
        )
        lines.append(f"| {name} | {', '.join(figures)} |")
    return "\n".join(lines)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    sources = [word for word in sys.argv[1:] if word.partition("=")[0] in NEEDING_DATA and "=" in word]
    words, known = [word for word in sys.argv[1:] if word not in sources], dict(MEASUREMENTS)
    for kind, _, place in (word.partition("=") for word in sources):
        known |= {name: partial(each, Path(place)) for name, each in NEEDING_DATA[kind].items()}
    if words[:1] == ["--measure"]:
        pp_tnep.plan(pp_tnep.cases.garver6(), losses=False, method="vgch")  # so that no run pays for imports
        (FOLDER / f"{words[1]}.json").write_text(json.dumps(known[words[1]](), default=float))
    elif unknown := ", ".join(sorted(set(words) - set(known))):
        further = (f"with {kind}=PATH {', '.join(names)}" for kind, names in NEEDING_DATA.items())
        raise SystemExit(f"no such measurement: {unknown}; there are {', '.join(MEASUREMENTS)}; {'; '.join(further)}")
    else:
        print(report(words or list(known), sources))
