"""`operate`: a plan's year of operation, step by step and in total."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
import pandapower as pp
import pandas as pd

from ..errors import InputError
from ..model.operation.verification import assess
from ..model.problem.grid import BASE_MVA, Floats
from ..progress import Listener, share_listener
from ..tables.checks.options import check_running_options
from ..tables.columns import Findings
from ..tables.reading.formulation import formulate
from ..tables.reading.meters import read_meter
from ..tables.reading.plans import read_plan
from ..tables.wording import OPERATING_COSTS, Names, amount
from ..tables.writing.saved import original, read_result
from ..tables.writing.stage_net import number_of
from ..tables.writing.step_tables import StepTables

logger = logging.getLogger(__name__)

_MONEY = {
    "operating_cost": "Operating cost",
    **OPERATING_COSTS,
    "consumer_payment": "Paid by consumers",
    "producer_revenue": "Earned by producers",
    "congestion_rent": "Congestion rent",
}
_TOTALS = {
    **_MONEY,
    "mean_price_per_mwh": "Mean price per MWh of load",
    "load_mwh": "Load, MWh",
    "losses_mwh": "Losses, MWh",
    "curtailment_mwh": "Curtailment, MWh",
    "shed_mwh": "Load shed, MWh",
    "eens_mwh": "Expected energy not served after outages, MWh",
    "co2_t": "CO2, t",
    "congested_hours": "Congested hours",
    "insecure_hours": "Hours that are not secure",
    "unpriced_hours": "Hours without prices",
}
_ENERGY = {
    "load_mwh": "load",
    "losses_mwh": "losses",
    "curtailment_mwh": "curtailed",
    "shed_mwh": "shed",
    "eens_mwh": "eens",
}


def operate(
    expanded: pp.pandapowerNet, stage: int | str = -1, *, workers: int = 1, progress: bool | Listener | None = None
) -> OperatingYear:
    """Dispatch every step of a result again, for the prices, flows and totals that it does not store.

    Args:
        expanded: a result of `plan` or `evaluate`, also one that was saved and read again. It is not changed.
        stage: by number or by name. The default is the last.
        workers, progress: as for `evaluate`.

    Example:
        >>> year = operate(plan(cases.garver6(), costs=Costs(losses_per_mwh=50, cost_unit=1e6)))
        >>> year.totals["losses_mwh"], year.price_per_mwh.mean()
    """
    findings = Findings()
    check_running_options({"workers": workers, "progress": progress}, findings)
    operator = Operator(expanded, stage, findings, workers, progress)
    return operator.shown(with_plan=True)


def in_words(totals: pd.DataFrame, unit: str) -> pd.DataFrame:
    """A table with rows of a year's `totals` for a reader, without those that are 0 or unknown throughout."""
    labels = {key: text + f", {unit}" * bool(unit and key in _MONEY) for key, text in _TOTALS.items()}
    return totals[totals.fillna(0).any(axis=1)].rename(index=labels)


class Operator:
    """One stage of a result, ready to be operated with its plan or without."""

    def __init__(
        self,
        expanded: pp.pandapowerNet,
        stage: int | str,
        findings: Findings,
        workers: int = 1,
        progress: bool | Listener | None = None,
    ) -> None:
        self.expanded, self._workers, self._progress = read_result(expanded), workers, progress
        self.stage = number_of("stage", stage, self.expanded.res_tnep_stage["name"].tolist())
        self.formulation = formulate(*original(self.expanded), findings)
        self._meter = read_meter(self.formulation, findings, in_full=True)
        self._plan = read_plan(self.formulation, self.expanded.res_tnep_built, findings)[[self.stage]]
        study = self.formulation.study
        steps = study.timeline.in_stage(self.stage)
        self._study = replace(
            study,
            conditions=study.timeline.view(steps, 0 * steps, study.timeline.hours[steps]),
            step_hours=study.durations[steps],
            discounts=study.discounts[[self.stage]],
        )

    def shown(self, with_plan: bool) -> OperatingYear:
        """With progress and warnings."""
        with share_listener(self._progress, "operating" if with_plan else "operating without the plan") as report:
            year = self.year(with_plan, report)
        for note in year.notes:
            logger.warning("%s", note)
        return year

    def year(self, with_plan: bool, on_progress: Callable[[float], None]) -> OperatingYear:
        plan = self._plan * with_plan
        found = assess(self._study, plan, math.inf, int(self._workers), on_progress, False, self._meter)
        assert found.readings
        tables = StepTables(self.expanded, self.formulation, self.stage, self._study.circuits(plan[0]))
        values, binding = found.readings.values, found.readings.binding
        year = OperatingYear(self, with_plan, tables.hours)
        year.hours = pd.Series(tables.hours, tables.index, name="hours")
        year.price_per_mwh = tables.by_bus(values["price"] * (self.formulation.options.prices.cost_unit / BASE_MVA))
        year.flow_mw = tables.flows_mw(values["flow"])
        year.dispatch_mw = tables.dispatch_mw(values["output"], values["flow"])
        year.shed_mw = tables.by_bus(values["shed_at"] * BASE_MVA, once=True)
        year.stored_mwh = tables.stored_mwh(found.stored[1] if found.stored else None)
        year.congestion = self._named(tables.congestion(binding))
        year._sum_up(values, np.unique(binding.condition), ~found.ledger.secure)
        return year

    def _named(self, congestion: pd.DataFrame) -> pd.DataFrame:
        names = Names(self.expanded)
        words = {"name": names.elements(congestion), "outage": names.elements(congestion, "outage_")}
        return congestion.assign(**words)[["name", *congestion, "outage"]]


