"""Transformers as other programs hold them, with each winding a branch to a star point, as rows of a net."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandapower as pp
import pandas as pd

from pp_tnep.tables.reading.grid.transformers import SIDES

from .injections import UNRATED_MVA

RATINGS = ("rating_mw", "rating_b_mva", "rating_c_mva")


@dataclass(frozen=True, eq=False)
class Stars:
    """Arrays are 3 windings x transformers. Each winding is an ideal transformer at its bus, then `z_pu` to the star.

    Impedances are on the net's `sn_mva`. A winding that does not exist is not `connected`.
    """

    names: np.ndarray
    bus: np.ndarray
    connected: np.ndarray
    ratio: np.ndarray
    shift_degree: np.ndarray
    z_pu: np.ndarray
    ratings_mva: np.ndarray  # `RATINGS` x windings x transformers; 0 or NaN is no limit

    def has_reactance(self) -> np.ndarray:
        """Between all windings, as a `trafo3w` needs it."""
        return ((self.z_pu + np.roll(self.z_pu, -1, axis=0)).imag > 0).all(axis=0)


def as_branches(stars: Stars, rows: np.ndarray) -> pd.DataFrame:
    """Those with two windings, or with one of three out of service, as `add_per_unit_branches` takes them."""
    ends = np.sort(np.argsort(~stars.connected[:, rows], axis=0, kind="stable")[:2], axis=0)
    start, end = ((side, rows) for side in ends)
    # The impedance stands between two ideal transformers, and MATPOWER's model has one, at the from end.
    z_pu = (stars.z_pu[start] + stars.z_pu[end]) * stars.ratio[end] ** 2
    ratings = np.where(stars.ratings_mva > 0, stars.ratings_mva, np.nan)
    return pd.DataFrame(
        {
            "from_bus": stars.bus[start],
            "to_bus": stars.bus[end],
            "r_pu": z_pu.real,
            "x_pu": z_pu.imag,
            "tap_ratio": stars.ratio[start] / stars.ratio[end],
            "shift_degree": stars.shift_degree[start] - stars.shift_degree[end],
            **{name: np.fmin(own[start], own[end]) for name, own in zip(RATINGS, ratings, strict=True)},
            "name": stars.names[rows],
            "in_service": stars.connected[start] & stars.connected[end],
            "is_trafo": True,
        }
    )


def add_three_windings(net: pp.pandapowerNet, stars: Stars, rows: np.ndarray) -> np.ndarray:
    """Add these as `trafo3w`, and return those of them whose emergency ratings are lost.

    Each winding's ratio goes into its rated voltage, since pandapower has one tap changer for all three.
    """
    kv = net.bus["vn_kv"].loc[stars.bus[:, rows].ravel()].to_numpy().reshape(3, -1)
    order = np.argsort(-kv, axis=0, kind="stable")
    bus, z_pu, shift, ratio, rating = (
        values[order, rows] for values in (stars.bus, stars.z_pu, stars.shift_degree, stars.ratio, stars.ratings_mva[0])
    )
    # pandapower's limit is the current of sn_mva at the rated voltage, whereas a rating holds at the bus's.
    sn_mva = np.where(rating > 0, rating * ratio, UNRATED_MVA)
    pairs = 100 * (z_pu + np.roll(z_pu, -1, axis=0)) * np.minimum(sn_mva, np.roll(sn_mva, -1, axis=0)) / net.sn_mva
    columns: dict[str, np.ndarray] = {}
    for k, side in enumerate(SIDES):
        columns |= {f"vn_{side}_kv": ratio[k] * np.take_along_axis(kv, order, axis=0)[k], f"sn_{side}_mva": sn_mva[k]}
        columns |= {f"vk_{side}_percent": np.abs(pairs[k]), f"vkr_{side}_percent": pairs[k].real}
    pp.create_transformers3w_from_parameters(
        net,
        *bus,
        **columns,
        pfe_kw=0.0,
        i0_percent=0.0,
        shift_mv_degree=shift[0] - shift[1],
        shift_lv_degree=shift[0] - shift[2],
        name=stars.names[rows],
        in_service=stars.connected[0, rows],
        max_loading_percent=100.0,
    )
    normal, emergency = stars.ratings_mva[0][:, rows], stars.ratings_mva[1:, :, rows]
    return rows[((emergency > 0) & (emergency != normal)).any(axis=(0, 1))]
