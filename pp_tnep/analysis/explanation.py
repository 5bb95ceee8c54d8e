"""`explain`: why each circuit of a plan is there, and what could stand in for it."""

from __future__ import annotations

import logging
import math
import re
import textwrap
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from contextlib import suppress
from copy import deepcopy
from dataclasses import asdict, fields
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ..errors import InputError
from ..model.clock import Clock
from ..model.problem.study import Plan
from ..progress import Listener, share_listener
from ..tables.checks.options import check_running_options
from ..tables.columns import Findings, numbers
from ..tables.reading.formulation import formulate
from ..tables.reading.plans import additions, read_plan
from ..tables.reading.projects.candidates import TABLE
from ..tables.reading.projects.shunts import TABLE as SHUNT_TABLE
from ..tables.wording import TIMES, Names, amount, counted, joined, printable
from ..tables.writing.saved import original, read_result
from .replacement import Circuit, Rival, Rivals, without
from .take_out import Consequence, Consequences, Examined

logger = logging.getLogger(__name__)

_COLUMNS = (
    *("circuit", "element", "index", "candidate", "stage", "from_bus", "to_bus", "cost", "reason", "why"),
    *(field.name for field in fields(Consequence)),
    *("replacement", "replacement_built", "extra_cost", "replacement_proved", "in_plans", "of_plans", "shared"),
)
_VERBS = (("add", "in"), ("move", "to"), ("leave out", ""))
NOT_LOOKED_FOR = "Not looked for."
_SAME_COST = 1e-6  # of the objective
USUAL_SECONDS = 20.0
_TAKING_OUT = 0.9  # of the progress bar; the rest is for the replacements
_LEAST_SECONDS = 2.0  # in which a small study is examined in full
_UNEXAMINED = asdict(
    Consequence(operating_saving=math.nan, shed_mw=math.nan, spill_mw=math.nan, needed_hours=math.nan)
) | {"feasible_without": None}


class Explanation(pd.DataFrame):
    """What `explain` returns: a DataFrame that shows its words. Any selection from it is an ordinary one."""

    def __repr__(self) -> str:
        blocks = []
        for row in self._readable().to_dict("records"):
            lines = [f"{row.pop('Circuit')}, cost {row.pop('Cost')}"]
            for label, text in row.items():
                lines += textwrap.wrap(f"{label}: {text}", 100, initial_indent="  ", subsequent_indent="    ")
            blocks.append("\n".join(lines))
        blocks += [textwrap.fill(note, 100) for note in self.attrs.get("notes", ())]
        return "\n\n".join(blocks) or "Nothing is built."

    def _repr_html_(self) -> str:
        with pd.option_context("display.max_colwidth", None):
            # The classes keep a notebook's MathJax away from dollar signs in names.
            return self._readable().to_html(justify="left", classes=["tex2jax_ignore", "mathjax_ignore"])

    def _readable(self) -> pd.DataFrame:
        table = pd.DataFrame(self).reindex(columns=_COLUMNS)
        return pd.DataFrame(
            {
                "Circuit": table["circuit"],
                "Cost": table["cost"].map(amount),
                "Why": table["why"],
                "Instead": table["replacement"],
                "In near-optimal plans": [
                    f"{row.in_plans} of {row.of_plans}" if row.of_plans > 1 else "no other was found"
                    for row in table.itertuples()
                ],
            }
        )


