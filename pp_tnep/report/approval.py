"""Whether a plan can be approved and what is still to do, in a planner's words."""

from __future__ import annotations

from typing import NamedTuple

import pandapower as pp

from ..ac import AcReport
from ..ac.check.report import ADJUSTED, FAILS
from ..ac.net.data_check import lack_of_ac_data
from ..tables.wording import NEGLIGIBLE_MW, Names, amount, counted, joined
from .inputs import assumptions

_MOST_PLACES = 3
_CURES = {
    "capacitor": "Add capacitors: up to {}.",
    "reactor": "Add reactors: up to {}.",
    "rating": "Raise ratings, or add circuits alongside: by up to {}.",
    "generation": "Provide more supply, or a stronger connection to it: up to {}.",
    "load": "Provide a way out for surplus generation, or allow it to be lowered: up to {}.",
}


class Approval(NamedTuple):
    verdict: str
    grounds: str
    to_do: list[str]
    tone: str  # "good", "bad" or none


def approval_of(expanded: pp.pandapowerNet, names: Names, ac: AcReport | None) -> Approval:
    result, is_judged = expanded.res_tnep, ac is not None and not lack_of_ac_data(expanded)
    fails = result["status"] == "infeasible"
    if fails and not expanded.res_tnep_stage["feasible"].all():
        to_do = [
            "See where the grid falls short, below, and offer further circuits or generation there.",
            "Then plan again, and check the new plan in the AC power flow.",
        ]
        return Approval("The plan cannot be approved.", "It fails already in the DC model.", to_do, "bad")
    if fails or result["status"] == "fails_in_ac" or (is_judged and not ac):
        grounds, to_do = _failure(expanded, ac), _repairs(expanded, names, ac) + _open_checks(expanded, ac, is_judged)
        return Approval("The plan cannot be approved as it stands.", grounds, to_do, "bad")
    to_do = _open_checks(expanded, ac, is_judged) + _open_decisions(expanded)
    grounds = "It holds in the DC model, which knows neither voltage nor reactive power."
    if ac is not None and is_judged:
        is_adjusted = "verdict" in ac.states and (ac.states["verdict"] == ADJUSTED).any()
        grounds = "It holds in the DC model and in the AC power flow"
        grounds += " of the intact grid" * bool(result["options"]["n_minus_1"] and not len(ac.outages))
        grounds += ", once the operator has adjusted the set points." if is_adjusted else "."
    elif result["options"].get("ac"):
        grounds = "It held in the AC power flow when it was made, and was not checked again for this report."
    verdict = (
        "The plan cannot be approved until the steps below are done."
        if to_do
        else "The plan can be approved, as far as this study goes."
    )
    return Approval(verdict, f"{grounds} {_security(expanded)}", to_do, "" if to_do else "good")


def _failure(expanded: pp.pandapowerNet, ac: AcReport | None) -> str:
    result = expanded.res_tnep
    if result["status"] == "fails_in_ac":
        failed, steps = result["ac_states_failed"], result["ac_states"]
        return f"It was made to hold in AC, but fails in {failed:,} of its {steps:,} steps."
    if ac is None or ac.ok:
        return "No plan was found that meets the study's requirements, and this is the closest."
    where = f" in {(~ac.states['ok']).sum():,} of the {len(ac.states):,} states that were run" * (len(ac.states) > 1)
    text = f"It holds in the DC model, but fails in the AC power flow{where}"
    if _fails_only_after_outages(ac):
        text += f", after {counted(int((~ac.outages['ok']).sum()), 'outage')}"
    text += ", even with the best set points that were found." if len(ac.lacking) else "."
    if count := len(ac.diverged):
        text += " The power flow has no solution" + f" in {count:,} of them" * bool(where)
        text += ", which points to a voltage collapse or to faulty data."
    return text


def _fails_only_after_outages(ac: AcReport) -> bool:
    return bool((ac.violations["outage_element"].fillna("") != "").all())


def _has_unadjusted_failures(ac: AcReport) -> bool:
    is_unadjusted = "verdict" not in ac.states or bool((ac.states["verdict"] == FAILS).any())
    return is_unadjusted and not _fails_only_after_outages(ac)


def _repairs(expanded: pp.pandapowerNet, names: Names, ac: AcReport | None) -> list[str]:
    is_for_ac, steps = bool(expanded.res_tnep["options"].get("ac")), []
    if ac is not None and len(ac.lacking):
        for kind, rows in ac.lacking_by_element.groupby("kind", sort=False):
            places = [
                f"{amount(row['most'], 1)} {row['unit']} at {names.element(row['element'], row['index'])}"
                for row in rows.to_dict("records")
            ]
            steps.append(_CURES[str(kind)].format(joined(places, _MOST_PLACES + 1)))
    elif ac is not None and not is_for_ac and _has_unadjusted_failures(ac):
        steps.append("Check whether other set points cure it: dispatch, voltages and taps were left as they are.")
    if ac is not None and len(ac.collapses):
        share = ac.collapses["load_share"].min()
        steps.append(
            f"Support the weakest buses' voltage: the power flow solves only up to {100 * share:.0f} % of the load."
            if share
            else "Check the grid's data: the power flow has no solution at a hundredth of the load either."
        )
    offers = "such equipment" if ac is not None and len(ac.lacking) else "capacitors, reactors or circuits"
    return [
        *steps,
        f"Offer {offers} as candidates where limits are broken, and plan again under the AC power flow. "
        "The cost of that is not in the investment above.",
    ]


def _open_checks(expanded: pp.pandapowerNet, ac: AcReport | None, is_judged: bool) -> list[str]:
    options = expanded.res_tnep["options"]
    if options.get("ac"):  # planning ran all of them
        return []
    if lack_of_ac_data(expanded):
        return ["Add resistances, reactive loads and the generators' reactive limits, and check the plan in AC."]
    if ac is None or not is_judged:
        return ["Check the plan in the AC power flow."]
    steps = []
    if (others := len(expanded.res_tnep_state) - len(ac.states)) > 0:
        steps.append(f"Run the AC power flow in the {counted(others, 'state')} that this report left out.")
    if options["n_minus_1"] and not len(ac.outages):
        steps.append("Run the outages in the AC power flow; so far they are checked in the DC model only.")
    return steps


def _open_decisions(expanded: pp.pandapowerNet) -> list[str]:
    steps = []
    if (shed_mw := expanded.res_tnep["shed_mw"]) > NEGLIGIBLE_MW:
        steps.append(f"Decide whether it is acceptable to shed up to {amount(shed_mw, 1)} MW.")
    if exempt := len(expanded.res_tnep_exempt):
        steps.append(f"Confirm that the N-1 criterion may leave out {counted(exempt, 'outage')}.")
    if assumptions(expanded):
        steps.append("Replace the assumed figures with your own, and plan again.")
    return steps


def _security(expanded: pp.pandapowerNet) -> str:
    """What the verdict takes for granted about outages."""
    options = expanded.res_tnep["options"]
    if not (criterion := options["n_minus_1"]):
        return "It was not planned to survive outages."
    criterion = criterion if isinstance(criterion, dict) else {}
    if criterion.get("preventive") or not options["redispatch"]:
        return "It survives the outages of branches without redispatch."
    limit_mw = criterion.get("redispatch_limit_mw")
    extent = "freely and in time" if limit_mw is None else f"in time, by up to {amount(limit_mw, 1)} MW"
    return f"After an outage, it counts on generators being redispatched {extent}."
