"""Builds a pandapower net from a PSS/E case."""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

from pp_tnep.tables.columns import listing
from pp_tnep.tables.editing import append_rows

from ..flat.remote_control import hold_remote_buses
from ..islands import add_island_slacks
from ..matpower.layout import ISOLATED, PQ, PV, REF
from ..matpower.units import add_units, known_voltages, unit_tables, voltage_set_points
from .branches import add_branches
from .case import REQUIRED, Case, labels
from .dc_lines import dc_lines
from .injections import add_loads, add_shunts, machines
from .layout import ID_COLUMN, RATING_UNITS_KEY, VERSION_KEY
from .verdicts import warn_of_the_rest

_MAX_BUS_NUMBER = 2**31 - 1


def build_net(case: Case) -> pp.pandapowerNet:
    about = case.table("caseid", sbase=100.0, basfrq=60.0, xfrrat=0, nxfrat=0)
    case.check("caseid", about["sbase"], about["sbase"] > 0, "must be positive")
    base_mva, f_hz, *units = about.iloc[0] if len(about) else (100.0, 60.0, 0, 0)
    bus = _read_buses(case)
    net = pp.create_empty_network(name=Path(case.source).stem, sn_mva=base_mva, f_hz=f_hz if f_hz > 0 else 60.0)
    net[VERSION_KEY], net[RATING_UNITS_KEY] = case.version, ", ".join(str(int(unit > 0)) for unit in units)
    _add_buses(net, case, bus)
    add_loads(net, case, bus)
    add_shunts(net, case, bus)
    ties = add_branches(net, case, bus)

    gen, links = machines(case, bus), dc_lines(case, bus)
    holding = gen["gen_bus"][gen["in_service"] & gen["compensates"]]
    bus.loc[bus.index.isin(holding) & (bus["bus_type"] == PQ), "bus_type"] = PV
    ends = links[["from_bus", "to_bus", "vm_from_pu", "vm_to_pu", "in_service"]]
    set_points = voltage_set_points(
        bus, gen, ends.set_axis(["f_bus", "t_bus", "vf", "vt", "in_service"], axis=1), case.warn
    )
    gen["table"], gen["name"] = unit_tables(bus, gen, ties, case.warn), labels(gen, "gen_bus", ID_COLUMN)
    # PSS/E never limits a swing bus, so files leave its range at 0.
    gen.loc[(gen["table"] == "ext_grid") & (gen["qmin"] == gen["qmax"]), ["qmin", "qmax"]] = np.nan
    generation, net["sgen"] = net.sgen, net.sgen.iloc[:0]
    add_units(net, bus, gen.assign(vg=gen["gen_bus"].map(set_points)), ID_COLUMN)
    if len(generation):
        append_rows(net, "sgen", generation)
    if len(links):
        voltages = {f"vm_{end}_pu": links[f"{end}_bus"].map(set_points) for end in ("from", "to")}
        append_rows(net, "dcline", links.assign(**voltages))
    case.warnings += add_island_slacks(net)
    controls = [*case.controls, gen[gen["in_service"] & (gen["table"] != "sgen")]]
    controls = [own[own["bus"] != own["remote_bus"]] for own in controls]
    if any(map(len, controls)):
        case.warnings += hold_remote_buses(net, pd.concat([own for own in controls if len(own)], ignore_index=True))
    warn_of_the_rest(case)
    return net


def _read_buses(case: Case) -> pd.DataFrame:
    """By bus number, and with MATPOWER's names for what the units need."""
    ones, bands = dict.fromkeys(("area", "zone", "owner", "vm"), 1), {"nvhi": 1.1, "nvlo": 0.9, "evhi": 0, "evlo": 0}
    bus = case.table("bus", ibus=REQUIRED, name="", baskv=0, ide=PQ, gl=0, bl=0, va=0, **ones, **bands)
    number = bus["ibus"]
    case.check("bus", pd.Series([""], [1], name="bus data"), [len(bus) > 0], "are missing; a change file is no case")
    case.check("bus", number, number.between(1, _MAX_BUS_NUMBER) & (number == number.round()), "is not a bus number")
    case.check("bus", number, ~number.duplicated(), "is there twice")
    case.check("bus", bus["ide"], bus["ide"].abs().isin([PQ, PV, REF, ISOLATED]), "is not 1, 2, 3 or 4")
    case.check("bus", bus["baskv"], (bus["baskv"] == 0) | (bus["baskv"] > 1e-6), "is not a voltage")
    case.raise_problems()
    bus = bus.assign(
        bus_type=bus["ide"].abs(),
        live=bus["ide"].abs() != ISOLATED,
        base_kv=known_voltages(bus["baskv"], case.warn),
        vm=bus["vm"].where(bus["vm"] > 0, 1.0),
        pd=0.0,
    )
    return bus.set_axis(number.to_numpy(np.int64))


def _add_buses(net: pp.pandapowerNet, case: Case, bus: pd.DataFrame) -> None:
    banded = bus["nvhi"] > bus["nvlo"]
    pp.create_buses(
        net,
        len(bus),
        vn_kv=bus["base_kv"].to_numpy(),
        index=bus.index.to_numpy(),
        name=np.where(bus["name"] == "", bus.index.astype(str), bus["name"]).tolist(),
        zone=bus["zone"].to_numpy(np.int64),
        in_service=bus["live"].to_numpy(),
        max_vm_pu=bus["nvhi"].where(banded, 1.1).to_numpy(),
        min_vm_pu=bus["nvlo"].where(banded, 0.9).to_numpy(),
        area=bus["area"].to_numpy(np.int64),
        owner=bus["owner"].to_numpy(np.int64),
        psse_vm_pu=bus["vm"].to_numpy(),
        psse_va_degree=bus["va"].to_numpy(),
    )
    for end, field, default, wider in (("min", "evlo", 0.9, np.minimum), ("max", "evhi", 1.1, np.maximum)):
        normal = net.bus[f"{end}_vm_pu"]
        stated = bus[field].where((bus[field] > 0) & (bus["evhi"] != bus["evlo"]), wider(normal, default))
        # A limit that merely repeats the normal one is left to `emergency_vm_pu`.
        if (stated != normal).any():
            net.bus[f"{end}_vm_nminus1_pu"] = stated.where(stated != normal)
    areas, zones = case.table("area", iarea=REQUIRED, pdes=0, arname=""), case.table("zone", izone=REQUIRED, zoname="")
    for column, numbers, names in (
        ("area", areas["iarea"], areas["arname"]),
        ("zone", zones["izone"], zones["zoname"]),
    ):
        if len(names):
            net.bus[f"{column}_name"] = bus[column].map(dict(zip(numbers, names, strict=True))).astype(object)
    if len(trading := areas["iarea"][areas["pdes"] != 0]):
        case.warn(f"not modelled: the interchange targets of areas {listing(trading.astype(np.int64))}")
