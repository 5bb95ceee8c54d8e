"""The profiles and the schedule of a result, as the snapshots of the network that was written from it."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_tnep.model.problem.grid import Floats
from pp_tnep.tables.columns import flags, numbers
from pp_tnep.tables.reading.ratings import Sources, changes_ratings, row_factors
from pp_tnep.tables.reading.steps.scaling import Pattern
from pp_tnep.tables.writing.saved import released, stages_of, timetable_of
from pp_tnep.tables.writing.schedule import TABLE as SCHEDULE

from ..flat.injections import unit_range
from ..flat.net import FlatNet
from .export import Placed
from .tables import quiet_pypsa


def add_profiles(network: Any, result: pp.pandapowerNet, flat: FlatNet, placed: Placed, dispatch: bool) -> None:
    """`network` holds one state of the last stage."""
    if not len(result.get("res_tnep_stage", ())):
        return
    steps = _Steps(result)
    if not steps.timetable.series:
        if len(steps.timetable) > 1:
            flat.warnings.append("only the scenario that the result holds is written; at_stage gives the others")
        return
    with quiet_pypsa():
        network.set_snapshots(_snapshots(steps.timetable.table["name"]))
    hours = numbers(steps.timetable.table, "hours")
    weights = {"objective": hours, "generators": hours, "stores": steps.timetable.runs.length_h}
    for column, values in weights.items():
        network.snapshot_weightings[column] = values
    _add_loads(network, steps, flat.loads, placed["Load"])
    for component in ("Generator", "StorageUnit"):
        if component in placed:
            _add_units(network, component, steps, flat.units, placed[component], dispatch)
    if "Link" in placed:
        _add_links(network, steps, flat.links, placed, dispatch)
    if changes_ratings(steps.timetable):
        for component in ("Line", "Transformer"):
            _add_ratings(network, component, steps, flat.branches, placed[component])
    shed = result.res_tnep_shed
    if ((shed["stage"] == steps.stage) & (shed["scenario"] != steps.held)).any():
        flat.warnings.append("what the plan sheds or spills in other steps than the one that it holds is not written")


class _Steps:
    """Arrays are steps x rows of a table of `net`, which is the result with the values of the input."""

    def __init__(self, result: pp.pandapowerNet) -> None:
        self._result, self.net, stages = result, released(result), stages_of(result)
        self.stage, self.held = len(stages) - 1, int(result.res_tnep["scenario"])
        self.timetable = timetable_of(result, self.stage)
        self._pattern = Pattern(self.net, stages[-1], self.timetable)

    def cells(self, element: str, column: str) -> Floats:
        """What a plan built follows its candidate's factor, and no profile of its table."""
        table, values = self.net[element], self._pattern.values(element, column)
        is_built = numbers(table, "tnep_stage") >= 0
        if not is_built.any():
            return values
        return np.where(is_built, numbers(table, column) * self.candidate_factors(element), values)

    def candidate_factors(self, element: str) -> Floats:
        table = self.net[element]
        candidate = np.where(numbers(table, "tnep_stage") >= 0, numbers(table, "tnep_candidate"), np.nan)
        sources = Sources.of(self.net, np.full(len(table), element), table.index.to_numpy(), candidate)
        return sources.factors(self.timetable)

    def dispatched(self, element: str, otherwise: Floats) -> Floats:
        """With pandapower's signs. Equal circuits or plants share what their candidate carries."""
        table, values = self.net[element], otherwise
        if SCHEDULE in self._result:
            schedule = self._in_stage(SCHEDULE).sort_values("scenario")
            offer = pd.Series(numbers(table, "tnep_candidate")).where(numbers(table, "tnep_stage") >= 0)
            names = [
                f"{element} {index}" if np.isnan(own) else f"tnep_candidate {own:.0f}"
                for index, own in zip(table.index, offer, strict=True)
            ]
            share = ((-1 if element == "storage" else 1) / offer.map(offer.value_counts())).fillna(1.0)
            given = schedule.reindex(columns=names).to_numpy(float) * share.to_numpy()
            values = np.where(np.isnan(given), values, given)
        if element == "storage" and "res_tnep_storage" in self._result:
            given = self._in_stage("res_tnep_storage").pivot(index="scenario", columns="storage", values="p_mw")
            given = given.reindex(index=range(len(self.timetable)), columns=table.index).to_numpy(float)
            values = np.where(np.isnan(given), values, given)
        return values

    def _in_stage(self, name: str) -> pd.DataFrame:
        return self._result[name][self._result[name]["stage"] == self.stage]

    def pick(self, values: Floats, element: str, rows: pd.DataFrame, held: Any) -> Floats:
        """The columns of these rows of a flat net. One that stands for shed load has its `held` value in that step."""
        at = self.net[element].index.get_indexer(rows["index"])
        picked = np.zeros((len(self.timetable), len(rows)))
        picked[self.held] = held
        picked[:, at >= 0] = values[:, at[at >= 0]]
        return picked


def _snapshots(names: pd.Series) -> pd.Index:
    """Times if all names are distinct times. PyPSA takes none with a zone, so those are in UTC."""
    text = names.astype(str)
    if text.str.fullmatch(r"\d{1,9}").all():
        return pd.Index(text.astype(np.int64).to_numpy())
    times = pd.DatetimeIndex(pd.to_datetime(text.to_numpy(), format="ISO8601", errors="coerce", utc=True))
    return pd.Index(text.to_numpy()) if times.hasnans or times.has_duplicates else times.tz_localize(None)


