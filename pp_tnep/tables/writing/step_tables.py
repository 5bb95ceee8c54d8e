"""A meter's readings of one stage as tables, with a row for each step."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandapower as pp
import pandas as pd

from ...model.operation.meter import Binding
from ...model.problem.grid import BASE_MVA, Floats, Ints
from ..columns import numbers
from ..reading.formulation import Formulation
from ..reading.interfaces import TABLE as INTERFACES
from ..reading.interfaces import live_interfaces
from ..reading.projects.candidates import TABLE
from ..reading.projects.stores import on_schedule
from ..reading.steps.runs import step_index
from .schedule import scheduled_mw
from .state_tables import Circuits


class StepTables:
    """Columns name the rows of the `expanded` net. `circuits` are those in service: the plan's, or fewer."""

    def __init__(self, expanded: pp.pandapowerNet, formulation: Formulation, stage: int, circuits: Ints) -> None:
        self._formulation, self._stage, self._circuits = formulation, stage, circuits
        self._grid, steps = formulation.study.grid, formulation.timetables[stage].table
        self._rows = Circuits(formulation, _built_rows(expanded, formulation))
        self.index = step_index(steps["name"].to_numpy())
        self.hours = numbers(steps, "hours")

    def by_bus(self, per_node: Floats, once: bool = False) -> pd.DataFrame:
        """Buses that switches join all have their node's value, or with `once`, only that which stands for it."""
        buses = self._formulation.buses
        bus, node = buses.index[buses.node >= 0], buses.node[buses.node >= 0]
        values = per_node[:, node]
        if once:
            values[:, buses.label[node] != bus] = 0.0
        return pd.DataFrame(values, self.index, pd.Index(bus, name="bus"), copy=False)

    def flows_mw(self, flow_pu: Floats) -> pd.DataFrame:
        """`flow_pu` is that on one circuit of each branch in service."""
        present = self._rows.present(self._stage, self._circuits)
        names = self._rows.names(present)
        values = self._of(flow_pu, self._rows.branch[present]) * (self._rows.count[present] * BASE_MVA)
        element = [
            f"{name}_{side}" if side else name for name, side in zip(names["element"], names["side"], strict=True)
        ]
        index = names["index"]
        if interfaces := self._grid.interfaces:
            values = np.c_[values, flow_pu @ (interfaces.sign * self._circuits)[:, self._circuits > 0].T * BASE_MVA]
            element, index = element + [INTERFACES] * len(self._interfaces), np.r_[index, self._interfaces]
        return self._by_element(values, element, index)

    def dispatch_mw(self, output_pu: Floats, flow_pu: Floats) -> pd.DataFrame:
        """With pandapower's signs. A new plant gives what a circuit of its link carries."""
        formulation, plants = self._formulation, self._plants
        units, old = formulation.units, (formulation.units["element"] != TABLE).to_numpy()
        values = output_pu * (units["sign"].to_numpy() * BASE_MVA)
        if self._grid.stores:
            values += scheduled_mw(formulation, formulation.study.timeline.in_stage(self._stage))
        new = self._of(flow_pu, plants["branch"].to_numpy()) * np.where(plants["element"] == "storage", -1, 1)
        element, index = (np.r_[units[name].to_numpy()[old], plants[name].to_numpy()] for name in ("element", "index"))
        return self._by_element(np.c_[values[:, old], new * BASE_MVA], element.tolist(), index)

    def stored_mwh(self, level_puh: Floats | None) -> pd.DataFrame:
        stores, units, columns = self._grid.stores, self._formulation.units, dict[int, Floats]()
        if stores and level_puh is not None:
            level = level_puh / np.maximum(stores.sizes(self._circuits), 1) * BASE_MVA
            resting = on_schedule(units, self._formulation.timetables[self._stage])
            for k in np.flatnonzero(~resting[stores.unit]).tolist():
                new = self._plants["index"][self._plants["branch"] == stores.branch[k]]
                own = new.tolist() if stores.branch[k] >= 0 else [int(units["index"].iat[stores.unit[k]])]
                columns |= dict.fromkeys(own, level[:, k])
        return pd.DataFrame(columns, self.index, dtype=float).rename_axis(columns="storage")

    def congestion(self, binding: Binding) -> pd.DataFrame:
        """A row for each branch or interface that binds, with the outage after which it earns most."""
        entries = pd.DataFrame(binding._asdict()).assign(hours=self.hours[binding.condition])
        entries["rent"] *= entries["hours"]
        by_outage = entries.groupby(["limit", "outage"], as_index=False)[["rent", "hours"]].sum()
        worst = by_outage.sort_values(["rent", "hours"]).groupby("limit")["outage"].last()
        branches, outages = self._formulation.branches, [*self._formulation.outages, ("", -1)]
        limits = [
            *zip(branches["element"], branches["index"], strict=True),
            *((INTERFACES, k) for k in self._interfaces),
        ]
        table = pd.DataFrame(
            [(*limits[limit], *outages[outage]) for limit, outage in worst.items()],
            worst.index,
            ["element", "index", "outage_element", "outage_index"],
        ).astype({"index": np.int64, "outage_index": np.int64})
        table.insert(2, "hours", entries.drop_duplicates(["limit", "condition"]).groupby("limit")["hours"].sum())
        table.insert(3, "rent", entries.groupby("limit")["rent"].sum(min_count=1))
        return table.sort_values(["rent", "hours"], ascending=False, kind="stable", ignore_index=True)

    @cached_property
    def _interfaces(self) -> Ints:
        return live_interfaces(self._formulation.net).index.to_numpy(np.int64)

    @cached_property
    def _plants(self) -> pd.DataFrame:
        plants = self._rows.plants
        return plants[(plants["stage"] <= self._stage) & (self._circuits[plants["branch"].to_numpy()] > 0)]

    def _of(self, flow_pu: Floats, branches: Ints) -> Floats:
        return flow_pu[:, np.searchsorted(np.flatnonzero(self._circuits > 0), branches)]

    def _by_element(self, values: Floats, element: list[str], index: Ints) -> pd.DataFrame:
        columns = pd.MultiIndex.from_arrays([element, index.astype(np.int64)], names=["element", "index"])
        return pd.DataFrame(values + 0.0, self.index, columns, copy=False).sort_index(axis=1)


def _built_rows(expanded: pp.pandapowerNet, formulation: Formulation) -> pd.DataFrame:
    """As `build_plan` returned them."""
    catalogue, rows = formulation.catalogue, []
    for element in dict.fromkeys(catalogue.element.tolist()):
        table = expanded[element]
        stage, candidate = numbers(table, "tnep_stage"), pd.Index(catalogue.labels).get_indexer(numbers(table, TABLE))
        for k in np.flatnonzero((stage >= 0) & (candidate >= 0)):
            rows.append((formulation.study.candidates.branch[candidate[k]], stage[k], element, table.index[k]))
    types = {"branch": np.int64, "stage": np.int64, "element": object, "index": np.int64}
    return pd.DataFrame(rows, columns=list(types)).astype(types)
