"""The operational limits of CGMES as a normal and two emergency ratings at each end of a branch."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd

from pp_tnep.tables.columns import listing

from ...flat.stars import RATINGS
from .cim import Item, Model, key_of
from .verdicts import FLOW_LIMITS

_NO_LIMIT = 1e9  # exporters write the largest float
_COLUMNS = ["id", "side", "kind", "set", "temporary", "mva"]


def end_ratings(model: Model, ends: pd.DataFrame, warn: Callable[[str], None]) -> pd.DataFrame:
    """`RATINGS` by `id` and `side`, which `ends` has with each end's `terminal`, `owner` and `kv`.

    B is the lowest temporary limit, which may last longest, and C the highest. Of several sets the lowest holds.
    """
    by_terminal = {row.terminal: row for row in ends.itertuples()}
    first = {row.owner: row for row in ends.sort_values("side", ascending=False).itertuples()}
    rows, doubts = [], dict[str, dict[str, None]]()

    def doubt(message: str, item: Item) -> None:
        doubts.setdefault(message, {})[str(item)] = None

    for limit in model.of(*FLOW_LIMITS):
        group, kind = model[limit["OperationalLimitSet"]], model[limit["OperationalLimitType"]]
        owner = model[model[group["Terminal"]]["ConductingEquipment"] or group["Equipment"]]
        value = limit.number("value" if limit["value"] else "normalValue")
        end = by_terminal.get(group["Terminal"])
        sided = owner.kind == "PowerTransformer" and limit.kind == "CurrentLimit"
        if end is None and not (sided and group["Terminal"]):
            end = first.get(owner.key)
        if value >= _NO_LIMIT or _is_trip_setting(kind):
            continue
        if end is None or not value > 0 or kind["direction"] == "low":
            doubt("are no positive upper limits of a branch in the net, and are not used", owner if owner else limit)
            continue
        if sided and not group["Terminal"]:
            doubt("name no winding, so their currents were taken as those of the first", owner)
        if limit.kind == "ActivePowerLimit":
            doubt("in MW also limit the apparent power in the AC check", owner)
        mva = value * np.sqrt(3) * end.kv / 1000 if limit.kind == "CurrentLimit" else value
        rows.append((end.id, end.side, limit.kind, group.key, _is_temporary(kind), mva))
    table = pd.DataFrame(rows, columns=_COLUMNS).astype({"side": int, "temporary": bool, "mva": float})
    table = table.assign(permanent=table["mva"].mask(table["temporary"]), brief=table["mva"].where(table["temporary"]))
    sets = table.groupby(_COLUMNS[:4]).agg(a=("permanent", "min"), b=("brief", "min"), c=("brief", "max"))
    kinds = sets.groupby(_COLUMNS[:3])
    lowest = kinds.min()
    for message, where in (
        ("are in several sets, such as for seasons, of which the lowest holds", kinds["a"].nunique() > 1),
        ("are all temporary, so the lowest also holds in the intact grid", lowest["a"].isna()),
    ):
        for key in lowest.index[where].unique("id"):
            doubt(message, model[key_of(key)])
    for message, items in doubts.items():
        warn(f"the limits of {listing(items)} {message}")
    normal = lowest["a"].fillna(lowest["b"])
    columns = (normal, np.fmax(lowest["b"], normal), np.fmax(lowest["c"], normal))
    return pd.DataFrame(dict(zip(RATINGS, columns, strict=True))).groupby(["id", "side"]).min()


def _label(kind: Item) -> str:
    return (kind["limitType"] or kind["kind"] or kind["name"]).lower()


def _is_trip_setting(kind: Item) -> bool:
    """A tripping current, or a threshold that only warns."""
    return _label(kind) in ("tc", "tct", "patlt")


def _is_temporary(kind: Item) -> bool:
    if _label(kind).startswith(("patl", "tatl")):
        return _label(kind).startswith("tatl")
    return kind["isInfiniteDuration"] != "true" and 0 < kind.number("acceptableDuration") < _NO_LIMIT
