"""PSS/E's FACTS devices: a shunt part holds a voltage, and a series part a flow or an impedance."""

from __future__ import annotations

import pandas as pd

from pp_tnep.tables.columns import listing

from .case import REQUIRED, Case, at_buses
from .layout import NO_LIMIT

HOLDS_FLOW, _BYPASSED, _HOLDS_IMPEDANCE = 1, 2, 3


def devices(case: Case, bus: pd.DataFrame) -> pd.DataFrame:
    """One without a series part has its own bus for `jbus`."""
    zeros = dict.fromkeys(("jbus", "pdes", "qdes", "set1", "set2", "fcreg"), 0)
    table = case.table("facts", name="", ibus=REQUIRED, mode=1, vset=1, shmx=NO_LIMIT, **zeros)
    table = table.assign(in_series=table["jbus"] != 0, jbus=table["jbus"].mask(table["jbus"] == 0, table["ibus"]))
    return at_buses(case, "facts", table, bus, "ibus", "jbus")


def series_impedances(case: Case, bus: pd.DataFrame) -> pd.DataFrame:
    """As `add_per_unit_branches` takes them."""
    table = devices(case, bus)
    table = table[table["in_series"] & (table["mode"] != 0)]
    known = table["mode"].isin((HOLDS_FLOW, _BYPASSED, _HOLDS_IMPEDANCE))
    if len(others := table["name"][~known]):
        case.warn(f"not modelled: the FACTS devices {listing(others)}, of modes 4 to 8: their path is left out")
    if known.any():
        case.warn(
            f"FACTS devices {listing(table['name'][known])} keep their setting, without limits on the series part"
        )
    table = table[known & (table["mode"] != HOLDS_FLOW)]
    r_pu, x_pu = (table[field].where(table["mode"] == _HOLDS_IMPEDANCE, 0.0) for field in ("set1", "set2"))
    ends = {"from_bus": table["ibus"], "to_bus": table["jbus"]}
    return table[["name"]].assign(**ends, r_pu=r_pu, x_pu=x_pu, in_service=table["live"], is_trafo=False)


def statcoms(case: Case, bus: pd.DataFrame) -> pd.DataFrame:
    """With the fields of a generator. Also the shunt part of a device whose series part is an impedance."""
    table = devices(case, bus)
    table = table[~table["in_series"] | (table["mode"].isin((_BYPASSED, _HOLDS_IMPEDANCE)) & (table["shmx"] > 0))]
    return table[["ibus"]].assign(
        machid=table["name"],
        vs=table["vset"].where(table["vset"] > 0, 1.0),
        ireg=table["fcreg"],
        qt=table["shmx"],
        qb=-table["shmx"],
        in_service=table["live"] & (table["mode"] != 0),
        compensates=True,
        type="STATCOM",
        **dict.fromkeys(("pg", "qg", "pt", "pb", "mbase"), 0.0),
    )
