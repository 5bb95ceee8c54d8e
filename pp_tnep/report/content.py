"""What the report says, as plain text and numbers. The template escapes all of it."""

from __future__ import annotations

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd

from ..ac import AcReport
from ..ac.check.report import ADJUSTED, FAILS, HOLDS, VERDICTS, most_telling
from ..ac.net.data_check import lack_of_ac_data
from ..analysis.explanation import NOT_LOOKED_FOR, difference, with_unit
from ..errors import InputError
from ..tables.columns import numbers
from ..tables.wording import (
    KINDS,
    NEGLIGIBLE_MW,
    OPERATING_COSTS,
    STOP_REASONS,
    TIMES,
    Names,
    amount,
    counted,
    joined,
    printable,
)
from .approval import approval_of
from .equipment import Equipment, equipment_of, own_name
from .grid_map import numbered_projects
from .inputs import assumptions, grid_facts, study_facts
from .style import stage_colours

Row = dict[str, Any]

_MOST_ROWS = 12
_LACKS = {
    "capacitor": "capacitors",
    "reactor": "reactors",
    "generation": "supply",
    "load": "demand",
    "rating": "rating",
}


class Card(NamedTuple):
    label: str
    value: str
    detail: str
    tone: str = ""  # "good", "bad" or none


class Content:
    def __init__(
        self,
        expanded: pp.pandapowerNet,
        unit: str,
        explanation: pd.DataFrame | None,
        ac: AcReport | None,
        why_unchecked: str,
    ) -> None:
        self._net, self._explanation = expanded, explanation
        self.names = Names(expanded)
        self.result, self.unit, self.ac, self.why_unchecked = expanded.res_tnep, unit, ac, why_unchecked
        self.staged, self.discounted = self.names.staged, bool((expanded.res_tnep_stage["discount"] != 1).any())
        self.colours = stage_colours(len(expanded.res_tnep_stage))
        self.budgeted = bool(expanded.res_tnep_stage["budget"].notna().any())
        self.for_ac = bool(self.result["options"].get("ac"))
        self.has_ac_verdict = ac is not None and not lack_of_ac_data(expanded)
        self.projects = [self._project(row) for row in numbered_projects(expanded).to_dict("records")]
        self.reasons, self.approval = self._reasons(), approval_of(expanded, self.names, ac)
        self.grid_facts, self.study_facts = grid_facts(expanded), study_facts(expanded, self.names)
        self.state = self.names.state(len(self.colours) - 1, self.result["scenario"])

    @cached_property
    def cost_digits(self) -> int:
        """None if all costs are whole or large, else enough to show the investment to three figures."""
        net = self._net
        costs = np.r_[
            [row[key] for row in self.projects for key in ("cost", "discounted_cost")], self.result["objective"]
        ]
        costs = np.r_[costs, net.res_tnep_alternative["objective"]].astype(float)
        size = self.result["investment_cost"] or abs(self.result["objective"])
        if size >= 1e4 or np.allclose(costs, costs.round(), rtol=0, atol=1e-9):
            return 0
        return max(2, 2 - math.floor(math.log10(size or 1)))

    @property
    def near_optimal_percent(self) -> str:
        share = None if self._explanation is None else self._explanation.attrs.get("near_optimal")
        return "" if share is None else amount(100 * share)

    @property
    def reason_notes(self) -> list[str]:
        return [] if self._explanation is None else list(map(printable, self._explanation.attrs.get("notes", ())))

    def money(self, value: float) -> str:
        return f"{amount(value, 2) if abs(value) < 1e4 else f'{value:,.0f}'}\N{NO-BREAK SPACE}{self.unit}".strip()

    @property
    def answer(self) -> str:
        net, fails = self._net, self.result["status"] == "infeasible"
        counts = {"circuit": int(net.res_tnep_built["circuits"].sum()), "shunt": len(net.res_tnep_shunt)}
        what = joined([counted(count, f"new {noun}") for noun, count in counts.items() if count])
        if fails:
            return f"With {what or 'nothing built'}, the grid does not meet the study's requirements."
        if not what:
            return "Nothing needs to be built."
        stages = len({project["stage"] for project in self.projects})
        when = f" in {counted(stages, 'stage')}" if stages > 1 else f" in {self.projects[0]['when']}" * self.staged
        cost = self.money(self.result["investment_cost"]) + " in present value" * self.discounted
        return f"Build {what}{when}, for {cost}."

    @property
    def cards(self) -> list[Card]:
        result = self.result
        spent = f"discounted; {self.money(self._net.res_tnep_stage['cost'].sum())} as spent" * self.discounted
        if any(result[key] for key in OPERATING_COSTS):
            spent = f"{self.money(result['objective'])} with operation" + ", discounted" * self.discounted
        investment = Card(
            "Investment", self.money(result["investment_cost"]), spent or counted(len(self.projects), "project")
        )
        return [investment, self._optimality(), self._supply(), self._ac_verdict()]

    @property
    def cautions(self) -> list[str]:
        """What a reader must know before acting on the answer."""
        cautions = []
        if guesses := assumptions(self._net):
            cautions.append(f"The plan rests on assumed figures: {joined(guesses, 6)}.")
        if exempt := len(self._net.res_tnep_exempt):
            cautions.append(f"The N-1 criterion leaves out {counted(exempt, 'outage')}; see the inputs.")
        return cautions

    @property
    def costs(self) -> list[tuple[str, float]]:
        operating = [(label, self.result[key]) for key, label in OPERATING_COSTS.items() if self.result[key]]
        return [("Investment", self.result["investment_cost"]), *operating] if operating else []

    @property
    def stages(self) -> list[Row]:
        rows = self._net.res_tnep_stage.to_dict("records")
        return [row | {"name": self.names.stage(stage), "stage": stage} for stage, row in enumerate(rows)]

    @property
    def alternatives(self) -> list[Row]:
        net, rows = self._net, []
        others = net.res_tnep_alternative_built
        for number, objective in net.res_tnep_alternative["objective"].items():
            steps = difference(self.names, net.res_tnep_built, others[others["alternative"] == number])
            steps = "; ".join(filter(None, [steps, "leave out the shunts" * bool(len(net.res_tnep_shunt))]))
            extra = round(objective - self.result["objective"], 6)
            rows.append({"objective": objective, "extra": extra, "steps": steps[:1].upper() + steps[1:]})
        return rows

    @property
    def shortfalls(self) -> tuple[list[Row], int]:
        """The states that shed or fail, the worst first, and how many more there are."""
        net, names = self._net, self.names
        states, outages = net.res_tnep_state, net.res_tnep_outage
        rows = []
        for table in (states, outages):
            for row in table[~table["feasible"].astype(bool) | (table["shed_mw"] > NEGLIGIBLE_MW)].to_dict("records"):
                rows.append(
                    row | {"outage": names.element(row["element"], row["index"]) if "element" in row else "none"}
                )
        rows.sort(key=lambda row: -row["shed_mw"] if math.isfinite(row["shed_mw"]) else -math.inf)
        for row in rows[:_MOST_ROWS]:
            shed = net.res_tnep_shed
            here = shed[(shed["stage"] == row["stage"]) & (shed["scenario"] == row["scenario"])]
            buses = [row["bus"]] if "bus" in row else here.sort_values("shed_mw", ascending=False)["bus"].tolist()
            row["where"] = joined([names.at_bus(bus) for bus in buses if bus >= 0])
            row["state"] = names.state(row["stage"], row["scenario"]) or "base"
        return rows[:_MOST_ROWS], max(len(rows) - _MOST_ROWS, 0)

    @property
    def ac_states(self) -> list[Row]:
        states = self.ac.states if self.ac is not None else pd.DataFrame()
        if len(states) > _MOST_ROWS:
            states = states.sort_values(["ok", "max_loading_percent"], ascending=[True, False], na_position="first")
        rows = states.head(_MOST_ROWS).to_dict("records")
        for row in rows:
            verdict = row.get("verdict", HOLDS if row["ok"] else FAILS)
            words = {HOLDS: "passes", FAILS: "fails" if row["converged"] else "diverges"}
            row |= {"name": printable(row["name"]), "result": words.get(verdict, VERDICTS[verdict])}
        return rows

    @property
    def ac_violations(self) -> list[Row]:
        rows = []
        for row in (
            most_telling(self.ac.by_element, _MOST_ROWS)[:_MOST_ROWS].to_dict("records") if self.ac is not None else ()
        ):
            digits = 3 if row["unit"] == "pu" else 1
            figures = {
                key: f"{row[key]:,.{digits}f} {row['unit']}" * math.isfinite(row[key]) for key in ("worst", "limit")
            }
            rows.append(self._placed(row) | figures)
        return rows

    @property
    def ac_lacks(self) -> list[Row]:
        rows = self.ac.lacking_by_element[:_MOST_ROWS].to_dict("records") if self.ac is not None else []
        return [
            self._placed(row) | {"most": f"{amount(row['most'], 1)} {row['unit']}", "kind": _LACKS[row["kind"]]}
            for row in rows
        ]

    def _placed(self, row: Row) -> Row:
        """A limit or a lack, with its place and its worst state in words."""
        names, state = self.names, [self.names.state(row["stage"], row["scenario"])]
        if row.get("outage_element"):
            state.append(f"without {names.element(row['outage_element'], row['outage_index'])}")
        return row | {
            "state": ", ".join(filter(None, state)) or "base",
            "kind": row["kind"].replace("_", " "),
            "at": names.element(row["element"], row["index"]) if row["index"] >= 0 else "",
        }

    def _project(self, row: Row) -> Row:
        names = self.names
        kv = sorted({self._net.bus.at[row[end], "vn_kv"] for end in ("from_bus", "to_bus")}, reverse=True)
        if row["element"] == "shunt":
            kind = f"{'capacitor' if row['q_mvar'] < 0 else 'reactor'}, {amount(abs(row['q_mvar']))} Mvar"
            route, name = names.bus(row["from_bus"]), printable(row["name"])
            equipment = Equipment(abs(row["q_mvar"]), "Mvar")
        else:
            offer = self._net.tnep_candidate.loc[[row["candidate"]]]
            equipment = equipment_of(self._net, row["candidate"], row["element"])
            length_km = numbers(offer, "length_km")[0]
            kind = f"{'/'.join(map(amount, kv))} kV {KINDS.get(row['element'], row['element'])}"
            kind += f", {amount(length_km, 1)} km" * bool(row["element"] == "line" and length_km > 0)
            route = names.candidate(row["candidate"])
            name = own_name(offer, route)
        summary = f"#{row['number']}: {row['circuits']} {TIMES} {kind}, for {self.money(row['cost'])}"
        words = {"kind": kind, "route": route, "name": name, "when": names.stage(row["stage"]), "summary": summary}
        return row | words | equipment._asdict() | {"rated": equipment.rated}

    def _reasons(self) -> list[Row]:
        """A row for each project. Its circuits are alike, but for how many plans share them and which are decided."""
        table = self._explanation
        if table is None:
            return []
        if not {"element", "candidate", "stage", "why", "replacement", "in_plans", "of_plans"} <= set(table):
            raise InputError("explanation must be a table that explain returned")
        rows, keys, records = [], ["element", "candidate", "stage"], table.to_dict("records")
        positions = table.groupby(keys).indices
        for project in self.projects:
            if (mine := positions.get(tuple(project[key] for key in keys))) is None:
                raise InputError(
                    f"the explanation is of another plan: it has no row for candidate {project['candidate']}"
                )
            last, several = records[mine[-1]], len(mine) > 1
            why = with_unit(printable(last["why"]), self.unit)
            if several:
                why = why.replace("Without it,", "With one circuit less,", 1).replace(
                    "It saves", "The last one saves", 1
                )
            counts = {"in_plans": last["in_plans"], "of_plans": last["of_plans"]}
            words: Row = {"why": why, "replacement": with_unit(printable(last["replacement"]), self.unit)}
            words["replaced"] = last["replacement"] != NOT_LOOKED_FOR
            rows.append(project | counts | words | self._binding(last))
        return rows

    def _binding(self, reason: Row) -> Row:
        """The state and the outage that fail without a circuit."""
        stage, element, names = reason.get("shed_stage", -1), reason.get("outage_element"), self.names
        return {
            "step": names.state(stage, reason["scenario"]) if stage >= 0 else "",
            "outage": names.element(element, reason["outage_index"]) if isinstance(element, str) and element else "",
        }

    def _optimality(self) -> Card:
        result, label = self.result, "Gap to the optimum"
        if result["status"] == "optimal":
            return Card(label, "0 %", "proved best for these candidates", "good")
        if result["stop_reason"] == "evaluated":
            return Card(label, "Unknown", "the plan was given, not searched for")
        if math.isfinite(result["gap"]) and result["lower_bound"] > 0:
            gap = f"{math.ceil(1000 * result['gap']) / 10:.1f} %"
            note = f"no plan costs under {self.money(result['lower_bound'])}"
            if result.get("grid_gap", math.nan) > result["gap"]:
                note += f"; {result['grid_gap']:.0%} of the cost that a grid can change"
            return Card(label, f"\N{LESS-THAN OR EQUAL TO} {gap}", note)
        if math.isfinite(dc_cost := result.get("dc_investment_cost", math.nan)):
            return Card(label, "Unknown", f"the DC model alone needs {self.money(dc_cost)}")
        return Card(label, "Unknown", STOP_REASONS.get(result["stop_reason"], "no bound is known"))

    def _supply(self) -> Card:
        result, label = self.result, "Load, in the DC model"
        scope = counted(len(self._net.res_tnep_state), "operating state")
        scope += " and after outages" * bool(result["options"]["n_minus_1"])
        tone = "bad" if result["status"] == "infeasible" else ""
        if tone and result.get("insecure_hours"):
            scope += f"; {amount(result['insecure_hours'], 1)} hours a year fail"
        if result["shed_mw"] > NEGLIGIBLE_MW:
            return Card(label, f"{amount(result['shed_mw'], 1)} MW shed", f"at worst, in {scope}", tone)
        if not tone and result["options"]["n_minus_1"]:
            return Card(label, "N-1 secure", f"all served in {scope}", "good")
        return Card(label, "Fails", f"in {scope}", tone) if tone else Card(label, "All served", f"in {scope}", "good")

    def _ac_verdict(self) -> Card:
        ac, label = self.ac, "AC power flow"
        if ac is None:
            return Card(label, "Not checked", "")
        if not self.has_ac_verdict:
            return Card(label, "No verdict", "the net lacks AC data")
        scope = counted(len(ac.states), "state") + f" and {counted(len(ac.outages), 'outage')}" * bool(len(ac.outages))
        if len(ac.states) < len(self._net.res_tnep_state):
            scope += f"; the other {len(self._net.res_tnep_state) - len(ac.states):,} states not run"
        if is_intact_only := bool(self.result["options"]["n_minus_1"]) and not len(ac.outages):
            scope += "; outages not run"
        if ac.ok:
            is_adjusted = ADJUSTED in ac.states.get("verdict", pd.Series()).to_numpy()
            return Card(
                label,
                "Passes intact" if is_intact_only else "Passes",
                "once controls are set, " * is_adjusted + f"no limit broken in {scope}",
                "good",
            )
        value = "Needs equipment" if len(ac.lacking) else "Fails" if ac.converged else "No solution"
        return Card(label, value, f"limits broken in {(~ac.states['ok']).sum():,} of {scope}", "bad")
