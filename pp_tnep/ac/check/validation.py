"""`validate_ac`: the AC check of a net, or of every state of a plan."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from typing import Any

import pandapower as pp
import pandas as pd

from ...errors import InputError
from ...model.clock import Clock
from ...options import Element, OutageOptions
from ...tables.checks.unmodelled import note_unchecked
from ...tables.columns import Findings
from ...tables.defaults import with_defaults
from ...tables.record import restored
from ...tables.writing.saved import read_result
from ...tables.writing.stage_net import at_stage
from ..options import AcOptions
from .controls import SetPoint
from .data_check import lack_of_ac_data, missing_values
from .outages import OutageCheck, check_named, list_outages
from .power_flow import Verdict, run_power_flow
from .report import AcReport

logger = logging.getLogger(__name__)

CORRECTIONS = "res_tnep_ac_correction"

_STATE = {"stage": int, "scenario": int}
_OUTAGE = {"outage_element": object, "outage_index": int}
_FIGURES = {"converged": bool, "ok": bool, "max_loading_percent": float, "min_vm_pu": float, "max_vm_pu": float}
_LOSSES = {"dc_losses_mw": float, "ac_losses_mw": float}
_PLACE = {"element": object, "index": int}
_COLUMNS: dict[str, dict[str, type]] = {
    "states": {**_STATE, "name": object, **_FIGURES, **_LOSSES, "outages": int, "outages_failed": int},
    "violations": {
        **_STATE,
        **_OUTAGE,
        "kind": object,
        **_PLACE,
        "value": float,
        "limit": float,
        "unit": object,
        "name": object,
    },
    "outages": {**_STATE, **_OUTAGE, **_FIGURES, "corrected": bool},
    "corrections": {**_STATE, **_OUTAGE, **_PLACE, "column": object, "value": float},
}
_INTACT: Element = ("", -1)
_STEPS_IN_AC = 24  # in each stage of long profiles


def validate_ac(
    net: pp.pandapowerNet, *, n_minus_1: bool | OutageOptions = False, options: AcOptions | None = None
) -> AcReport:
    """Check a net with pandapower's AC power flow, reactive limits enforced. The net is not changed.

    A result of `plan` or `evaluate` is checked in every stage and scenario; of profiles of more than 48 steps, in the
    24 likeliest to fail. A state passes if the power flow
    converges with all load served, and loadings, voltages, angles and the P and Q of generators and slacks within
    their limits. The intact grid is taken as it stands: nothing is adjusted to make it pass.

    Args:
        n_minus_1: also take out one circuit at a time. True is the criterion that a result was planned for, else
            every branch. Unless the criterion is preventive, an outage that breaks a limit still passes if a
            corrective action is found that the power flow confirms; the report lists it.
        options: the voltage band of buses that have none, and what corrective action may adjust. The default is
            what a result was planned with.

    Example:
        >>> report = validate_ac(expanded)
        >>> report.ok, report.violations
    """
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"validate_ac needs a pandapower net, not a {type(net).__name__}")
    if not isinstance(n_minus_1, OutageOptions) and n_minus_1 not in (True, False):
        raise InputError(f"n_minus_1 must be True, False or OutageOptions, not {n_minus_1!r}")
    if not isinstance(options, AcOptions | None):
        raise InputError(f"options must be AcOptions, not {options!r}")
    if problems := missing_values(net):
        raise InputError(problems)
    findings = Findings()
    net = with_defaults(restored(net), findings)
    if "res_tnep" in net and not len(net.get("res_tnep_state", ())):
        findings.warnings.append("the res_tnep_* tables are missing, so only the state that the net holds is checked")
    note_unchecked(net, findings)
    for warning in findings.warnings:
        logger.warning("%s", warning)
    planned = net.get("res_tnep", {}).get("options", {})
    if isinstance(n_minus_1, OutageOptions):
        check_named(net, n_minus_1)
        criterion: OutageOptions | None = n_minus_1
    else:
        criterion = _revived(OutageOptions, planned.get("n_minus_1")) if n_minus_1 else None
    options = options or _revived(AcOptions, planned.get("ac"))
    report = check_states(net, options, criterion, planned.get("redispatch", True), Clock())
    if len(report.states) < (count := len(net.get("res_tnep_state", ()))):
        findings.warnings.append(
            f"Only {len(report.states)} of {count:,} time steps were run: those likeliest to fail."
        )
    return replace(report, notes=(*report.notes, *findings.warnings))


def check_states(
    net: pp.pandapowerNet, options: AcOptions, criterion: OutageOptions | None, redispatch: bool, clock: Clock
) -> AcReport:
    rows: dict[str, list[tuple[Any, ...]]] = {name: [] for name in _COLUMNS}

    def note(state: _State, outage: Element, verdict: Verdict) -> None:
        for violation in verdict.violations:
            name = state.net[violation.element].at[violation.row, "name"] if violation.row >= 0 else None
            rows["violations"].append((*state.key, *outage, *violation, "" if pd.isna(name) else str(name)))

    for state in _states(net):
        clock.check()
        intact = run_power_flow(state.net, options)
        note(state, _INTACT, intact)
        passed = []
        if criterion:
            check = OutageCheck(state.net, options, criterion, redispatch, _planned_actions(net, state), clock)
            for outage in list_outages(state.net, criterion, _exempt(net, criterion)):
                verdict, action = check.run(outage)
                note(state, outage, verdict)
                passed.append(verdict.ok)
                rows["outages"].append((*state.key, *outage, *_figures(verdict, verdict.ok), bool(action)))
                rows["corrections"] += [(*state.key, *outage, *point) for point in action]
        figures = _figures(intact, intact.ok and all(passed))
        losses = (state.dc_losses_mw, intact.losses_mw)
        rows["states"].append((*state.key, state.name, *figures, *losses, len(passed), passed.count(False)))

    tables = {name: report_table(name, rows[name]) for name in _COLUMNS}
    lack = lack_of_ac_data(net)
    return AcReport(**tables, notes=(f"This says little, since {lack}.",) if lack else ())


def report_table(name: str, rows: list[tuple[Any, ...]]) -> pd.DataFrame:
    return pd.DataFrame(rows, columns=list(_COLUMNS[name])).astype(_COLUMNS[name])


@dataclass(frozen=True)
class _State:
    key: tuple[int, int]  # stage and scenario
    name: str
    net: pp.pandapowerNet
    dc_losses_mw: float


def _states(net: pp.pandapowerNet) -> Iterator[_State]:
    """The state that a result holds is checked as it stands, with whatever the user has changed in it since."""
    if not len(net.get("res_tnep_state", ())):
        yield _State((0, 0), "base", net, math.nan)
        return
    net = read_result(net)
    states, stages = net.res_tnep_state, net.res_tnep_stage
    held, states = (states["stage"].max(), net.res_tnep["scenario"]), _checked_states(net)
    for stage, scenario, name, losses_mw in states[["stage", "scenario", "name", "losses_mw"]].itertuples(index=False):
        names = [stages.at[stage, "name"]] * (len(stages) > 1) + [name] * (len(net.res_tnep_state) > len(stages))
        state_net = net if (stage, scenario) == held else at_stage(net, stage, scenario)
        yield _State((stage, scenario), ", ".join(map(str, names)) or "base", state_net, losses_mw)


def _checked_states(result: pp.pandapowerNet) -> pd.DataFrame:
    """All, or of long profiles: each stage's peak, its lowest load, and the steps in which branches are loaded most."""
    states, key = result.res_tnep_state, ["stage", "scenario"]
    has_profiles = any(name.startswith("res_tnep_profile") for name in result)
    if not has_profiles or result.res_tnep["options"].get("ac") or states["scenario"].max() < 2 * _STEPS_IN_AC:
        return states
    load = states.groupby("stage")["load_mw"]
    by_loading = states.sort_values("max_loading_percent", ascending=False, kind="stable")
    ranked = [states.loc[load.idxmax()], states.loc[load.idxmin()], by_loading.groupby("stage").head(3)]
    ranked += [result.res_tnep_binding, by_loading]
    chosen = pd.concat([table[key] for table in ranked]).drop_duplicates().groupby("stage").head(_STEPS_IN_AC)
    return states.merge(chosen, on=key)


