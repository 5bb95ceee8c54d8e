"""The name, the rating and the conductor of what a candidate builds."""

from __future__ import annotations

import math
from typing import NamedTuple

import pandapower as pp
import pandas as pd

from ..tables.columns import numbers, texts
from ..tables.wording import amount, printable

_STATED_RATINGS = {"plant_mw": "MW", "storage_mw": "MW", "dc_rating_mw": "MW", "rating_mw": "MVA"}


class Equipment(NamedTuple):
    """Of one circuit."""

    rating: float = math.nan
    rating_unit: str = ""
    conductor: str = ""

    @property
    def rated(self) -> str:
        return "no limit" if math.isinf(self.rating) else f"{amount(self.rating, 1)} {self.rating_unit}".strip()


def equipment_of(expanded: pp.pandapowerNet, candidate: int, element: str) -> Equipment:
    offer = expanded.tnep_candidate.loc[[candidate]]
    return Equipment(*_rating(expanded, offer, element), _conductor(offer))


def own_name(offer: pd.DataFrame, route: str) -> str:
    """Empty where it only repeats the route, as a suggestion's does."""
    name, kind = printable(texts(offer, "name")[0]), texts(offer, "kind")[0]
    if kind or route.endswith(f"[{name}]") or name == f"{offer['from_bus'].iloc[0]}-{offer['to_bus'].iloc[0]}":
        return "new corridor" * (kind == "new corridor")
    return name


def _rating(expanded: pp.pandapowerNet, offer: pd.DataFrame, element: str) -> tuple[float, str]:
    for column, unit in _STATED_RATINGS.items():
        if 0 < (stated := numbers(offer, column)[0]) < math.inf:
            return stated, unit
    # The built row has the standard type's figures filled in. Without either, its rating is a placeholder.
    column = {"line": "max_i_ka", "trafo": "sn_mva"}.get(element, "")
    if not column or not (texts(offer, "std_type")[0] or 0 < numbers(offer, column)[0] < math.inf):
        return math.inf, ""
    built = expanded[element][numbers(expanded[element], "tnep_candidate") == offer.index[0]]
    if built.empty:
        return math.nan, ""
    per_unit = math.sqrt(3) * numbers(expanded.bus.loc[offer["from_bus"]], "vn_kv")[0] if element == "line" else 1.0
    return per_unit * numbers(built, column)[0] * numbers(built, "df", 1)[0], "MVA"


def _conductor(offer: pd.DataFrame) -> str:
    """The standard type, or else the figure by which one would be chosen."""
    if std_type := printable(texts(offer, "std_type")[0]):
        return std_type
    for column, words in (
        ("x_ohm_per_km", "x = {} \N{GREEK CAPITAL LETTER OMEGA}/km"),
        ("vk_percent", "vk = {} %"),
        ("x_pu", "x = {} pu"),
        ("storage_mwh", "{} MWh"),
    ):
        if math.isfinite(value := numbers(offer, column)[0]):
            return words.format(amount(value))
    return ""