def explain(
    expanded: pp.pandapowerNet,
    *,
    time_limit: float = USUAL_SECONDS,
    near_optimal: float = 0.05,
    progress: bool | Listener | None = None,
) -> Explanation:
    """Say of each circuit that a plan builds what happens without it, and what the cheapest replacement costs.

    Args:
        expanded: a result of `plan` or `evaluate`, also one that was saved and read again. It is not changed.
        time_limit: seconds for the whole call. Where all steps would take longer, a sample stands for them, and
            replacements get the time that is left. 0 searches for none, and allows the usual time for the rest.
        near_optimal: how much more than this plan a near-optimal one may cost, as a share of the investment.
        progress: as for `evaluate`.

    Returns:
        A table with a row for each new circuit and shunt; `docs/report.md` describes the columns.
        `attrs["notes"]` says what was sampled or left unexamined, which is also logged as warnings.

    Example:
        >>> explain(plan(cases.garver6(), losses=False))[["circuit", "shed_mw", "extra_cost"]]
    """
    for name, value in (("time_limit", time_limit), ("near_optimal", near_optimal)):
        if isinstance(value, bool) or not isinstance(value, int | float | np.number) or not value >= 0:
            raise InputError(f"{name} must be a number from 0, not {value!r}")
    seconds, findings = float(time_limit), Findings()
    check_running_options({"workers": 1, "progress": progress}, findings)
    findings.raise_problems()
    with share_listener(progress, "explaining") as report:
        table = explanation_of(expanded, seconds or USUAL_SECONDS, seconds, float(near_optimal), report)
        report(1.0)
    for note in table.attrs["notes"]:
        logger.warning("%s", note)
    return table


def explanation_of(
    expanded: pp.pandapowerNet,
    seconds: float,
    search_seconds: float,
    near_optimal: float = 0.05,
    on_progress: Callable[[float], None] = lambda _: None,
) -> Explanation:
    """`explain`, for a caller who shows the notes itself. Replacements get at most `search_seconds` of the time."""
    clock = Clock(max(seconds, _LEAST_SECONDS))
    clock.reserved = min(0.05 * clock.seconds, 1.0)  # for putting it all into words
    explainer = _Explainer(read_result(expanded), clock)
    with clock.binding():
        table = Explanation(explainer.rows(search_seconds, near_optimal, on_progress), columns=list(_COLUMNS))
    table.attrs |= {"near_optimal": near_optimal, "notes": explainer.notes}
    return table


def difference(names: Names, built: pd.DataFrame, other: pd.DataFrame) -> str:
    """How to get from one plan to another, in words. Both have `candidate`, `stage` and `circuits`."""
    change: dict[int, Counter[int]] = defaultdict(Counter)  # by candidate and stage
    for sign, table in ((-1, built), (1, other)):
        for candidate, stage, circuits in table[["candidate", "stage", "circuits"]].to_numpy(np.int64).tolist():
            change[candidate][stage] += sign * circuits
    steps: dict[tuple[int, int], list[str]] = {}  # by stage and verb; what is left out comes last
    last = max(map(max, change.values()), default=-1) + 1
    for candidate in sorted(label for label, by_stage in change.items() if any(by_stage.values())):
        stages, counts = np.array(sorted(change[candidate].items())).T
        more, fewer = (np.repeat(stages, np.maximum(sign * counts, 0)) for sign in (1, -1))
        moved = min(len(more), len(fewer))
        for verb, found in enumerate((more[moved:], more[:moved], np.full(len(fewer) - moved, last))):
            for stage, count in zip(*np.unique(found, return_counts=True), strict=True):
                steps.setdefault((stage, verb), []).append(_several(count, names.candidate(candidate)))
    clauses = []
    for (stage, verb), routes in sorted(steps.items()):
        opening, link = _VERBS[verb]
        when = f" {link} {names.stage(stage)}" if link and names.staged else ""
        clauses.append(f"{opening} {joined(routes, 6)}{when}")
    return "; ".join(clauses)


def in_names(names: Names, text: str) -> str:
    """The AC check calls an element by its table and index. Here it gets the name that it has everywhere else."""

    def named(match: re.Match[str]) -> str:
        with suppress(KeyError):  # a circuit of a plan that was only tried
            return f"{match[1]} {names.element(match[2], int(match[3]))}"
        return match[0]

    return re.sub(r"\b(at|of) (bus|line|trafo3w|trafo|impedance|dcline|tnep_candidate) (\d+)(?=[:,]|$)", named, text)


