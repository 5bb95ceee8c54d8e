"""Stores: the batteries on offer, and the storage that exists and is dispatched within its energy."""

from __future__ import annotations

import numpy as np
import pandapower as pp
import pandas as pd

from ....model.problem.grid import BASE_MVA, Mask, Stores
from ....options import StudyOptions
from ...columns import Findings, Rows, numbers
from ..steps.timetable import Timetable
from .candidates import TABLE


def why_unlinked(options: StudyOptions, timetables: list[Timetable]) -> str:
    """Empty if stores can carry energy from step to step."""
    if not all(each.series for each in timetables):
        return "without profiles" + " in every stage" * any(bool(each.series) for each in timetables)
    return "with two-phase losses" if options.losses == "two_phase" else ""


def held_storage(net: pp.pandapowerNet, options: StudyOptions, timetables: list[Timetable]) -> Mask:
    """The rows that keep their set point, since they could otherwise give their full power through a time series."""
    is_series = any(each.series for each in timetables)
    return np.isfinite(numbers(net.storage, "max_e_mwh")) & bool(is_series and why_unlinked(options, timetables))


def with_stores(
    net: pp.pandapowerNet, units: pd.DataFrame, options: StudyOptions, timetables: list[Timetable], findings: Findings
) -> pd.DataFrame:
    """`units` with the column `store`: whether it is existing storage whose energy links the steps."""
    stated = net.storage.index[np.isfinite(numbers(net.storage, "max_e_mwh"))]
    limited = (units["element"] == "storage") & units["free"] & units["index"].isin(stated)
    limited &= ~np.all([_is_named(units, each) for each in timetables], axis=0)
    if not (cause := why_unlinked(options, timetables)):
        return units.assign(store=limited)
    rows = Rows("storage", net.storage.loc[units["index"][limited]], findings)
    held, message = (
        held_storage(net, options, timetables)[units["row"][limited]],
        f"states are not linked in time {cause}",
    )
    rows.warn(held, f"held at p_mw, since {message}")
    rows.warn(~held, f"max_e_mwh is not used: {message}, so it may give its full power; controllable=False holds it")
    return units.assign(store=False, free=units["free"] & ~(limited & held.any()))


def on_schedule(units: pd.DataFrame, timetable: Timetable) -> Mask:
    """The stores that `storage_mw` schedules in this stage, though not in all.

    The model balances a store's energy in every stage. So here it rests, and its schedule counts as consumption.
    """
    return units["store"].to_numpy(bool) & _is_named(units, timetable)


def _is_named(units: pd.DataFrame, timetable: Timetable) -> Mask:
    schedule = timetable.series.get("storage_mw")
    return np.isin(units["index"].to_numpy(), [] if schedule is None or schedule.labels is None else schedule.labels)


def model_stores(
    net: pp.pandapowerNet,
    plants: pd.DataFrame,
    units: pd.DataFrame,
    branches: pd.DataFrame,
    options: StudyOptions,
    timetables: list[Timetable],
    findings: Findings,
) -> Stores | None:
    batteries, dispatched = plants[plants["form"] == "battery"], np.flatnonzero(units["store"])
    if cause := why_unlinked(options, timetables):
        message = f"cannot be used: states are not linked in time {cause}"
        Rows(TABLE, batteries, findings).fault(np.ones(len(batteries), bool), "storage_mwh", message)
        return None
    if not len(dispatched) + len(batteries):
        return None
    findings.warnings += dict.fromkeys(f"profiles: {each.runs.doubt}" for each in timetables if each.runs.doubt)
    existing = Rows("storage", net.storage.iloc[units["row"].to_numpy()[dispatched]], findings)
    energy = existing.not_negative("max_e_mwh") - np.nan_to_num(existing.not_negative("min_e_mwh"))
    existing.fault(energy < 0, "min_e_mwh", "{} is more than max_e_mwh")
    efficiency = existing.positive("efficiency_percent", 100)
    existing.fault(efficiency > 100, "efficiency_percent", "must be at most 100, not {}")
    power = np.fmax.reduce([np.abs(numbers(existing.table, column)) for column in ("p_mw", "min_p_mw", "max_p_mw")])
    unit, branch = (
        np.flatnonzero((table["element"] == TABLE) & table["index"].isin(batteries.index))
        for table in (units, branches)
    )
    return Stores(
        unit=np.r_[dispatched, unit],
        branch=np.r_[np.full(len(dispatched), -1), branch],
        power_pu=np.r_[np.minimum(power, 1e7), batteries["max_mw"]] / BASE_MVA,
        energy_puh=np.r_[energy, batteries["storage_mwh"]] / BASE_MVA,
        efficiency=np.r_[efficiency, numbers(batteries, "efficiency_percent", 100)] / 100,
        sustain_h=options.outage_options.storage_hours if options.outage_options else None,
    )