def _set(network: Any, component: str, attribute: str, names: pd.Series, values: Floats) -> None:
    """As a series where it changes, and else as a static value."""
    table, varies = network.c[component], (values != values[0]).any(axis=0) & ~np.isnan(values).all(axis=0)
    table.static.loc[names[~varies], attribute] = values[0, ~varies]
    if varies.any():
        before = table.dynamic[attribute]
        series = pd.DataFrame(values[:, varies], network.snapshots, names[varies].to_numpy())
        joined = pd.concat([before, series], axis=1) if before.size else series
        table.dynamic[attribute] = joined.rename_axis(columns=before.columns.name)


def _add_loads(network: Any, steps: _Steps, loads: pd.DataFrame, names: pd.Series) -> None:
    for element, rows in loads.loc[names.index].groupby("element"):
        table = steps.net[element]
        for attribute, column in (("p_set", "p_mw"), ("q_set", "q_mvar")):
            if element in ("load", "storage"):
                values = np.nan_to_num(steps.cells(element, column)) * numbers(table, "scaling", 1)
                values = steps.dispatched(element, values) if column == "p_mw" else values
                values = steps.pick(values, element, rows, rows[column])
            elif element == "motor":
                scaling = steps.pick(steps.cells(element, "scaling"), element, rows, 1.0)
                values = numbers(rows, column) * scaling / np.where(scaling[steps.held] != 0, scaling[steps.held], 1)
            else:
                continue
            _set(network, "Load", attribute, names[rows.index], values)


def _add_units(
    network: Any, component: str, steps: _Steps, units: pd.DataFrame, names: pd.Series, dispatch: bool
) -> None:
    static = network.c[component].static
    for element, rows in units.loc[names.index].groupby("element"):
        table, own, sign = steps.net[element], names[rows.index], -1 if element == "storage" else 1
        set_point, *limits = unit_range(element, table, partial(steps.cells, element))
        lowest, highest = (
            steps.pick(values, element, rows, rows[column])
            for values, column in zip(limits, ("min_p_mw", "max_p_mw"), strict=True)
        )
        nominal = np.maximum(np.abs(lowest), np.abs(highest)).max(axis=0)
        base = np.where(nominal > 0, nominal, 1)
        if component == "StorageUnit":
            before = numbers(static.loc[own], "p_nom")
            static.loc[own, "max_hours"] *= np.where(before > 0, before, 1) / base
            static.loc[own, ["cyclic_state_of_charge", "state_of_charge_initial"]] = [True, 0.0]
        static.loc[own, "p_nom"] = nominal
        _set(network, component, "p_min_pu", own, lowest / base)
        _set(network, component, "p_max_pu", own, highest / base)
        if dispatch:  # without a schedule, a slack gives whatever is lacking
            set_point = np.where(flags(table, "slack", element == "ext_grid"), np.nan, set_point)
            given = sign * steps.dispatched(element, sign * set_point)
            _set(network, component, "p_set", own, steps.pick(given, element, rows, rows["p_mw"]))
        if element == "sgen":
            q_mvar = np.nan_to_num(steps.cells(element, "q_mvar")) * numbers(table, "scaling", 1)
            _set(network, component, "q_set", own, steps.pick(q_mvar, element, rows, rows["q_mvar"]))


def _add_links(network: Any, steps: _Steps, links: pd.DataFrame, placed: Placed, dispatch: bool) -> None:
    table, series = steps.net.dcline, steps.timetable.series.get("dcline_mw")
    schedule = steps.cells("dcline", "p_mw")
    sent = steps.dispatched("dcline", schedule)
    is_scheduled = table.index.isin(series.labels if series else ())
    for key, sign in (("Link", 1), ("reversed", -1)):
        names = placed[key]
        rows, static = links.loc[names.index], network.links.loc[names]
        pick = partial(steps.pick, element="dcline", rows=rows, held=0.0)
        floor = np.where(names.index.isin(placed["reversed"].index), 0, -np.inf)
        factor = pick(steps.candidate_factors("dcline")) * numbers(static, "p_nom")
        fixed = rows["index"].isin(table.index[is_scheduled]).to_numpy()
        lowest, highest = (
            np.where(fixed, np.maximum(sign * pick(schedule), floor), factor * numbers(static, column))
            for column in ("p_min_pu", "p_max_pu")
        )
        nominal = np.maximum(np.abs(lowest), np.abs(highest)).max(axis=0)
        network.links.loc[names, "p_nom"] = nominal
        for attribute, values in (("p_min_pu", lowest), ("p_max_pu", highest)):
            _set(network, "Link", attribute, names, values / np.where(nominal > 0, nominal, 1))
        if dispatch:
            _set(network, "Link", "p_set", names, np.maximum(sign * pick(sent), floor))


def _add_ratings(network: Any, component: str, steps: _Steps, branches: pd.DataFrame, names: pd.Series) -> None:
    """`s_nom` is the rating of the step that the result holds."""
    rated = branches.loc[names.index]
    for element, rows in rated[np.isfinite(rated["rating_mw"])].groupby("element"):
        if element in ("line", "trafo"):
            factors = steps.pick(row_factors(steps.net, element, steps.timetable), element, rows, 1.0)
            _set(network, component, "s_max_pu", names[rows.index], factors / factors[steps.held])
