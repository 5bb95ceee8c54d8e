"""`compare`: how two or more plans differ, in what they build and in a year of operation."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandapower as pp
import pandas as pd

from ..errors import InputError
from ..progress import Listener, share_listener
from ..tables.checks.options import check_running_options
from ..tables.columns import Findings, numbers
from ..tables.wording import Names, amount, printable
from ..tables.writing.saved import read_result
from .operating_year import Operator

logger = logging.getLogger(__name__)

OF_THE_STUDY = {"investment_cost": "Investment", "objective": "Investment and operation", "circuits": "New circuits"}
"""The figures that cover a whole study, in words."""


@dataclass(frozen=True, eq=False, repr=False)
class PlanComparison:
    """What `compare` returns. Both tables have a column for each plan.

    Attributes:
        totals: `investment_cost`, `objective` and `circuits`, and then the `totals` of `operate`.
        projects: the circuits of each candidate that some plan builds.
        routes: those candidates in words.
        nets: the results that were compared.
        notes: what was also logged as warnings.
    """

    totals: pd.DataFrame
    projects: pd.DataFrame
    routes: pd.Series
    nets: dict[str, pp.pandapowerNet]
    notes: list[str] = field(default_factory=list)

    @property
    def differences(self) -> pd.DataFrame:
        """The rows of `projects` on which the plans disagree."""
        return self.projects[self.projects.nunique(axis=1) > 1]

    def __repr__(self) -> str:
        totals, differences = self.totals.dropna(how="all").map(amount), self.differences.rename(index=self.routes)
        tables = [table.rename(columns=printable).to_string() for table in (totals, differences) if len(table)]
        return "\n\n".join(tables + ["The plans build the same circuits."] * differences.empty)


def compare(
    plans: Mapping[str, pp.pandapowerNet],
    stage: int | str = -1,
    *,
    operation: bool = True,
    workers: int = 1,
    progress: bool | Listener | None = None,
) -> PlanComparison:
    """Set results side by side. Each is operated in its own study, and candidates are matched by their index.

    Args:
        plans: `{name: result}`, of `plan` or `evaluate`, also saved and read again. None of them is changed.
        stage: whose year of operation is compared, by number or by name. The default is each plan's last.
        operation: False leaves that year out, and solves nothing.
        workers, progress: as for `evaluate`.

    Example:
        >>> compare({"lossless": plan(cases.garver6(), losses=False), "lossy": plan(cases.garver6())}).projects
    """
    findings = Findings()
    check_running_options({"workers": workers, "progress": progress}, findings)
    if not isinstance(operation, bool):
        findings.add("operation", None, None, f"must be True or False, not {operation!r}")
    nets = _results(plans, findings)
    built = {name: net.res_tnep_built.groupby("candidate")["circuits"].sum() for name, net in nets.items()}
    projects = pd.DataFrame(built).fillna(0).astype(np.int64).sort_index().rename_axis("candidate")
    routes = _routes(nets, projects, findings)
    operators = {}
    for name, net in nets.items() if operation else ():
        try:
            operators[name] = Operator(net, stage, Findings(), workers)
        except InputError as error:
            findings.add("plans", name, None, str(error))
    findings.raise_problems()

    totals, notes = {}, []
    with share_listener(progress, "comparing") as report:
        for done, (name, net) in enumerate(nets.items()):
            figures = net.res_tnep | {"circuits": built[name].sum()}
            totals[name] = {key: float(figures[key]) for key in OF_THE_STUDY}
            if operation:

                def on_progress(share: float, done: int = done) -> None:
                    report((done + share) / len(nets))

                year = operators.pop(name).year(True, on_progress)
                totals[name] |= year.totals.to_dict()
                notes += [f"{printable(name)}: {note}" for note in year.notes]
            if net.res_tnep["status"] == "infeasible":
                notes.append(f"{printable(name)}: this plan does not meet the requirements of its study.")
    if len({(net.res_tnep["options"]["costs"] or {}).get("cost_unit") for net in nets.values()} - {None}) > 1:
        notes.append("The plans differ in cost_unit, so their money is not in one unit.")
    for note in notes:
        logger.warning("%s", note)
    return PlanComparison(pd.DataFrame(totals), projects, routes, nets, notes)


def _results(plans: Mapping[str, pp.pandapowerNet], findings: Findings) -> dict[str, pp.pandapowerNet]:
    nets = {}
    if not isinstance(plans, Mapping) or isinstance(plans, pp.pandapowerNet) or len(plans) < 2:
        findings.add("plans", None, None, "must be {name: result}, with two results or more")
        findings.raise_problems()
    for name, net in plans.items():
        try:
            nets[name] = read_result(net)
        except InputError as error:
            findings.add("plans", name, None, str(error))
    findings.raise_problems()
    return nets


def _routes(nets: dict[str, pp.pandapowerNet], projects: pd.DataFrame, findings: Findings) -> pd.Series:
    """A list that was numbered anew would match unrelated projects, so an index must mean one route in all plans."""
    routes: dict[int, tuple[str, frozenset[float], str]] = {}
    for name, net in nets.items():
        names, table = Names(net), net.tnep_candidate[net.tnep_candidate.index.isin(projects.index)]
        for label, *ends in zip(
            table.index.tolist(), numbers(table, "from_bus"), numbers(table, "to_bus"), strict=True
        ):
            route, buses, first = routes.setdefault(label, (names.candidate(label), frozenset(ends), name))
            if buses != frozenset(ends):
                fault = f"candidate {label} is {names.candidate(label)} here, but {route} in {first!r}"
                findings.add("plans", name, None, f"{fault}; give each route the same index in all plans")
    return pd.Series([routes[label][0] for label in projects.index], projects.index, object, "route")
