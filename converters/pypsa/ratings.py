"""`s_max_pu` by snapshot, as factors on the net's ratings, which are the lowest of any snapshot."""

from __future__ import annotations

import numpy as np
import pandapower as pp
import pandas as pd

from pp_tnep.model.problem.grid import Floats
from pp_tnep.tables.columns import Findings, Rows, numbers, texts

from .tables import Horizon


def rating_series(net: pp.pandapowerNet, horizon: Horizon, follow: bool, findings: Findings) -> dict[str, Floats]:
    """`rating_scale` and `candidate_scale`, with NaN for a rating that stays. Without `follow`, all do."""
    rating = horizon.series("lines", "s_max_pu")
    lowest, highest = horizon.extremes("lines", rating)
    lines = horizon.static("lines")
    followed = horizon.varies("lines", rating) & (lowest > 0) & np.isfinite(highest) & follow
    # A line between two voltages became a transformer, and those have no factor.
    kv = horizon.network.buses["v_nom"]
    followed &= (lines["bus0"].map(kv) == lines["bus1"].map(kv)).to_numpy()
    for name, left in (("lines", ~followed), ("transformers", True)):
        Rows(name, horizon.static(name), findings).warn(
            horizon.varies(name, horizon.series(name, "s_max_pu")) & left,
            "s_max_pu changes by snapshot; the lowest holds in all, so the plan may build too much",
        )
    if not followed.any():
        return {}
    values = np.where(horizon.active("lines")[:, followed], rating[:, followed] / lowest[followed], 1.0)
    factors = pd.DataFrame(values, columns=lines.index[followed])
    by_line = factors.reindex(columns=texts(net.line, "name")).set_axis(net.line.index, axis=1)
    offers = net.get("tnep_candidate", pd.DataFrame())
    own = factors.reindex(columns=np.where(texts(offers, "pypsa_table") == "lines", texts(offers, "name"), ""))
    # A replacement would follow its line's factor, which is relative to another rating than its own.
    undone = 1 / by_line.reindex(columns=numbers(offers, "replaces_line")).to_numpy()
    series = {"rating_scale": by_line.to_numpy(), "candidate_scale": np.where(own.isna(), undone, own)}
    return {field: table for field, table in series.items() if not np.isnan(table).all()}
