"""The result tables that describe operating states."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from ...model.operation.assessment import Assessment, Dispatch
from ...model.problem.grid import BASE_MVA, Floats, Ints, Mask
from ..columns import numbers
from ..reading.formulation import Formulation
from ..reading.injections import choose_slacks

DETAILED_SCENARIOS = 48
_NOISE_MW = 1e-6

Columns = dict[str, Any]


class StateTables:
    """`built` has a row for each new circuit: its `branch` in the study, its `stage`, its `element` and `index`."""

    def __init__(self, formulation: Formulation, assessment: Assessment, built: pd.DataFrame) -> None:
        self._formulation, self._assessment = formulation, assessment
        self._study, self._n_scenario = formulation.study, len(formulation.scenarios)
        branches = formulation.branches
        existing = np.flatnonzero(branches["circuits"] > 0)
        self._branch = np.concatenate([existing, built["branch"]])
        self._rows = {name: branches[name].to_numpy()[self._branch] for name in branches}
        self._rows["circuits"] = np.maximum(self._rows["circuits"], 1)
        for name in ("element", "index"):
            self._rows[name] = np.concatenate([branches[name].to_numpy()[existing], built[name]])
        self._first_stage = np.concatenate([np.zeros(len(existing), dtype=np.int64), built["stage"]])
        self._rating_mw = numbers(branches, "rating_mw")

    def tables(self) -> dict[str, pd.DataFrame]:
        states = self._states()
        detailed = _most_telling(states, self._n_scenario)
        islands = [self._islands(self._study.circuits(built)) for built in self._assessment.plan]
        flows, dispatches, buses = [], [], []
        for number in detailed:
            island, slacks = islands[self._study.conditions[number].stage]
            slacks = slacks & self._needs_slack(number, island)
            flows.append(self._flows(number))
            dispatches.append(self._dispatch(number, slacks))
            buses.append(self._buses(number, island, slacks))
        short = np.flatnonzero((states["shed_mw"] > 0) | (states["spill_mw"] > 0)).tolist()
        return {
            "res_tnep_state": states,
            "res_tnep_flow": self._stack(detailed, flows),
            "res_tnep_dispatch": self._stack(detailed, dispatches),
            "res_tnep_bus": self._stack(detailed, buses),
            "res_tnep_shed": self._stack([0, *short], [self._shed(None), *map(self._shed, short)]),
            "res_tnep_outage": self._outages(set(detailed)),
        }

    def _stack(self, conditions: Any, parts: list[Columns]) -> pd.DataFrame:
        lengths = [len(next(iter(part.values()))) for part in parts]
        stage, scenario = np.divmod(np.repeat(conditions, lengths).astype(np.int64), self._n_scenario)
        columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return pd.DataFrame({"stage": stage, "scenario": scenario, **columns})

    def _states(self) -> pd.DataFrame:
        study, dispatches = self._study, self._assessment.dispatches
        stage, scenario = np.divmod(np.arange(len(dispatches)), self._n_scenario)
        is_load = (self._formulation.units["element"] == "load").to_numpy()
        cost_unit = self._formulation.options.prices.cost_unit
        solved = np.array([1.0 if dispatch.solved else np.nan for dispatch in dispatches])
        loads = [
            c.sheddable_pu.sum() - d.output_pu[is_load].sum() for c, d in zip(study.conditions, dispatches, strict=True)
        ]
        measures = {
            "losses_mw": [d.loss_pu @ d.circuits * BASE_MVA for d in dispatches],
            "shed_mw": [_mw(d.shed_pu).sum() for d in dispatches],
            "spill_mw": [_mw(d.spill_pu).sum() for d in dispatches],
            "max_loading_percent": [
                100 * BASE_MVA * np.max(np.abs(d.flow_pu) / self._rating_mw, initial=0) for d in dispatches
            ],
            "generation_cost_per_h": [study.grid.units.hourly_cost(d.output_pu).sum() * cost_unit for d in dispatches],
        }
        return pd.DataFrame(
            {
                "stage": stage,
                "scenario": scenario,
                **{name: self._formulation.scenarios[name].to_numpy()[scenario] for name in ("name", "hours")},
                "load_mw": np.array(loads) * BASE_MVA,
                **{name: solved * values for name, values in measures.items()},
                "feasible": [bool(dispatch.feasible) for dispatch in dispatches],
            }
        )

    def _islands(self, circuits: Ints) -> tuple[Ints, Mask]:
        grid = self._study.grid
        island = grid.islands((circuits > 0) & ~grid.branches.is_link)
        return island, choose_slacks(self._formulation.net, self._formulation.units, island)

    def _flows(self, number: int) -> Columns:
        dispatch, stage = self._assessment.dispatches[number], self._study.conditions[number].stage
        present = (self._first_stage <= stage) & (dispatch.circuits[self._branch] > 0)
        branch, circuits = self._branch[present], self._rows["circuits"][present]
        p_mw = dispatch.flow_pu[branch] * circuits * BASE_MVA
        rating_mw = _finite(self._rating_mw[branch] * circuits)
        return {
            **{name: self._rows[name][present] for name in ("element", "index", "side", "from_bus", "to_bus")},
            "p_mw": p_mw + 0.0,
            "loss_mw": dispatch.loss_pu[branch] * circuits * BASE_MVA,
            "rating_mw": rating_mw,
            "loading_percent": 100 * np.abs(p_mw) / rating_mw,
        }

    def _dispatch(self, number: int, slacks: Mask) -> Columns:
        units, condition = self._formulation.units, self._study.conditions[number]
        mw_per_pu = BASE_MVA * units["sign"].to_numpy()
        lowest, highest = np.sort([condition.min_output_pu * mw_per_pu, condition.max_output_pu * mw_per_pu], axis=0)
        return {
            **{name: units[name].to_numpy() for name in ("element", "index", "bus")},
            "p_mw": np.clip(self._assessment.dispatches[number].output_pu * mw_per_pu, lowest, highest) + 0.0,
            "min_p_mw": _finite(lowest),
            "max_p_mw": _finite(highest),
            "slack": slacks,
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
        dispatch = self._assessment.dispatches[number or 0]
        shed, spill = _mw(dispatch.shed_pu), _mw(dispatch.spill_pu)
        short = (shed + spill > 0) & (number is not None)
        return {"bus": self._formulation.buses.label[short], "shed_mw": shed[short], "spill_mw": spill[short]}

    def _outages(self, detailed: set[int]) -> pd.DataFrame:
        types = {
            **{"stage": np.int64, "scenario": np.int64, "element": object, "index": np.int64, "feasible": bool},
            **{"shed_mw": float, "spill_mw": float, "bus": np.int64, "max_loading_percent": float},
            **{"limiting_element": object, "limiting_index": np.int64},
        }
        rows = [
            (
                *divmod(result.condition, self._n_scenario),
                *self._formulation.outages[result.outage],
                *self._after_outage(result.dispatch),
            )
            for result in self._assessment.outages
            if result.condition in detailed or not result.dispatch.feasible
        ]
        return pd.DataFrame(rows, columns=list(types)).astype(types)

    def _after_outage(self, dispatch: Dispatch) -> tuple[Any, ...]:
        if not dispatch.solved:
            return False, np.nan, np.nan, -1, np.nan, "", -1
        branches, names = self._study.grid.branches, self._formulation.branches
        shed, spill = _mw(dispatch.shed_pu), _mw(dispatch.spill_pu)
        bus = self._formulation.buses.label[shed.argmax()] if shed.any() else -1
        limit = np.where(dispatch.flow_pu > 0, branches.emergency_max_pu, branches.emergency_min_pu)
        counts = (dispatch.circuits > 0) & (limit != 0) & ~branches.is_link
        loading = np.divide(100 * dispatch.flow_pu, limit, out=np.zeros(len(limit)), where=counts)
        if not loading.any():
            return dispatch.feasible, shed.sum(), spill.sum(), bus, 0.0, "", -1
        worst = loading.argmax()
        limiting = (names["element"].iat[worst], names["index"].iat[worst])
        return dispatch.feasible, shed.sum(), spill.sum(), bus, loading[worst], *limiting


def peak_scenarios(states: pd.DataFrame, n_scenario: int) -> Ints:
    return numbers(states, "load_mw").reshape(-1, n_scenario).argmax(axis=1)


def _most_telling(states: pd.DataFrame, n_scenario: int) -> list[int]:
    """The conditions that are described in full: each stage's peak, then those that shed most, then the most loaded."""
    shed, loading = (
        numbers(states, name, np.inf).reshape(-1, n_scenario) for name in ("shed_mw", "max_loading_percent")
    )
    chosen = []
    for stage, peak in enumerate(peak_scenarios(states, n_scenario)):
        order = np.lexsort((-loading[stage], -shed[stage], np.arange(n_scenario) != peak))
        chosen += (stage * n_scenario + np.sort(order[:DETAILED_SCENARIOS])).tolist()
    return chosen


def _mw(values_pu: Floats) -> Floats:
    """In MW, without the solver's noise around 0."""
    return np.where(values_pu > _NOISE_MW / BASE_MVA, values_pu * BASE_MVA, 0.0)


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, np.nan)
