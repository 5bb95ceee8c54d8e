"""The voltage that each unit holds at its own bus, which is all that pandapower's can."""

from __future__ import annotations

import numpy as np
import pandas as pd

from ..matpower.layout import PQ, PV, REF

_AT_LIMIT_MVAR = 0.05


def local_set_points(units: pd.DataFrame, bus: pd.DataFrame) -> pd.DataFrame:
    """`units` have `ibus`, `vs`, `ireg`, `qg`, `qt`, `qb` and `in_service`.

    Returns their `vm_pu`, and the columns that `hold_remote_buses` takes. In a solved case, a plant at a reactive limit
    holds the voltage that it has there: pandapower never frees a unit that it once limited, and so from VS it would
    reach another solution.
    """
    own, is_solved = bus.loc[units["ibus"]].set_axis(units.index), bus["va"][bus["live"]].nunique() > 1
    # PSS/E passes over a remote bus that is a swing bus or out of service, and over the swing bus's own IREG.
    remote = units["ireg"].abs().map(bus["bus_type"]).isin((PQ, PV)) & (own["bus_type"] != REF)
    remote_bus = units["ireg"].abs().where(remote, units["ibus"]).astype(np.int64)
    solved_pu = remote_bus.map(bus["vm"]).where(np.full(len(units), is_solved))
    plant = units[["qg", "qt", "qb"]].mul(units["in_service"], axis=0).groupby(units["ibus"]).transform("sum")
    at_limit = ((plant["qt"] - plant["qg"]).abs() < _AT_LIMIT_MVAR) & (solved_pu < units["vs"])
    at_limit |= ((plant["qg"] - plant["qb"]).abs() < _AT_LIMIT_MVAR) & (solved_pu > units["vs"])
    at_limit &= own["bus_type"] != REF
    from_file = (remote_bus != units["ibus"]) & is_solved | at_limit | (units["vs"] <= 0)
    return pd.DataFrame(
        {
            "vm_pu": units["vs"].mask(from_file, own["vm"]),
            "bus": units["ibus"],
            "remote_bus": remote_bus,
            "target_pu": units["vs"],
            "remote_pu": solved_pu,
            "at_limit": at_limit,
        }
    )
