"""The check of operating states by pandapower, each with its outages, and the tables that collect the verdicts."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ...options import Element, OutageOptions
from ..net.data_check import lack_of_ac_data
from ..net.outages import list_outages
from ..net.power_flow import AcVerdict, run_power_flow
from ..net.set_points import SetPoint
from .contingency import OutageCheck, Rules
from .report import AcReport

CORRECTIONS = "res_tnep_ac_correction"

_STATE = {"stage": int, "scenario": int}
_OUTAGE = {"outage_element": object, "outage_index": int}
_FIGURES = {"converged": bool, "ok": bool, "max_loading_percent": float, "min_vm_pu": float, "max_vm_pu": float}
_LOSSES = {"dc_losses_mw": float, "ac_losses_mw": float}
_PLACE = {"element": object, "index": int}
_COLUMNS: dict[str, dict[str, type]] = {
    "states": {
        **{**_STATE, "name": object, **_FIGURES, **_LOSSES, "outages": int, "outages_failed": int},
        **{"method": object, "binds": bool, "set_points_of": int},
    },
    "violations": {
        **{**_STATE, **_OUTAGE, "kind": object, **_PLACE},
        **{"value": float, "limit": float, "unit": object, "name": object},
    },
    "outages": {**_STATE, **_OUTAGE, **_FIGURES, "corrected": bool, "method": object},
    "corrections": {**_STATE, **_OUTAGE, **_PLACE, "column": object, "value": float},
}
_INTACT: Element = ("", -1)


@dataclass(frozen=True)
class StateName:
    stage: int
    scenario: int
    name: str
    dc_losses_mw: float
    binds: bool = True  # whether its outages are run, and a plan made with ac=True must hold in it
    set_points_of: int = -1  # the scenario whose voltage set points, taps and shunt steps it has; -1 for the net's


class StateChecks:
    """`source` is the result or the net that the states come from."""

    def __init__(self, source: pp.pandapowerNet, rules: Rules) -> None:
        self._source, self._rules = source, rules
        self._rows: dict[str, list[tuple[Any, ...]]] = {name: [] for name in _COLUMNS}
        self._not_corrected = 0
        self._actions: dict[tuple[int, int], dict[Element, list[SetPoint]]] = {}
        if CORRECTIONS in source:
            for row in source[CORRECTIONS][list(_COLUMNS["corrections"])].itertuples(index=False, name=None):
                self._actions.setdefault(row[:2], {}).setdefault(row[2:4], []).append(SetPoint(*row[4:]))

    def run(self, state: StateName, net: pp.pandapowerNet) -> AcVerdict:
        """Returns the intact grid's verdict."""
        rules, key, passed = self._rules, (state.stage, state.scenario), []
        intact = run_power_flow(net, rules.options)
        intact = intact.in_brief() if rules.brief else intact
        self._note_violations(state, _INTACT, intact)
        if rules.criterion and state.binds:
            check = OutageCheck(net, intact, rules, self._actions.get(key, {}))
            outages = list_outages(net, rules.criterion, self._exempt(rules.criterion))
            for outage, (verdict, action) in check.run(outages).items():
                self._note_violations(state, outage, verdict)
                passed.append(verdict.ok)
                self._rows["outages"].append((*key, *outage, *_figures(verdict), bool(action), verdict.method))
                self._rows["corrections"] += [(*key, *outage, *point) for point in action]
            self._not_corrected += check.not_corrected
        self._note_state(state, intact, passed)
        return intact

    def note(self, state: StateName, intact: AcVerdict) -> None:
        """A state that has been run elsewhere, without outages."""
        self._note_violations(state, _INTACT, intact)
        self._note_state(state, intact, [])

    def report(self, notes: Iterable[str] = ()) -> AcReport:
        tables = {
            name: report_table(name, rows).sort_values(list(_STATE), kind="stable", ignore_index=True)
            for name, rows in self._rows.items()
        }
        violations = tables["violations"]
        for element, rows in violations[violations["index"] >= 0].groupby("element"):
            names = self._source[element]["name"].reindex(rows["index"])
            violations.loc[rows.index, "name"] = np.where(names.isna(), "", names.astype(str))
        remarks = [f"This says little, since {lack}."] if (lack := lack_of_ac_data(self._source)) else []
        if self._not_corrected:
            why = "the intact grid fails too, or " if self._rules.brief else ""
            remarks.append(
                f"No corrective action was sought for {self._not_corrected:,} of the failed outages: "
                f"{why}the work set aside for it ran out. AcOptions(effort=) raises that."
            )
        return AcReport(**tables, notes=(*remarks, *notes))

    def _note_state(self, state: StateName, intact: AcVerdict, passed: list[bool]) -> None:
        converged, ok, *figures = _figures(intact)
        self._rows["states"].append(
            (
                *(state.stage, state.scenario, state.name, converged, ok and all(passed), *figures),
                *(state.dc_losses_mw, intact.losses_mw, len(passed), passed.count(False)),
                *(intact.method, state.binds, state.set_points_of),
            )
        )

    def _note_violations(self, state: StateName, outage: Element, verdict: AcVerdict) -> None:
        self._rows["violations"] += [(state.stage, state.scenario, *outage, *each, "") for each in verdict.violations]

    def _exempt(self, criterion: OutageOptions) -> list[Element]:
        if isinstance(criterion.exempt, str):
            found = self._source.get("res_tnep_exempt", pd.DataFrame(columns=["element", "index"]))
            return list(found[["element", "index"]].itertuples(index=False, name=None))
        return [(element, index) for element, index in criterion.exempt]


def report_table(name: str, rows: list[tuple[Any, ...]]) -> pd.DataFrame:
    columns = zip(*rows, strict=True) if rows else [()] * len(_COLUMNS[name])
    return pd.DataFrame(
        {key: np.array(values, kind) for (key, kind), values in zip(_COLUMNS[name].items(), columns, strict=True)}
    )


def state_names(result: pp.pandapowerNet) -> list[StateName]:
    states, stages = result.res_tnep_state, result.res_tnep_stage["name"].tolist()
    found = []
    for stage, scenario, name, losses_mw in states[["stage", "scenario", "name", "losses_mw"]].itertuples(index=False):
        names = [stages[stage]] * (len(stages) > 1) + [name] * (len(states) > len(stages))
        found.append(StateName(stage, scenario, ", ".join(map(str, names)) or "base", losses_mw))
    return found


def _figures(verdict: AcVerdict) -> tuple[Any, ...]:
    return verdict.converged, verdict.ok, verdict.max_loading_percent, verdict.min_vm_pu, verdict.max_vm_pu
