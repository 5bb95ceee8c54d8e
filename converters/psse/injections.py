"""PSS/E's loads, shunts and machines."""

from __future__ import annotations

import numpy as np
import pandapower as pp
import pandas as pd

from pp_tnep.tables.columns import listing

from ..flat.shunts import add_admittances
from ..matpower.layout import PQ
from .case import REQUIRED, Case, at_buses, labels
from .facts import statcoms
from .layout import DISTRIBUTED, ID_COLUMN, NO_LIMIT
from .voltages import local_set_points

_SAME_PU = 1e-4


def add_loads(net: pp.pandapowerNet, case: Case, bus: pd.DataFrame) -> None:
    """A load's power is that at 1 pu. Its own generation becomes a static generator."""
    powers = dict.fromkeys(("pl", "ql", "ip", "iq", "yp", "yq", "dgenp", "dgenq", "dgenm"), 0)
    load = at_buses(case, "load", case.table("load", ibus=REQUIRED, loadid="1", stat=1, **powers), bus, "ibus")
    parts = [part for part in (load, _induction_machines(case, bus), _multi_terminal_dc(case, bus)) if len(part)]
    if not parts:
        return
    load = pd.concat(parts, ignore_index=True)
    load[list(powers)] = load.reindex(columns=list(powers)).fillna(0.0)
    running, name = load["live"] & (load["stat"] != 0), labels(load, "ibus", "loadid")
    columns = {}
    for kind, unit, parts in (
        ("p", "mw", load[["pl", "ip", "yp"]]),
        ("q", "mvar", load[["ql", "iq", "yq"]] * [1, 1, -1]),  # YQ is an admittance, so it is negative if it draws
    ):
        # pandapower takes the plain mean of the shares at a bus, so each load gets those of the sum.
        total = parts.mul(running, axis=0).groupby(load["ibus"]).transform("sum").to_numpy()
        current, impedance = np.nan_to_num(total[:, 1:] / total.sum(axis=1, keepdims=True), posinf=9, neginf=9).T
        usable = (current + impedance <= 1 + 1e-9) & (np.abs(current) + np.abs(impedance) < 9)
        vm = np.where(usable, 1, load["ibus"].map(bus["vm"]))
        columns[f"{kind}_{unit}"] = (parts.to_numpy() * vm[:, None] ** np.arange(3)).sum(axis=1)
        columns[f"const_z_{kind}_percent"] = z_percent = np.where(usable, 100 * impedance, 0)
        columns[f"const_i_{kind}_percent"] = np.where(usable, np.minimum(100 * current, 100 - z_percent), 0)
        if not usable.all():
            case.warn(f"loads {listing(name[~usable])} have parts of opposite sign: they keep their power at VM")
    common = {"name": name.to_numpy(), "in_service": running.to_numpy(), ID_COLUMN: load["loadid"].to_numpy()}
    pp.create_loads(net, load["ibus"].to_numpy(), **columns, **common)
    if (own := ((load["dgenm"] != 0) & load[["dgenp", "dgenq"]].any(axis=1)).to_numpy()).any():
        buses, p_mw, q_mvar = (load[column].to_numpy()[own] for column in ("ibus", "dgenp", "dgenq"))
        common = {key: values[own] for key, values in common.items()}
        pp.create_sgens(net, buses, p_mw, q_mvar=q_mvar, controllable=False, type=DISTRIBUTED, **common)


def _induction_machines(case: Case, bus: pd.DataFrame) -> pd.DataFrame:
    table = at_buses(case, "indmach", case.table("indmach", ibus=REQUIRED, imid="1", stat=1, pset=0), bus, "ibus")
    if len(table):
        case.warn(
            f"induction machines {listing(labels(table, 'ibus', 'imid'))} became loads of PSET, without reactive power"
        )
    return table.rename(columns={"imid": "loadid", "pset": "pl"})


