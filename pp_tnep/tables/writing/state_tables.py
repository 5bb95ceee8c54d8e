"""The result tables that describe operating states."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from ...model.operation.assessment import Assessment
from ...model.problem.dispatch import Dispatch
from ...model.problem.grid import BASE_MVA, Floats, Ints, Mask
from ..columns import numbers
from ..reading.formulation import Formulation
from ..reading.injections import choose_slacks
from ..reading.projects.stores import on_schedule
from .control_tables import control_tables, storage_table
from .schedule import schedule_table, scheduled_mw

DETAILED_SCENARIOS = 48
_NOISE_MW = 1e-6

Columns = dict[str, Any]


class Circuits:
    """The net's rows that carry power: those that exist, and then each new circuit.

    `built` has a row for each new circuit: its `branch` in the study, its `stage`, its `element` and `index`.
    """

    def __init__(self, formulation: Formulation, built: pd.DataFrame) -> None:
        branches = formulation.branches
        is_plant = branches["is_plant"].to_numpy()[built["branch"]]
        self.built, self.plants, built = built, built[is_plant], built[~is_plant]
        existing = np.flatnonzero(branches["circuits"] > 0)
        self.branch = np.concatenate([existing, built["branch"]]).astype(np.int64)
        self.count = np.maximum(branches["circuits"].to_numpy()[self.branch], 1)
        self.rating_mw = _finite(numbers(branches, "rating_mw")[self.branch] * self.count)
        self._names = {
            **{
                name: np.concatenate([branches[name].to_numpy()[existing], built[name]])
                for name in ("element", "index")
            },
            **{name: branches[name].to_numpy()[self.branch] for name in ("side", "from_bus", "to_bus")},
        }
        self._first_stage = np.concatenate([np.zeros(len(existing), dtype=np.int64), built["stage"]])

    def present(self, stage: int, circuits: Ints) -> Mask:
        return (self._first_stage <= stage) & (circuits[self.branch] > 0)

    def names(self, present: Mask) -> Columns:
        return {name: values[present] for name, values in self._names.items()}


class StateTables:
    def __init__(self, formulation: Formulation, assessment: Assessment, circuits: Circuits) -> None:
        self._formulation, self._assessment, self._circuits = formulation, assessment, circuits
        self._study = formulation.study

    def tables(self, net: pp.pandapowerNet) -> dict[str, pd.DataFrame]:
        """`net` has the plan built."""
        states = self._states()
        detailed = _most_telling(states) if self._study.exhaustive else sorted(self._assessment.dispatches)
        islands = [self._islands(self._study.circuits(built)) for built in self._assessment.plan]
        flows, dispatches, buses = [], [], []
        for number in detailed:
            island, slacks = islands[self._study.conditions[number].stage]
            slacks = slacks & self._needs_slack(number, island)
            flows.append(self._flows(number))
            dispatches.append(self._dispatch(number, slacks))
            buses.append(self._buses(number, island, slacks))
        short = sorted(self._assessment.ledger.shortfalls)
        return {
            "res_tnep_state": states,
            "res_tnep_flow": self._stack(detailed, flows),
            "res_tnep_dispatch": self._stack(detailed, dispatches),
            "res_tnep_bus": self._stack(detailed, buses),
            "res_tnep_shed": self._stack([0, *short], [self._shed(None), *map(self._shed, short)]),
            "res_tnep_outage": self._outages(set(detailed)),
            **{
                name: self._stack(detailed, [columns(number) for number in detailed])
                for name, columns in control_tables(
                    net, self._formulation, self._assessment, self._circuits.built
                ).items()
            },
            **schedule_table(self._formulation, self._assessment),
            **storage_table(self._formulation, self._assessment, self._circuits.built),
        }

    def _stack(self, conditions: Any, parts: list[Columns]) -> pd.DataFrame:
        lengths = [len(next(iter(part.values()))) for part in parts]
        states = self._formulation.states[["stage", "scenario"]].iloc[np.repeat(conditions, lengths).astype(np.int64)]
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return pd.DataFrame({**{name: states[name].to_numpy() for name in states}, **columns})

    def _states(self) -> pd.DataFrame:
        ledger = self._assessment.ledger
        return self._formulation.states.assign(
            load_mw=ledger.demand_pu * BASE_MVA,
            losses_mw=ledger.losses_pu * BASE_MVA,
            shed_mw=ledger.shed_pu * BASE_MVA,
            spill_mw=ledger.spill_pu * BASE_MVA,
            max_loading_percent=100 * ledger.loading,
            generation_cost_per_h=ledger.generation_cost * self._formulation.options.prices.cost_unit,
            feasible=ledger.feasible,
            secure=ledger.secure,
        )

    def _islands(self, circuits: Ints) -> tuple[Ints, Mask]:
        grid = self._study.grid
        island = grid.islands((circuits > 0) & ~grid.branches.is_link)
        return island, choose_slacks(self._formulation.net, self._formulation.units, island)

    def _flows(self, number: int) -> Columns:
        dispatch, stage = self._assessment.dispatches[number], self._study.conditions[number].stage
        present = self._circuits.present(stage, dispatch.circuits)
        branch, circuits = self._circuits.branch[present], self._circuits.count[present]
        factors = np.broadcast_to(self._study.grid.branches.factors(dispatch.rating), len(dispatch.circuits))
        p_mw, rating_mw = (
            dispatch.flow_pu[branch] * circuits * BASE_MVA,
            self._circuits.rating_mw[present] * factors[branch],
        )
        return {
            **self._circuits.names(present),
            "p_mw": p_mw + 0.0,
            "loss_mw": dispatch.loss_pu[branch] * circuits * BASE_MVA,
            "rating_mw": rating_mw,
            "loading_percent": 100 * np.abs(p_mw) / rating_mw,
        }

    def _dispatch(self, number: int, slacks: Mask) -> Columns:
        units, condition = self._formulation.units, self._study.conditions[number]
        mw_per_pu = BASE_MVA * units["sign"].to_numpy()
        lowest, highest = np.sort([condition.min_output_pu * mw_per_pu, condition.max_output_pu * mw_per_pu], axis=0)
        columns = {
            **{name: units[name].to_numpy() for name in ("element", "index", "bus")},
            "p_mw": np.clip(self._assessment.dispatches[number].output_pu * mw_per_pu, lowest, highest) + 0.0,
            "min_p_mw": _finite(lowest),
            "max_p_mw": _finite(highest),
            "slack": slacks,
        }
        if (scheduled := on_schedule(units, self._formulation.timetables[condition.stage])).any():
            p_mw = scheduled_mw(self._formulation, np.array([number]))[0]
            columns |= {name: np.where(scheduled, p_mw, columns[name]) for name in ("p_mw", "min_p_mw", "max_p_mw")}
        if (is_new := self._study.grid.units.is_new) is None:
            return columns
        plants = self._plants(number)
        return {name: np.concatenate([values[~is_new], plants[name]]) for name, values in columns.items()}

    def _plants(self, number: int) -> Columns:
        """A row for each that is built, which gives what a circuit of its link carries."""
        dispatch, plants = self._assessment.dispatches[number], self._circuits.plants
        plants = plants[plants["stage"] <= self._study.conditions[number].stage]
        branch, mw_per_pu = plants["branch"].to_numpy(), BASE_MVA * np.where(plants["element"] == "storage", -1, 1)
        limits = np.sort(
            np.array(self._study.grid.branches.limits(False, dispatch.rating))[:, branch] * mw_per_pu, axis=0
        )
        return {
            **{name: plants[name].to_numpy() for name in ("element", "index")},
            "bus": self._formulation.branches["to_bus"].to_numpy()[branch],
            "p_mw": np.clip(dispatch.flow_pu[branch] * mw_per_pu, *limits) + 0.0,
            "min_p_mw": limits[0] + 0.0,
            "max_p_mw": limits[1],
            "slack": np.zeros(len(branch), bool),
        }

    def _live_nodes(self, number: int) -> Mask:
        """Where power enters or leaves the AC grid."""
        grid, dispatch = self._study.grid, self._assessment.dispatches[number]
        live = _mw(self._study.conditions[number].sheddable_pu - dispatch.shed_pu) > 0
        live[grid.units.bus[_mw(np.abs(dispatch.output_pu)) > 0]] = True
        links = grid.branches.is_link & (_mw(np.abs(dispatch.flow_pu)) > 0)
        live[grid.branches.start[links]] = live[grid.branches.end[links]] = True
        return live

    def _needs_slack(self, number: int, island: Ints) -> Mask:
        """Per unit: whether its island is live, or it is the user's own slack, which stays one."""
        grid, units = self._study.grid, self._formulation.units
        return np.isin(island[grid.units.bus], island[self._live_nodes(number)]) | units["own_slack"].to_numpy()

    def _buses(self, number: int, island: Ints, slacks: Mask) -> Columns:
        formulation, dispatch = self._formulation, self._assessment.dispatches[number]
        buses, units = formulation.buses, formulation.units

        # Each island's reference: its slack's bus, else its first live one. Angles count from there.
        reference = np.full(island.max() + 1, -1)
        live = np.flatnonzero(self._live_nodes(number))[::-1]
        reference[island[live]] = buses.label[live]
        slack_island = island[units["node"].to_numpy()[slacks]]
        reference[slack_island] = units["bus"].to_numpy()[slacks]
        offset = np.where(reference >= 0, -np.degrees(dispatch.angle_rad[buses.nodes(reference)]), np.nan)
        is_grid = (units["element"] == "ext_grid").to_numpy()[slacks]
        grid_rows = units["row"].to_numpy()[slacks][is_grid]
        offset[slack_island[is_grid]] += numbers(formulation.net.ext_grid, "va_degree", 0)[grid_rows]

        bus, node = buses.index.to_numpy(np.int64)[buses.node >= 0], buses.node[buses.node >= 0]
        return {
            "bus": bus,
            "island": island[node].astype(np.int64),
            "slack": reference[island[node]] == bus,
            "va_degree": np.degrees(dispatch.angle_rad[node]) + offset[island[node]],
            "price_per_mwh": dispatch.price[node] * formulation.options.prices.cost_unit / BASE_MVA,
        }

    def _shed(self, number: int | None) -> Columns:
        """With None, the columns of an empty table."""
        nothing = np.zeros(0, int), np.zeros(0), np.zeros(0)
        node, shed, spill = nothing if number is None else self._assessment.ledger.shortfalls[number]
        return {"bus": self._formulation.buses.label[node], "shed_mw": shed * BASE_MVA, "spill_mw": spill * BASE_MVA}

    def _outages(self, detailed: set[int]) -> pd.DataFrame:
        types = {
            **{"stage": np.int64, "scenario": np.int64, "element": object, "index": np.int64, "feasible": bool},
            **{"shed_mw": float, "spill_mw": float, "bus": np.int64, "max_loading_percent": float},
            **{"limiting_element": object, "limiting_index": np.int64},
        }
        rows = [
            (
                *self._formulation.state_of(result.condition),
                *self._formulation.outages[result.outage],
                *self._after_outage(result.dispatch),
            )
            for result in self._assessment.outages
            if result.condition in detailed or not result.feasible
        ]
        return pd.DataFrame(rows, columns=list(types)).astype(types)

    def _after_outage(self, dispatch: Dispatch | None) -> tuple[Any, ...]:
        if dispatch is None or not dispatch.solved:
            return False, np.nan, np.nan, -1, np.nan, "", -1
        branches, names = self._study.grid.branches, self._formulation.branches
        shed, spill = _mw(dispatch.shed_pu), _mw(dispatch.spill_pu)
        bus = self._formulation.buses.label[shed.argmax()] if shed.any() else -1
        limit = np.where(dispatch.flow_pu > 0, *branches.limits(True, dispatch.rating)[::-1])
        counts = (dispatch.circuits > 0) & (limit != 0) & ~branches.is_link
        loading = np.divide(100 * dispatch.flow_pu, limit, out=np.zeros(len(limit)), where=counts)
        if not loading.any():
            return dispatch.feasible, shed.sum(), spill.sum(), bus, 0.0, "", -1
        worst = loading.argmax()
        limiting = (names["element"].iat[worst], names["index"].iat[worst])
        return dispatch.feasible, shed.sum(), spill.sum(), bus, loading[worst], *limiting


def peak_conditions(states: pd.DataFrame) -> Ints:
    return states.groupby("stage")["load_mw"].idxmax().to_numpy()


def _most_telling(states: pd.DataFrame) -> list[int]:
    """The conditions that are described in full: each stage's peak, then those that shed most, then the most loaded."""
    shed, loading = (numbers(states, name, np.inf) for name in ("shed_mw", "max_loading_percent"))
    order = np.lexsort((-loading, -shed, ~states.index.isin(peak_conditions(states))))
    return sorted(states.iloc[order].groupby("stage").head(DETAILED_SCENARIOS).index.tolist())


def _mw(values_pu: Floats) -> Floats:
    """In MW, without the solver's noise around 0."""
    return np.where(values_pu > _NOISE_MW / BASE_MVA, values_pu * BASE_MVA, 0.0)


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, np.nan)
