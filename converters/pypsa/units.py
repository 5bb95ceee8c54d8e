"""PyPSA's generators as rows with one price each, and a range in each snapshot.

A generator whose price changes is the sum of several such rows. So is one whose limits do not change in proportion,
where scenarios are wanted, since those have one factor for both limits.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pp_tnep.model.problem.grid import Floats, Mask
from pp_tnep.tables.columns import Findings, Rows, flags, numbers

from ..flat.injections import UNLIMITED_MW
from .tables import ROUNDING, Horizon, given_capacity

MAX_PRICE_ROWS = 200
"""The most rows that changing prices may add. Each slows down every study, priced or not."""

_SHEDDING = r"(?i)(?<![a-z])shed(?:ding)?(?![a-z])|load.?shed|lost.?load|unserved|(?<![a-z])voll(?![a-z])"
_SHEDDING_PER_MWH = 1000.0
_APART = "so each became several rows, which fail one at a time where generators may fail"


@dataclass(frozen=True, eq=False)
class _Part:
    """Of the generator at `position`, by snapshot and in MW fed in."""

    position: int
    lowest: Floats
    highest: Floats
    set_point: Floats
    linear: Floats
    quadratic: Floats
    label: str = ""
    unpriced: str = ""

    @property
    def size(self) -> Floats:
        return np.maximum(np.abs(self.lowest), np.abs(self.highest))

    @property
    def factor(self) -> Floats:
        size = self.size
        return size / size.max() if size.any() else np.ones(len(size))

    def prices(self) -> Floats:
        """The distinct pairs of cost terms in the snapshots in which it can run."""
        pairs = (self.linear + 1j * self.quadratic)[self.size > 0]
        return pairs[:1] if (pairs == pairs[:1]).all() else np.unique(pairs)


def generator_table(horizon: Horizon, findings: Findings) -> pd.DataFrame:
    """The generators, with those that stand for unserved load switched off, and `always` for those ever active."""
    table = horizon.static("generators")
    rows, sign = Rows("generators", table, findings), numbers(table, "sign")
    rows.fault(table["active"].to_numpy() & (sign == 0), "sign", "must not be 0")
    carrier = table["carrier"].astype(str)
    named = table.index.astype(str).str.contains(_SHEDDING) | carrier.str.contains(_SHEDDING)
    supplies = table["active"] & (sign > 0) & (horizon.series("generators", "p_max_pu") > 0).any(axis=0)
    sheds = supplies & (named | (carrier.str.lower() == "load"))
    rows.warn(sheds, "they stand for load shedding, so they are out of service; costs.shed_per_mwh prices shedding")
    dear = horizon.series("generators", "marginal_cost").min(axis=0) >= _SHEDDING_PER_MWH * sign
    rows.warn(supplies & ~sheds & dear, "priced like load shedding, but they count as supply; if they shed, drop them")
    return table.assign(active=table["active"] & ~sheds, always=horizon.active("generators").all(axis=0))


def unit_rows(
    horizon: Horizon, table: pd.DataFrame, scheduled: Mask, reference: int, by_factor: bool, findings: Findings
) -> tuple[pd.DataFrame, dict[str, Floats]]:
    """The rows, and their `lowest`, `highest`, `set_point` and `factor` by snapshot.

    Each generator's first row keeps its place; further ones follow. `scheduled` generators stay at their set points.
    The others' set points are those of the snapshot `reference`. With `by_factor`, the factor alone gives a snapshot.
    """
    rows = Rows("generators", table, findings)
    wholes = _wholes(horizon, rows, scheduled)
    in_use = table["active"].to_numpy()
    by_range = [list(_split_range(whole)) if in_use[whole.position] and by_factor else [whole] for whole in wholes]
    rows.warn(np.array([len(own) > 1 for own in by_range]), f"their limits do not change in proportion, {_APART}")

    extra = [sum(max(len(part.prices()) - 1, 0) for part in own) for own in by_range] * in_use
    # Without redispatch, only a slack's first row would be free.
    unsplit = (extra > 0) & ((extra.sum() > MAX_PRICE_ROWS) | (scheduled.any() & ~scheduled))
    rows.warn(unsplit, "marginal_cost changes by snapshot more than the model can follow, so it cannot be priced")
    curved = flags(table, "marginal_cost_curve", False)
    first, further = [], []
    for own, name, in_parts, fixed, curve in zip(by_range, table.index, extra > 0, unsplit, curved, strict=True):
        if fixed or curve:
            cause = "is a piecewise curve" if curve else "changes by snapshot"
            why = f"marginal_cost of PyPSA generator {name} {cause}; give it one value"
            own = [replace(part, unpriced=why) for part in own]
        elif in_parts:
            own = [piece for part in own for piece in _split_prices(part)]
        first.append(replace(own[0], label=""))
        further += own[1:]

    parts = first + further
    units = table.iloc[[part.position for part in parts]].rename_axis("generator").reset_index()
    columns = ["min_p_mw", "max_p_mw", "p_mw", "linear", "quadratic"]
    units[columns] = np.array([_at_full_size(part, reference) for part in parts]).reshape(-1, len(columns))
    units["name"] = [f"{table.index[part.position]}{part.label}" for part in parts]
    units["unpriced"] = [part.unpriced for part in parts]
    q_mvar = numbers(table, "sign") * horizon.series("generators", "q_set")[reference]
    units["q_mvar"] = [*q_mvar, *np.zeros(len(further))]
    units.loc[len(first) :, ["slack", "control"]] = [False, "PQ"]
    keys = ("lowest", "highest", "set_point", "factor")
    series = {key: np.column_stack([getattr(part, key) for part in parts]) for key in keys}

    off_course = np.zeros(len(table), dtype=bool)
    for part, factor, p_mw in zip(parts, series["factor"].T, units["p_mw"], strict=True):
        off_course[part.position] |= not np.allclose(factor * p_mw, part.set_point, atol=ROUNDING)
    rows.warn(
        in_use & off_course & ~scheduled.any() & by_factor,
        "set points follow the available power here; for a study without redispatch, convert with redispatch=False",
    )
    return units, series


def _wholes(horizon: Horizon, rows: Rows, scheduled: Mask) -> list[_Part]:
    table, name = rows.table, "generators"
    sign, in_use = np.where(numbers(table, "sign") == 0, 1, numbers(table, "sign")), table["active"].to_numpy()
    running = horizon.active(name) | ~in_use
    capacity, set_point = given_capacity(horizon.network, name), sign * horizon.set_point(name) * running
    least, most = horizon.per_unit_range(name)
    crossed = (running & (least > most + ROUNDING)).any(axis=0)
    rows.fault(in_use & crossed & (capacity > 0), "p_min_pu", "is above p_max_pu in a snapshot, so no dispatch exists")

    unsized = (capacity == 0) & set_point.any(axis=0) & ~flags(table, "p_nom_extendable", False)
    rows.warn(in_use & unsized, "p_nom is 0, so they are held at p_set")
    pinned = ~np.isnan(horizon.series(name, "p_set")).all(axis=0) & (least != most).any(axis=0)
    rows.warn(in_use & pinned & ~unsized & ~scheduled.any(), "p_set binds only in a study without redispatch")
    rows.warn(
        in_use & flags(table, "p_nom_extendable", False),
        "generation is not extended: they have p_nom_set, else p_nom_opt if solved, else p_nom",
    )
    has_gap = (horizon.series(name, "p_min_pu") > 0) | (horizon.series(name, "p_max_pu") < 0)
    rows.warn(
        in_use & flags(table, "committable", False) & has_gap.any(axis=0),
        "committable, so they may run at any power between 0 and their limits",
    )
    with np.errstate(invalid="ignore"):
        ends = np.clip(np.nan_to_num(sign * capacity * np.array([least, most])), -UNLIMITED_MW, UNLIMITED_MW) * running
    lowest, highest = np.where(unsized | scheduled, set_point, [ends.min(axis=0), ends.max(axis=0)])
    linear = np.nan_to_num(horizon.series(name, "marginal_cost")) / sign
    quadratic = np.nan_to_num(horizon.series(name, "marginal_cost_quadratic")) / sign**2
    columns = zip(lowest.T, highest.T, set_point.T, linear.T, quadratic.T, strict=True)
    return [_Part(position, *own) for position, own in enumerate(columns)]


def _split_range(whole: _Part) -> Iterator[_Part]:
    """What it must give or take, and what it may give or take beyond that."""
    peak, factor = whole.size.argmax(), whole.factor
    if all(np.abs(end - factor * end[peak]).max() <= ROUNDING for end in (whole.lowest, whole.highest)):
        yield whole
        return
    gives, takes, zero = np.maximum(whole.lowest, 0), np.minimum(whole.highest, 0), np.zeros(len(factor))
    forced = gives + takes
    slope = whole.linear + 2 * whole.quadratic * forced
    ranges = {
        " (may give)": (zero, whole.highest - forced, forced, slope),
        " (may take)": (whole.lowest - forced, zero, forced, slope),
        " (must give)": (gives, gives, zero, whole.linear),
        " (must take)": (takes, takes, zero, whole.linear),
    }
    for label, (lowest, highest, offset, linear) in ranges.items():
        if lowest.any() or highest.any():
            set_point = np.clip(whole.set_point - offset, lowest, highest)
            yield replace(whole, lowest=lowest, highest=highest, set_point=set_point, linear=linear, label=label)


def _split_prices(part: _Part) -> Iterator[_Part]:
    """A row for each price, which is idle in the snapshots of the others."""
    for number, price in enumerate(part.prices(), 1):
        on = part.linear + 1j * part.quadratic == price
        powers = {key: getattr(part, key) * on for key in ("lowest", "highest", "set_point")}
        yield replace(part, **powers, label=f"{part.label} (price {number})")


def _at_full_size(part: _Part, reference: int) -> list[float]:
    peak, factor = part.size.argmax(), part.factor
    at = reference if factor[reference] > 0 else peak
    return [
        part.lowest[peak],
        part.highest[peak],
        part.set_point[at] / factor[at],
        part.linear[peak],
        part.quadratic[peak],
    ]