def _revived(kind: Any, saved: Any) -> Any:
    """An option object from the plain values that a result keeps; the default one if it keeps none."""
    known = {field.name for field in fields(kind)}
    return (
        kind(**{name: value for name, value in saved.items() if name in known}) if isinstance(saved, dict) else kind()
    )


def _exempt(net: pp.pandapowerNet, criterion: OutageOptions) -> list[Element]:
    if isinstance(criterion.exempt, str):
        found = net.get("res_tnep_exempt", pd.DataFrame(columns=["element", "index"]))
        return list(found[["element", "index"]].itertuples(index=False, name=None))
    return [(element, index) for element, index in criterion.exempt]


def _planned_actions(net: pp.pandapowerNet, state: _State) -> dict[Element, list[SetPoint]]:
    actions: dict[Element, list[SetPoint]] = {}
    if CORRECTIONS in net:
        for row in net[CORRECTIONS][list(_COLUMNS["corrections"])].itertuples(index=False, name=None):
            if row[:2] == state.key:
                actions.setdefault(row[2:4], []).append(SetPoint(*row[4:]))
    return actions


def _figures(verdict: Verdict, ok: bool) -> tuple[Any, ...]:
    return verdict.converged, ok, verdict.max_loading_percent, verdict.min_vm_pu, verdict.max_vm_pu