def _multi_terminal_dc(case: Case, bus: pd.DataFrame) -> pd.DataFrame:
    """Each converter draws its set point, and the one that holds the voltage of its pole makes up the balance."""
    grids = case.table("ntermdc", name="", mdc=0, vconv=0, vconvn=0).drop_duplicates("name").set_index("name")
    table = at_buses(case, "ntermdcconv", case.table("ntermdcconv", name="", ib=REQUIRED, setvl=0, cnvcod=1), bus, "ib")
    table = table.join(grids, on="name").query("mdc > 0")
    negative = (table["cnvcod"] < 0) & (table["vconvn"] != 0)
    holds, pole = table["ib"] == table["vconvn"].where(negative, table["vconv"]), [table["name"], negative]
    kv = table["setvl"].abs().where(holds).groupby(pole).transform("max").fillna(0)
    mw = (table["setvl"] * np.where(table["mdc"] == 1, 1, kv / 1000)).mask(holds, 0)
    if len(table):
        names = listing(table["name"].unique())
        case.warn(f"not modelled: the multi-terminal DC lines {names}, whose converters became loads of fixed power")
    balanced = mw.mask(holds, -mw.groupby(pole).transform("sum"))
    return table[["live"]].assign(ibus=table["ib"], loadid=table["name"], stat=1, pl=balanced)


def add_shunts(net: pp.pandapowerNet, case: Case, bus: pd.DataFrame) -> None:
    in_bus = bus.assign(ibus=bus.index, shntid="1", stat=1)  # up to version 30
    fixed = case.table("fixshunt", ibus=REQUIRED, shntid="1", stat=1, gl=0, bl=0)
    switched = case.table("swshunt", ibus=REQUIRED, shntid="1", stat=1, modsw=1, binit=0)
    switched = at_buses(case, "swshunt", switched, bus, "ibus").assign(gl=0.0, bl=switched["binit"])
    for table, kind in (
        (in_bus[in_bus[["gl", "bl"]].any(axis=1)], ""),
        (at_buses(case, "fixshunt", fixed, bus, "ibus"), ""),
        (switched, " switched"),
    ):
        name, running = labels(table, "ibus", "shntid") + kind, table["live"] & (table["stat"] != 0)
        add_admittances(
            net, table["ibus"], table["gl"] + 1j * table["bl"], name, running, **{ID_COLUMN: table["shntid"]}
        )
    if len(moving := switched["ibus"][(switched["modsw"] != 0) & (switched["stat"] != 0)]):
        case.warn(f"the switched shunts at buses {listing(moving)} stay at BINIT")


def machines(case: Case, bus: pd.DataFrame) -> pd.DataFrame:
    """Generators, then STATCOMs, with MATPOWER's columns and those of `local_set_points`."""
    limits = {"qt": NO_LIMIT, "qb": -NO_LIMIT, "pt": NO_LIMIT, "pb": -NO_LIMIT}
    gen = case.table(
        "generator", ibus=REQUIRED, machid="1", pg=0, qg=0, vs=1, ireg=0, mbase=0, stat=1, wmod=0, wpf=1, **limits
    )
    gen = at_buses(case, "generator", gen, bus, "ibus")
    running, name = gen["live"] & (gen["stat"] > 0), labels(gen, "ibus", "machid")
    # Renewable machines may have their reactive range from a power factor, or run at one.
    by_factor = gen["pg"] * np.tan(np.arccos(gen["wpf"].abs().clip(0.01, 1))) * np.sign(gen["wpf"])
    for column, sign in (("qt", 1), ("qb", -1)):
        gen[column] = np.select([gen["wmod"] == 2, gen["wmod"] == 3], [sign * by_factor.abs(), by_factor], gen[column])
    parts = [gen.assign(in_service=running, compensates=False, type=None), statcoms(case, bus)]
    units = pd.concat([part for part in parts if len(part)] or parts[:1], ignore_index=True)
    units = units.join(local_set_points(units, bus))
    in_pq = gen["ibus"].map(bus["bus_type"]) == PQ
    limited = (units["at_limit"] & ((units["vm_pu"] - units["vs"]).abs() > _SAME_PU)).to_numpy()[: len(gen)]
    for which, message in (
        (in_pq, "are at buses of type 1, and run without holding a voltage"),
        (~in_pq & limited, "are at a reactive limit in the file, so they hold their bus at VM, not VS"),
        (gen["wmod"] > 3, "have a WMOD that is not known, and keep QT and QB"),
        (
            (gen["pt"] >= NO_LIMIT) | (gen["pb"] <= -NO_LIMIT),
            "have no real PT or PB: a redispatch may use them at will",
        ),
    ):
        if (which := which & running).any():
            case.warn(f"generators {listing(name[which])} {message}")
    names = {
        "ibus": "gen_bus",
        "machid": ID_COLUMN,
        "vm_pu": "vg",
        "qt": "qmax",
        "qb": "qmin",
        "pt": "pmax",
        "pb": "pmin",
    }
    return units.rename(columns=names)
