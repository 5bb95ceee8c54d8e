"""`validate_ac`: the AC check of a net, or of every state of a plan."""

from __future__ import annotations

import copy
import logging
import math
from dataclasses import fields, replace
from typing import Any

import pandapower as pp
import pandas as pd

from ...errors import InputError
from ...model.operation.verification import assess
from ...options import OutageOptions, Profiles, StudyOptions
from ...tables.checks.options import check_running_options
from ...tables.checks.plausibility import implausible
from ...tables.checks.unmodelled import note_unchecked
from ...tables.columns import Findings
from ...tables.defaults import with_defaults
from ...tables.reading.formulation import formulate
from ...tables.reading.interfaces import TABLE as INTERFACES
from ...tables.reading.plans import read_plan
from ...tables.record import restored
from ...tables.writing.result import expanded_net
from ...tables.writing.saved import original, read_result
from ...tables.writing.stage_net import at_stage
from ..net.controls import shares_slack
from ..net.data_check import missing_values
from ..net.outages import check_named
from ..options import AcOptions
from .contingency import Rules
from .profiles import ProfileCheck, is_long
from .report import AcReport
from .states import StateChecks, StateName, state_names

logger = logging.getLogger(__name__)


def validate_ac(
    net: pp.pandapowerNet,
    *,
    n_minus_1: bool | OutageOptions = False,
    options: AcOptions | None = None,
    profiles: Profiles | None = None,
    adjust: bool = False,
    workers: int = 1,
) -> AcReport:
    """Check a net with an AC power flow, reactive limits enforced. The net is not changed.

    A result of `plan` or `evaluate` is checked in every stage and in every scenario or time step. A state passes if the
    power flow converges with all load served, and loadings, voltages, angles and the P and Q of generators and slacks
    within their limits. Unless `adjust` is set, the intact grid is taken as it stands. Many steps or
    outages are solved in one batch, and pandapower runs those that bind; the report says which.

    Args:
        n_minus_1: also take out one circuit at a time; of more than 48 time steps, in those that bind. True is the
            criterion that a result was planned for, else every branch. Unless the criterion is preventive, an outage
            that breaks a limit still passes if a corrective action is found that the power flow confirms; the report
            lists it.
        options: the voltage band of buses that have none, who covers the losses, and what corrective action may
            adjust. The default is what a result was planned with.
        profiles: time steps in which to run the net as it stands, with every unit at its schedule.
        adjust: let the free controls move in each state that fails: the dispatch, voltage set points, taps and shunts.
            The report then says which states need equipment, and what they lack.
        workers: processes that share out the steps and outages.

    Example:
        >>> report = validate_ac(expanded)
        >>> report.ok, report.violations
    """
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"validate_ac needs a pandapower net, not a {type(net).__name__}")
    if not isinstance(n_minus_1, OutageOptions) and n_minus_1 not in (True, False):
        raise InputError(f"n_minus_1 must be True, False or OutageOptions, not {n_minus_1!r}")
    if adjust not in (True, False):
        raise InputError(f"adjust must be True or False, not {adjust!r}")
    if not isinstance(options, AcOptions | None):
        raise InputError(f"options must be AcOptions, not {options!r}")
    findings = Findings()
    check_running_options({"workers": workers, "progress": None}, findings)
    findings.raise_problems()
    logger.info("reading: checking the net and the options")
    if problems := missing_values(net):
        raise InputError(problems)
    net = with_defaults(restored(net), findings)
    if "res_tnep" in net and not len(net.get("res_tnep_state", ())):
        findings.warnings.append("the res_tnep_* tables are missing, so only the state that the net holds is checked")
    note_unchecked(net, findings)
    for warning in (*findings.warnings, *implausible(net)):
        logger.warning("%s", warning)
    planned = net.get("res_tnep", {}).get("options", {})
    if isinstance(n_minus_1, OutageOptions):
        check_named(net, n_minus_1)
        criterion: OutageOptions | None = n_minus_1
    else:
        criterion = _revived(OutageOptions, planned.get("n_minus_1")) if n_minus_1 else None
    redispatch = planned.get("redispatch", True)
    options = as_planned(
        options or _revived(AcOptions, planned.get("ac")), planned.get("distributed_slack"), redispatch
    )
    rules = rules_for(options, criterion, redispatch, int(workers))
    rules = replace(rules, adjust=bool(adjust), holds_stores="res_tnep_storage" in net or profiles is not None)
    logger.info("verification: AC power flow in every state%s", ", and after outages" if criterion else "")
    report = check_states(net, rules) if profiles is None else _check_profiles(net, profiles, rules)
    logger.info(
        "writing back: the report, in which %d of %d states pass", report.states["ok"].sum(), len(report.states)
    )
    notes = [*report.notes, *findings.warnings]
    if criterion and not criterion.preventive and "res_tnep_storage" in net:
        logger.warning("%s", note := "The AC check leaves out the energy that stores hold after an outage.")
        notes.append(note)
    if len(report.states) > 1 and not report.states["converged"].all() and not shares_slack(net, options):
        notes.append("One slack covers all losses. AcOptions(distributed_slack=True) shares them by slack_weight.")
    return replace(report, notes=tuple(notes))


