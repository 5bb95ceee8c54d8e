"""What pandapower's converters leave right for a power flow, but misleading for a plan."""

from __future__ import annotations

import logging

import numpy as np
import pandapower as pp

from pp_tnep.model.problem.grid import Floats
from pp_tnep.tables.columns import flags, listing, numbers

from ..files import FilePath
from ..flat.injections import UNLIMITED_MW, UNRATED_MVA
from ..islands import add_island_slacks

logger = logging.getLogger(__name__)


def rate_impedances(net: pp.pandapowerNet, rating_mva: Floats, source: FilePath) -> None:
    """An impedance's `sn_mva` is its base, and a plan also takes it for its rating. So the rating becomes the base."""
    table, rated = net.impedance, np.isfinite(rating_mva) & (rating_mva > 0)
    sn_mva = np.where(rated, rating_mva, UNRATED_MVA)
    growth = sn_mva / numbers(table, "sn_mva")
    for column in table.filter(regex=r"^([rx](ft|tf)|[gb][ft])0?_pu$"):
        table[column] = numbers(table, column) * (growth if column[0] in "rx" else 1 / growth)
    table["sn_mva"] = sn_mva
    if not rated.all():
        logger.warning(
            "%s: impedances %s have no current limit, and so no rating", source, listing(table.index[~rated])
        )


def free_slacks(net: pp.pandapowerNet, source: FilePath) -> None:
    """Give each island a slack. One without a range of its own may give or take any power, as in a power flow."""
    net.gen["slack"] = flags(net.gen, "slack", False)
    for message in add_island_slacks(net):
        logger.warning("%s: %s", source, message)
    for name in ("gen", "ext_grid"):
        table = net[name]
        lowest, highest = numbers(table, "min_p_mw"), numbers(table, "max_p_mw")
        if (open_ended := flags(table, "slack", name == "ext_grid") & ~(highest > np.nan_to_num(lowest))).any():
            table["min_p_mw"] = np.where(open_ended, -UNLIMITED_MW, lowest)
            table["max_p_mw"] = np.where(open_ended, UNLIMITED_MW, highest)
            slacks = f"{name} {listing(table.index[open_ended])}"
            logger.warning("%s: the slack %s has no range, so it may give or take any power", source, slacks)
