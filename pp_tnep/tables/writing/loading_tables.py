"""The result tables that sum up all steps and outages, with a row for each branch."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ...model.flows.loadings import Peaks
from ...model.operation.assessment import Assessment
from ...model.problem.grid import BASE_MVA, Floats, Ints
from ..reading.formulation import Formulation
from .state_tables import Circuits, Columns

BINDING_PERCENT = 90.0


def loading_tables(formulation: Formulation, assessment: Assessment, circuits: Circuits) -> dict[str, pd.DataFrame]:
    study, branches, parts = formulation.study, formulation.study.grid.branches, []
    outages = np.array([*formulation.outages, ("", -1)], object)
    emergency_pu = np.maximum(-branches.emergency_min_pu, branches.emergency_max_pu)
    nowhere = np.full(len(branches), -1)
    unknown = Peaks(np.full(len(branches), -np.inf), nowhere, nowhere, np.full(len(branches), np.nan))
    for stage, built in enumerate(assessment.plan):
        present = circuits.present(stage, study.circuits(built))
        branch, (intact, after) = circuits.branch[present], assessment.ledger.peaks.get(stage, (unknown, unknown))
        failing = outages[np.where(after.flow_pu[branch] >= 0, after.outage[branch], -1)]
        n1_rating_mw = emergency_pu[branch] * circuits.count[present] * BASE_MVA
        columns = {
            "stage": stage,
            **circuits.names(present),
            "rating_mw": circuits.rating_mw[present],
            **_peak(formulation, intact, branch, study.grid.ratings),
            "n1_rating_mw": np.where(np.isfinite(n1_rating_mw) & bool(study.outages), n1_rating_mw, np.nan),
            **{f"n1_{name}": values for name, values in _peak(formulation, after, branch, emergency_pu).items()},
            "outage_element": failing[:, 0],
            "outage_index": failing[:, 1].astype(np.int64),
        }
        parts.append(pd.DataFrame(columns))
    loading = pd.concat(parts, ignore_index=True)
    return {"res_tnep_loading": loading, "res_tnep_binding": _binding(formulation, assessment, loading)}


def _peak(formulation: Formulation, peaks: Peaks, branch: Ints, rating_pu: Floats) -> Columns:
    states, known = formulation.states, peaks.flow_pu[branch] >= 0
    with np.errstate(all="ignore"):
        loading = np.where(np.isfinite(rating_pu[branch]), 100 * peaks.flow_pu[branch] / rating_pu[branch], np.nan)
    return {
        "loading_percent": np.where(known, np.where(np.isinf(peaks.flow_pu[branch]), np.inf, loading), np.nan),
        "scenario": np.where(known, states["scenario"].to_numpy()[peaks.condition[branch]], -1),
        "step": np.where(known, states["name"].to_numpy()[peaks.condition[branch]], ""),
        "hours_overloaded": peaks.hours_overloaded[branch].astype(float),
    }


def _binding(formulation: Formulation, assessment: Assessment, loading: pd.DataFrame) -> pd.DataFrame:
    """The states in which some branch has its peak near or over its limit, each with the most loaded such branch."""
    names, peak = ["stage", "element", "index"], ["scenario", "step", "loading_percent"]
    intact = loading[names + peak].assign(outage_element="", outage_index=-1)
    after = loading[[*names, *(f"n1_{name}" for name in peak), "outage_element", "outage_index"]]
    rows = pd.concat([intact, after.rename(columns=lambda name: name.removeprefix("n1_"))])
    rows = rows[rows["loading_percent"] >= BINDING_PERCENT].sort_values(
        "loading_percent", ascending=False, kind="stable", key=lambda percent: percent.round(5)
    )
    state = ["stage", "scenario", "step", "outage_element", "outage_index"]
    rows = rows.drop_duplicates(state).sort_values("stage", kind="stable").reset_index(drop=True)
    condition = np.searchsorted(formulation.study.timeline.stage, rows["stage"]) + rows["scenario"].to_numpy()
    return rows[[*state, "element", "index", "loading_percent"]].assign(secure=assessment.ledger.secure[condition])