def as_planned(options: AcOptions, distributed_slack: bool | None, redispatch: bool) -> AcOptions:
    """Losses are shared in AC if the study shares them."""
    shared = options.distributed_slack is None and distributed_slack and not redispatch
    return replace(options, distributed_slack=True) if shared else options


def rules_for(options: AcOptions, criterion: OutageOptions | None, redispatch: bool, workers: int) -> Rules:
    return Rules(
        options, criterion, redispatch, workers, correction_work=max(options.effort, 1) * Rules.correction_work
    )


def check_states(net: pp.pandapowerNet, rules: Rules) -> AcReport:
    """The state that a short result holds is checked as it stands, with whatever the user has changed in it since."""
    if not len(net.get("res_tnep_state", ())):
        checks = StateChecks(net, rules)
        checks.run(StateName(0, 0, "base", math.nan), net)
        return checks.report()
    net = read_result(net)
    if is_long(net):
        formulation = formulate(*original(net))
        return ProfileCheck(formulation, read_plan(formulation, net.res_tnep_built, Findings()), net, rules).run()
    checks, held = StateChecks(net, rules), (net.res_tnep_state["stage"].max(), net.res_tnep["scenario"])
    for state in state_names(net):
        state = replace(state, set_points_of=state.scenario if len(net.res_tnep_set_point) else -1)
        checks.run(state, net if (state.stage, state.scenario) == held else at_stage(net, state.stage, state.scenario))
    return checks.report()


def _check_profiles(net: pp.pandapowerNet, profiles: Profiles, rules: Rules) -> AcReport:
    """The DC model only ranks the steps."""
    criterion = rules.criterion
    if criterion and isinstance(criterion.exempt, str):
        exempt = net.res_tnep_exempt[["element", "index"]].itertuples(index=False, name=None)
        criterion = replace(criterion, exempt=list(exempt))
    if criterion:  # what a plan has built is part of the grid now, and its candidates are gone
        named = criterion.outages and [each for each in criterion.outages if each[0] != "tnep_candidate"]
        ranking = replace(criterion, outages=named, exempt=(), preventive=False)
        ranking = replace(ranking, groups=None, n_minus_1_1=(), redispatch_limit_mw=None)
    options = StudyOptions(
        profiles=profiles,
        losses=False,
        redispatch=False,
        distributed_slack=shares_slack(net, rules.options),
        n_minus_1=ranking if criterion else False,
    )
    net = copy.copy(net)
    whole = {name: net[name] for name in (INTERFACES, "trafo", "tnep_candidate") if name in net}
    net[INTERFACES], net["trafo"] = pd.DataFrame(), net.trafo.drop(columns="controllable", errors="ignore")
    formulation = formulate(net, pd.DataFrame(columns=["from_bus", "to_bus", "cost"], index=pd.RangeIndex(0)), options)
    plan = formulation.study.candidates.at_least
    result = expanded_net(formulation, assess(formulation.study, plan, 0.0, rules.workers))
    result.res_tnep_state["losses_mw"] = math.nan
    for each in (formulation.net, result):
        each.update(whole)
    return ProfileCheck(formulation, plan, result, replace(rules, criterion=criterion), as_given=True).run()


def _revived(kind: Any, saved: Any) -> Any:
    """An option object from the plain values that a result keeps; the default one if it keeps none."""
    known = {field.name for field in fields(kind)}
    return (
        kind(**{name: value for name, value in saved.items() if name in known}) if isinstance(saved, dict) else kind()
    )