def with_unit(text: str, unit: str) -> str:
    """A `why` or a `replacement`, with a unit after the cost in it."""
    cost = r"^((?:Already decided\. )?(?:For|It saves) \S+)(?= more| less| in operation)"
    return re.sub(cost, lambda match: f"{match[1]}\N{NO-BREAK SPACE}{unit}", text) if unit else text


def _several(count: int, route: str) -> str:
    return route if count == 1 else f"{count} {TIMES} {route}"


class _Explainer:
    def __init__(self, expanded: pp.pandapowerNet, clock: Clock) -> None:
        self.clock, self.notes = clock, list[str]()
        self.formulation = formulate(*original(expanded))
        self.expanded, self.result, self.names = expanded, expanded.res_tnep, Names(expanded)
        self.plan = read_plan(self.formulation, expanded.res_tnep_built, Findings())
        self.rivals = Rivals(expanded, self.formulation, self.plan, clock)
        self.for_ac = bool(self.result["options"].get("ac"))
        self.noise = _SAME_COST * abs(self.result["objective"])

    def rows(self, seconds: float, near_optimal: float, on_progress: Callable[[float], None]) -> list[dict[str, Any]]:
        circuits: list[Circuit] = [(stage, k) for stage, k in np.argwhere(additions(self.plan)).tolist()]
        cost = self.formulation.study.candidates.cost
        dearest = sorted(circuits, key=lambda circuit: -cost[circuit[1]])
        consequences = Consequences(self.expanded, self.formulation, self.plan, self.clock)
        plans = [without(self.plan, each) for each in dearest]
        examined = dict(
            zip(dearest, consequences.of(plans, lambda share: on_progress(_TAKING_OUT * share)), strict=True)
        )
        self.rivals.check_seconds = consequences.whole_seconds
        if not self.for_ac:  # a replacement from the DC model need not pass in AC
            self.rivals.search(circuits, seconds)
        replacements = {circuit: self._replacement(circuit) for circuit in dearest}
        margin = near_optimal * self.result["investment_cost"] + self.noise
        near = [self.plan, *self.rivals.up_to(self.result["objective"] + margin)]
        self._take_notes(list(examined.values()))
        rows: list[dict[str, Any]] = []
        for circuit in circuits:
            rows += self._circuit_rows(circuit, examined[circuit], replacements[circuit], near)
        rows += self._shunt_rows()
        return [row | {"of_plans": len(near), "shared": row["in_plans"] == len(near)} for row in rows]

    def _take_notes(self, examined: list[Examined | None]) -> None:
        study, of_all = self.formulation.study, f"of {counted(len(examined), 'project')}"
        if sizes := [each.steps for each in examined if each and each.steps]:
            steps = " to ".join(f"{size:,}" for size in sorted({min(sizes), max(sizes)}))
            note = (
                f"The figures for {len(sizes)} {of_all} are estimated from {steps} of {len(study.conditions):,} steps."
            )
            may_fail = any(each and each.may_fail for each in examined)
            self.notes.append(note + " A failure in another step is missed; a higher time_limit takes more." * may_fail)
        if missing := examined.count(None):
            self.notes.append(f"Time ran out with {missing} {of_all} unexamined. Raise time_limit.")
        if uncounted := sum(
            not each.consequence.feasible_without and math.isnan(each.consequence.needed_hours)
            for each in examined
            if each
        ):
            self.notes.append(f"Time ran out before the hours that need {uncounted} {of_all} were counted.")
        if self.rivals.unverified:
            self.notes.append(
                f"Time ran out before the replacements for {len(self.rivals.unverified)} {of_all} were verified."
            )

    def _circuit_rows(
        self, circuit: Circuit, examined: Examined | None, replacement: dict[str, Any], near: list[Plan]
    ) -> Iterator[dict[str, Any]]:
        """Circuits of one candidate and stage are alike, but the first is in more plans than the last."""
        (stage, k), formulation = circuit, self.formulation
        label, element = int(formulation.catalogue.labels[k]), str(formulation.catalogue.element[k])
        table, offer = self.expanded[element], formulation.candidates.loc[label]
        indices = table.index[(numbers(table, TABLE) == label) & (numbers(table, "tnep_stage") == stage)]
        earlier, total = (self.plan[stage - 1, k] if stage else 0), self.plan[-1, k]
        for ordinal, index in enumerate(indices, start=earlier + 1):
            committed = ordinal <= formulation.study.candidates.at_least[stage, k]
            reason, why = "unexamined", "Not examined within the time limit."
            if examined:
                reason, why = self._reason(label, stage, examined.consequence)
                is_doubtful = examined.may_fail or (reason == "none" and bool(examined.steps))
                why += f" Judged on {counted(examined.steps or 0, 'step')}." * is_doubtful
            words = self.names.element(TABLE, label) + f" ({ordinal} of {total})" * bool(total > 1)
            yield {
                "circuit": words + f" in {self.names.stage(stage)}" * self.names.staged,
                **{"element": element, "index": index, "candidate": label, "stage": stage},
                **offer[["from_bus", "to_bus", "cost"]].to_dict(),
                "reason": "committed" if committed else reason,
                "why": "Already decided. " * bool(committed) + why,
                **(asdict(examined.consequence) if examined else deepcopy(_UNEXAMINED)),
                **(_no_replacement(NOT_LOOKED_FOR) if committed else replacement),
                "in_plans": sum(bool(plan[-1, k] >= ordinal) for plan in near),
            }

    def _shunt_rows(self) -> Iterator[dict[str, Any]]:
        for shunt in self.expanded.res_tnep_shunt.itertuples():
            kind, place = "capacitor" if shunt.q_mvar < 0 else "reactor", self.names.at_bus(shunt.bus)
            words = f"{kind} of {amount(abs(shunt.q_mvar))} Mvar at {place}"
            yield {
                "circuit": words + f" in {self.names.stage(shunt.stage)}" * self.names.staged,
                **{"element": "shunt", "index": shunt.shunt, "candidate": shunt.candidate, "stage": shunt.stage},
                **{"from_bus": shunt.bus, "to_bus": -1, "cost": shunt.cost, "reason": "ac"},
                "why": self._need_in_ac(SHUNT_TABLE, shunt.candidate, "With one step less"),
                **asdict(Consequence()),
                **self._replacement(None),
                "in_plans": 1,
            }

    def _reason(self, label: int, stage: int, consequence: Consequence) -> tuple[str, str]:
        if consequence.needed_from_stage >= 0:
            why = self._failure(consequence) + self._extent(consequence)
            if stage < consequence.needed_from_stage:
                why += f" Until {self.names.stage(consequence.needed_from_stage)} the DC model can do without it."
            elif consequence.needed_from_stage < consequence.shed_stage:
                why += f" It is needed from {self.names.stage(consequence.needed_from_stage)} on."
            return "outage" if consequence.outage_element else "supply", why
        saves = consequence.operating_saving > self.noise
        saving = f"It saves {amount(consequence.operating_saving, 2)} in operation. " * saves
        if self.for_ac and (not saves or self._cure(TABLE, label)):
            return "ac", saving + self._need_in_ac(TABLE, label, "Without it")
        if saves:
            return "operation", (saving + (self._failure(consequence) if consequence.shed_mw else "")).strip()
        return "none", "The grid serves as much load without it."

    def _failure(self, consequence: Consequence) -> str:
        names = self.names
        if math.isnan(consequence.shed_mw):
            text = "no dispatch keeps the flows within their limits"
        elif consequence.shed_at:
            places = joined([names.at_bus(bus) for bus in consequence.shed_at], 3)
            text = f"{amount(consequence.shed_mw, 1)} MW are shed at {places}"
        else:
            text = f"{amount(consequence.spill_mw, 1)} MW of generation cannot be delivered"
        when = ""
        if consequence.outage_element:
            when = f" when {names.element(consequence.outage_element, consequence.outage_index)} fails"
        if island := [names.at_bus(bus) for bus in consequence.islanded]:
            text = f"{joined(island, 3)} {'is' if len(island) == 1 else 'are'} islanded{when}, and {text}"
        else:
            text += when
        if state := names.state(consequence.shed_stage, consequence.scenario):
            text += f" ({state})"
        binding = list(dict.fromkeys(names.element(*element) for element in consequence.binding))
        return f"Without it, {text}." + f" At the limit: {joined(binding)}." * bool(binding)

    def _extent(self, consequence: Consequence) -> str:
        """Where there is more to say than the one state."""
        outages = [self.names.element(*outage) for outage in consequence.needed_for]
        parts = []
        if consequence.needed_hours > 0 and len(self.names.scenarios(len(self.plan) - 1)) > 1:
            parts.append(f"in {amount(consequence.needed_hours, 1)} hour{'s' * (consequence.needed_hours != 1)} a year")
        if outages and consequence.needed_for != [(consequence.outage_element, consequence.outage_index)]:
            parts.append(f"for the outage{'s' * (len(outages) > 1)} of {joined(outages)}")
        return f" It is needed {', '.join(parts)}." if parts else ""

    def _cure(self, table: str, label: int) -> str:
        """The violation that the AC search recorded for the candidate, if there is one."""
        changes = self.expanded.get("res_tnep_ac_change")
        if changes is None:
            return ""
        mine = changes[
            (changes["table"] == table) & (changes["candidate"] == label) & (changes["kind"].fillna("") != "")
        ]
        return in_names(self.names, printable(mine["cures"].iloc[0])) if len(mine) else ""

    def _need_in_ac(self, table: str, label: int, opening: str) -> str:
        if cure := self._cure(table, label):
            return f"{opening}, the AC check fails: {cure}."
        return "The DC model can do without it, but it is part of the cheapest plan found that passes in AC."

    def _replacement(self, circuit: Circuit | None) -> dict[str, Any]:
        rival, proved = self.rivals.cheapest_without(circuit), circuit in self.rivals.proved
        if rival is None:
            tried = circuit is None or circuit in self.rivals.tried - self.rivals.unverified
            missing = "None found." if tried else NOT_LOOKED_FOR
            return _no_replacement("The candidates allow no plan without it." if proved else missing, proved)
        extra = rival.objective - self.result["objective"]
        extra = 0.0 if abs(extra) <= self.noise else extra
        own = self.plan if circuit is None else without(self.plan, circuit)
        steps = difference(self.names, self._built(own), self._built(rival.plan)) or "add nothing in its place"
        if shunts := len(self.expanded.res_tnep_shunt):
            steps += f"; leave out {counted(shunts, 'shunt')}"
        price = f"For {amount(abs(extra), 2)} {'more' if extra > 0 else 'less'}" if extra else "At the same cost"
        return {
            "replacement": f"{price}: {steps}.",
            "replacement_built": self._by_stage(rival),
            "extra_cost": extra,
            "replacement_proved": proved,
        }

    def _by_stage(self, rival: Rival) -> list[dict[int, int]]:
        labels = self.formulation.catalogue.labels
        return [{int(labels[k]): int(row[k]) for k in np.flatnonzero(row)} for row in additions(rival.plan)]

    def _built(self, plan: Plan) -> pd.DataFrame:
        added = additions(plan)
        stage, k = np.nonzero(added)
        labels = self.formulation.catalogue.labels
        return pd.DataFrame({"candidate": labels[k], "stage": stage, "circuits": added[stage, k]})


def _no_replacement(words: str, proved: bool = False) -> dict[str, Any]:
    return {"replacement": words, "replacement_built": None, "extra_cost": math.nan, "replacement_proved": proved}
