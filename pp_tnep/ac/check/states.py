"""The check of operating states by pandapower, each with its outages, and the tables that collect the verdicts."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ...options import Element, OutageOptions
from ...tables.editing import copy_net
from ..net.data_check import lack_of_ac_data
from ..net.outages import allows_correction, joint_outages, list_outages
from ..net.power_flow import AcVerdict, run_power_flow
from ..net.reading import read_network
from ..net.set_points import SetPoint, apply_set_points, changes
from .contingency import OutageCheck, Rules, Survival
from .lack import Collapse, Lack, collapse_of
from .report import ADJUSTED, FAILS, HOLDS, NEEDS_EQUIPMENT, AcReport
from .single import adjusted

CORRECTIONS = "res_tnep_ac_correction"

_STATE = {"stage": int, "scenario": int}
_OUTAGE = {"outage_element": object, "outage_index": int}
_FIGURES = {"converged": bool, "ok": bool, "max_loading_percent": float, "min_vm_pu": float, "max_vm_pu": float}
_LOSSES = {"dc_losses_mw": float, "ac_losses_mw": float}
_PLACE = {"element": object, "index": int}
_COLUMNS: dict[str, dict[str, type]] = {
    "states": {
        **{**_STATE, "name": object, **_FIGURES, **_LOSSES, "outages": int, "outages_failed": int},
        **{"method": object, "binds": bool, "set_points_of": int, "hours": float, "verdict": object},
    },
    "violations": {
        **{**_STATE, **_OUTAGE, "kind": object, **_PLACE},
        **{"value": float, "limit": float, "unit": object, "name": object},
    },
    "outages": {**_STATE, **_OUTAGE, **_FIGURES, "corrected": bool, "method": object},
    "corrections": {**_STATE, **_OUTAGE, **_PLACE, "column": object, "value": float},
    "set_points": {**_STATE, **_PLACE, "column": object, "value": float},
    "lacking": {**_STATE, "kind": object, **_PLACE, "value": float, "unit": object, "name": object},
    "collapses": {**_STATE, "load_share": float, "weakest_buses": object},
}
_INTACT: Element = ("", -1)
_MOST_COLLAPSES = 12  # states whose limit of load is looked for
_CONTINGENCY_ROUNDS, _NEW_CONTINGENCIES = 4, 3


@dataclass(frozen=True)
class StateName:
    stage: int
    scenario: int
    name: str
    dc_losses_mw: float
    binds: bool = True  # whether its outages are run, and a plan made with ac=True must hold in it
    set_points_of: int = -1  # the scenario whose voltage set points, taps and shunt steps it has; -1 for the net's
    hours: float = math.nan  # of a year, that it stands for
    is_adjusted: bool = False  # it fails at the set points that it was given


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

    def run(self, state: StateName, net: pp.pandapowerNet, given: Sequence[SetPoint] = ()) -> None:
        """`given` are set points that were found for it already, in place of the net's."""
        rules, key, lacks = self._rules, (state.stage, state.scenario), list[Lack]()
        points, contingencies = {point[:3]: point for point in given}, list[Sequence[Element]]()
        original = net
        for turn in range(_CONTINGENCY_ROUNDS + 2):
            if points:
                apply_set_points(net := copy_net(net), points.values())
            intact = run_power_flow(net, rules.options)
            is_due = rules.adjust and not intact.ok and not turn
            taken = {} if is_due or not state.binds else self._outages(net)
            survivals, later_lacks = self._survivals(key, net, intact.in_brief() if rules.brief else intact, taken)
            failed = self._preventable(survivals) if intact.ok and not lacks else []
            contingencies += [taken[outage] for outage in failed if taken[outage] not in contingencies][
                :_NEW_CONTINGENCIES
            ]
            if not (is_due or failed) or turn > _CONTINGENCY_ROUNDS:
                break
            found, lacks = adjusted(net, rules, contingencies)
            points |= {point[:3]: point for point in found if is_due or not lacks}
        if not intact.converged and self.wants_collapse:
            network = read_network(net, rules.options)
            self.note_collapse(state, collapse_of(network, network.scheduled_point(), net.bus.index.to_numpy()))
        for outage, (verdict, action) in survivals.items():
            self._rows["outages"].append((*key, *outage, *_figures(verdict), bool(action), verdict.method))
            self._rows["corrections"] += [(*key, *outage, *point) for point in action]
        if points:
            state = replace(state, is_adjusted=True, set_points_of=state.scenario)
            self._rows["set_points"] += [(*key, *point) for point in changes(original, points.values())]
        self.note(state, intact, [*lacks, *later_lacks], survivals)

    def take_over(self, passed: AcReport) -> set[tuple[int, int]]:
        """States that hold, from another check. Returns their stages and scenarios."""
        for name in ("states", "outages", "corrections"):
            self._rows[name] += getattr(passed, name)[list(_COLUMNS[name])].itertuples(index=False, name=None)
        return {*passed.states[list(_STATE)].itertuples(index=False, name=None)}

    @property
    def wants_collapse(self) -> bool:
        return len(self._rows["collapses"]) < _MOST_COLLAPSES

    def note_collapse(self, state: StateName, collapse: Collapse) -> None:
        buses = ", ".join(map(str, collapse.weakest_buses))
        self._rows["collapses"].append((state.stage, state.scenario, collapse.load_share, buses))

    def _outages(self, net: pp.pandapowerNet) -> dict[Element, Sequence[Element]]:
        if not (criterion := self._rules.criterion):
            return {}
        single = list_outages(net, criterion, exempt := self._exempt(criterion))
        return {**{outage: [outage] for outage in single}, **joint_outages(net, criterion, exempt)}

    def _survivals(
        self, key: tuple[int, int], net: pp.pandapowerNet, intact: AcVerdict, taken: Mapping[Element, Sequence[Element]]
    ) -> tuple[dict[Element, Survival], list[Lack]]:
        """Also what the outages lack that no action cures."""
        if not taken:
            return {}, []
        check = OutageCheck(net, intact, self._rules, self._actions.get(key, {}))
        found = check.run(taken)
        self._not_corrected += check.not_corrected
        return found, [lack for outage, lacks in check.lacks.items() if not found[outage].verdict.ok for lack in lacks]

    def _preventable(self, survivals: Mapping[Element, Survival]) -> list[Element]:
        """The outages that only other set points in the intact grid can cure, the most loaded first."""
        criterion = self._rules.criterion
        failed = [outage for outage, each in survivals.items() if not each.verdict.ok and self._rules.adjust]
        failed = [outage for outage in failed if criterion and not allows_correction(outage, criterion)]
        return sorted(failed, key=lambda k: -np.nan_to_num(survivals[k].verdict.max_loading_percent, nan=math.inf))

    def note(
        self,
        state: StateName,
        intact: AcVerdict,
        lacks: Sequence[Lack] = (),
        survivals: Mapping[Element, Survival] | None = None,
    ) -> None:
        """A state that has been run."""
        verdicts = {outage: each.verdict for outage, each in (survivals or {}).items()}
        for outage, verdict in {_INTACT: intact, **verdicts}.items():
            self._note_violations(state, outage, verdict)
        self._note_state(state, intact, [verdict.ok for verdict in verdicts.values()])
        if not all(verdict.ok for verdict in (intact, *verdicts.values())):
            largest = {lack[:3]: lack for lack in sorted(lacks, key=lambda lack: lack.value)}
            self._rows["lacking"] += [(state.stage, state.scenario, *lack, "") for lack in reversed(largest.values())]

    def report(self, set_points: Sequence[pd.DataFrame] = ()) -> AcReport:
        """`set_points` are those of the states that were adjusted elsewhere."""
        tables = {name: report_table(name, rows) for name, rows in self._rows.items()}
        if parts := [table for table in (*set_points, tables["set_points"]) if len(table)]:
            tables["set_points"] = pd.concat(parts)[list(_COLUMNS["set_points"])]
        tables = {
            name: table.sort_values(list(_STATE), kind="stable", ignore_index=True) for name, table in tables.items()
        }
        for table in (tables["violations"], tables["lacking"]):
            for element, rows in table[table["index"] >= 0].groupby("element"):
                names = self._source[element]["name"].reindex(rows["index"])
                table.loc[rows.index, "name"] = np.where(names.isna(), "", names.astype(str))
        remarks = [f"This says little, since {lack}."] if (lack := lack_of_ac_data(self._source)) else []
        if self._not_corrected:
            why = "the intact grid fails too, or " if self._rules.brief else ""
            remarks.append(
                f"No corrective action was sought for {self._not_corrected:,} of the failed outages: "
                f"{why}the work set aside for it ran out. AcOptions(effort=) raises that."
            )
        return AcReport(**tables, notes=tuple(remarks))

    def _note_state(self, state: StateName, intact: AcVerdict, passed: list[bool]) -> None:
        converged, ok, *figures = _figures(intact)
        holds = ok and all(passed)
        if_held, if_not = ADJUSTED if state.is_adjusted else HOLDS, NEEDS_EQUIPMENT if self._rules.adjust else FAILS
        self._rows["states"].append(
            (
                *(state.stage, state.scenario, state.name, converged, holds, *figures),
                *(state.dc_losses_mw, intact.losses_mw, len(passed), passed.count(False)),
                *(intact.method, state.binds, state.set_points_of, state.hours),
                if_held if holds else if_not,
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
    columns = ["stage", "scenario", "name", "losses_mw", "hours"]
    for stage, scenario, name, losses_mw, hours in states[columns].itertuples(index=False):
        names = [stages[stage]] * (len(stages) > 1) + [name] * (len(states) > len(stages))
        found.append(StateName(stage, scenario, ", ".join(map(str, names)) or "base", losses_mw, hours=hours))
    return found


def _figures(verdict: AcVerdict) -> tuple[Any, ...]:
    return verdict.converged, verdict.ok, verdict.max_loading_percent, verdict.min_vm_pu, verdict.max_vm_pu