class OperatingYear:
    """What `operate` returns; `docs/questions.md` describes it. Money is in the unit of the candidates' `cost`.

    Attributes:
        price_per_mwh, shed_mw: steps by bus. Prices are in their own currency, and NaN where a step has none.
        flow_mw, dispatch_mw: steps by `(element, index)`, with the signs of `res_tnep_flow` and `res_tnep_dispatch`.
        stored_mwh: steps by storage, after each step.
        hours: those of a year that each step stands for.
        totals: the figures of one year, not discounted.
        congestion: the hours and the rent of each branch or interface that binds.
        notes: what was also logged as warnings.
    """

    hours: pd.Series
    price_per_mwh: pd.DataFrame
    flow_mw: pd.DataFrame
    dispatch_mw: pd.DataFrame
    shed_mw: pd.DataFrame
    stored_mwh: pd.DataFrame
    congestion: pd.DataFrame
    totals: pd.Series

    def __init__(self, operator: Operator, with_plan: bool, hours: Floats) -> None:
        self._operator, self._with_plan, self._hours = operator, with_plan, hours
        self.stage, self.notes = operator.stage, list[str]()
        self._surplus = pd.Series(math.nan, ["consumers", "producers", "grid"])

    def __repr__(self) -> str:
        return f"A year in {len(self.hours):,} steps\n{self.totals.map(amount).to_string()}"

    @cached_property
    def without_plan(self) -> OperatingYear:
        """The same year with nothing built. It is worked out when it is first asked for."""
        return self._operator.shown(with_plan=False) if self._with_plan else self

    @cached_property
    def benefit(self) -> pd.Series:
        """What the plan gains `consumers`, `producers` and the `grid` in a year. The `total` is the cost it saves."""
        gain = self._surplus - self.without_plan._surplus
        return pd.Series({**gain, "total": gain.sum(skipna=False)}, name="benefit")

    @property
    def mean_price_per_mwh(self) -> pd.Series:
        """By bus, over the hours that have prices."""
        known = self.price_per_mwh.notna().to_numpy().any(axis=1) & (self._hours > 0)
        weight = self._hours[known] / self._hours[known].sum()
        mean = weight @ self.price_per_mwh.to_numpy()[known] if known.any() else math.nan
        return pd.Series(mean, self.price_per_mwh.columns, name="mean_price_per_mwh")

    @property
    def with_and_without(self) -> pd.DataFrame:
        """The `totals` in the columns `without_plan`, `with_plan` and `change`."""
        before = self.without_plan.totals
        return pd.DataFrame({"without_plan": before, "with_plan": self.totals, "change": self.totals - before})

    def check_is_of(self, expanded: pp.pandapowerNet) -> None:
        """Raises `InputError` unless this is a year of that result."""
        own, keys = self._operator.expanded, ["candidate", "stage", "circuits"]
        is_same = np.array_equal(own.res_tnep_built[keys], expanded.res_tnep_built[keys])
        if not (is_same and math.isclose(own.res_tnep["objective"], expanded.res_tnep["objective"], rel_tol=1e-6)):
            raise InputError("the operation is of another plan; call operate on this one")

    def _sum_up(self, values: dict[str, Floats], congested: Floats, insecure: Floats) -> None:
        hours, formulation = self._hours, self._operator.formulation
        solved, priced = ~np.isnan(values["shed"]), ~np.isnan(values["payment"])

        def total(name: str, steps: Floats = solved) -> Floats:
            return hours[steps] @ values[name][steps] if steps.any() else math.nan * values[name][0]

        costs = dict(zip(OPERATING_COSTS, total("costs"), strict=True))
        paid, earned = total("payment", priced), total("revenue", priced)
        served_mwh = (total("load", priced) - total("shed", priced)) * BASE_MVA
        figures = {
            "operating_cost": sum(costs.values()),
            **costs,
            **{"consumer_payment": paid, "producer_revenue": earned, "congestion_rent": paid - earned},
            "mean_price_per_mwh": paid * formulation.options.prices.cost_unit / (served_mwh or math.nan),
            **{name: total(key) * BASE_MVA for name, key in _ENERGY.items()},
            "co2_t": total("co2"),
            "congested_hours": hours[congested].sum(),
            "insecure_hours": hours[insecure].sum(),
            "unpriced_hours": hours[~priced].sum(),
        }
        self.totals = pd.Series(figures, dtype=float, name="totals") + 0.0
        if not figures["unpriced_hours"]:
            utility = -total("load_cost")
            self._surplus[:] = [
                utility - paid - costs["shed_cost"],
                earned - costs["generation_cost"] - utility - costs["curtailment_cost"],
                paid - earned - costs["loss_cost"],
            ]
        opening = "With the plan" if self._with_plan else "Without the plan"
        if lost_h := hours[~solved].sum():
            self.notes.append(f"{opening}, {amount(lost_h, 1)} hours have no dispatch, and the totals leave them out.")
        if formulation.study.prices_operation and (failing_h := hours[solved & ~priced].sum()):
            self.notes.append(
                f"{opening}, {amount(failing_h, 1)} hours fail and so have no prices. Payments and rents leave them "
                "out, and the benefit has no value. Where load is shed, Costs(shed_per_mwh=PRICE) gives it a price."
            )
