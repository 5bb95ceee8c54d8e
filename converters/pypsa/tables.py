"""A PyPSA network's tables, as they stand in some of its snapshots."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from pp_tnep.errors import InputError
from pp_tnep.model.problem.grid import Floats, Ints, Mask
from pp_tnep.tables.columns import flags, numbers

from ..flat.injections import UNLIMITED_MW

NOMINAL = {"lines": "s_nom", "transformers": "s_nom", "links": "p_nom"}
ROUNDING = 1e-6

Series = dict[str, Floats]
"""By field of `Profiles`: snapshots x rows of the net's table."""


@dataclass(frozen=True, eq=False)
class Horizon:
    """The snapshots at `positions`. Arrays are snapshots x rows of a component's table."""

    network: Any
    positions: Ints

    @property
    def snapshots(self) -> pd.Index:
        return self.network.snapshots[self.positions]

    @property
    def stage(self) -> Ints:
        """Each snapshot's investment period, counted from the first that is here."""
        if not self.network.has_investment_periods:
            return np.zeros(len(self.positions), dtype=np.int64)
        return pd.factorize(self.snapshots.get_level_values(0))[0]

    def static(self, name: str) -> pd.DataFrame:
        """A copy of the table, in which a row is `active` if it is so in any snapshot."""
        return self.network.components[name].static.assign(active=self.active(name).any(axis=0))

    def active(self, name: str) -> Mask:
        table = self.network.components[name].static
        active = flags(table, "active", True)
        if self.network.has_investment_periods and "build_year" in table:
            year, built = self.snapshots.get_level_values(0).to_numpy()[:, None], numbers(table, "build_year", 0)
            return active & (built <= year) & (year < built + numbers(table, "lifetime", np.inf))
        return np.broadcast_to(active, (len(self.positions), len(table)))

    def series(self, name: str, attribute: str) -> Floats:
        """An attribute's series, and its static value where there is none."""
        component = self.network.components[name]
        static, series = numbers(component.static, attribute), component.dynamic.get(attribute)
        if series is None or not series.size:
            return np.broadcast_to(static, (len(self.positions), len(static)))
        values = series.iloc[self.positions].reindex(columns=component.static.index).to_numpy(float)
        return np.where(np.isnan(values), static, values)

    def extremes(self, name: str, values: Floats) -> tuple[Floats, Floats]:
        """The lowest and highest of each row, over the snapshots in which it is active."""
        active = self.active(name)
        counted = active | ~active.any(axis=0)
        return values.min(axis=0, where=counted, initial=np.inf), values.max(axis=0, where=counted, initial=-np.inf)

    def varies(self, name: str, values: Floats) -> Mask:
        lowest, highest = self.extremes(name, values)
        return ~np.isclose(lowest, highest, rtol=1e-9, atol=1e-12, equal_nan=True) & self.active(name).any(axis=0)

    def set_point(self, name: str) -> Floats:
        """`p_set`, else the dispatch of the last solve, else 0."""
        values = self.series(name, "p_set")
        if name == "storage_units":
            given, taken = (self.series(name, f"p_{part}_set") for part in ("dispatch", "store"))
            apart = np.where(np.isnan(given) & np.isnan(taken), np.nan, np.nan_to_num(given) - np.nan_to_num(taken))
            values = np.where(np.isnan(values), apart, values)
        if name != "loads":
            values = np.where(np.isnan(values), self.series(name, "p0" if name == "links" else "p"), values)
        return np.where(np.isnan(values), 0.0, values)

    def drawn(self, name: str, power: Floats) -> Floats:
        """As consumption. A row that is never active keeps its values, and is out of service."""
        active = self.active(name)
        return 0.0 - numbers(self.network.components[name].static, "sign") * power * (active | ~active.any(axis=0))

    def per_unit_range(self, name: str) -> tuple[Floats, Floats]:
        """`p_min_pu` and `p_max_pu`. What may be switched off may also run between 0 and those."""
        least, most = self.series(name, "p_min_pu"), self.series(name, "p_max_pu")
        may_stop = flags(self.network.components[name].static, "committable", False)
        if not may_stop.any():
            return least, most
        can_run = least <= most + ROUNDING
        return (
            np.where(may_stop, np.minimum(least, 0) * can_run, least),
            np.where(may_stop, np.maximum(most, 0) * can_run, most),
        )


def whole_horizon(network: Any) -> Horizon:
    return Horizon(network, np.arange(len(network.snapshots)))


def import_pypsa() -> ModuleType:
    try:
        import pypsa
    except ImportError:
        raise InputError("PyPSA networks need the extra: pip install 'pp_tnep[pypsa]'") from None
    return pypsa


def check_network(network: Any) -> None:
    if not isinstance(network, import_pypsa().Network):
        raise InputError(f"a pypsa.Network is needed, not {type(network).__name__}")
    if network.has_scenarios:
        raise InputError("the network is stochastic: in PyPSA, pick one of its scenarios with get_scenario(name)")


def find_snapshot(network: Any, snapshot: Any) -> int:
    """The position of the snapshot that the caller means: a label, or else a position."""
    snapshots = network.snapshots
    if snapshot is None:
        if len(snapshots) == 1:
            return 0
        raise InputError(
            f"the network has {len(snapshots)} snapshots, and one net holds one: pick it with "
            "from_pypsa(network, snapshot=...), or take them all with study_from_pypsa(network), "
            "both in pp_tnep.converters"
        )
    try:
        found = np.atleast_1d(np.arange(len(snapshots))[snapshots.get_loc(snapshot)])
    except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        found = np.flatnonzero(snapshots.map(str) == str(snapshot))
        by_position = isinstance(snapshot, int | np.integer) and not pd.api.types.is_integer_dtype(snapshots)
        if by_position and -len(snapshots) <= snapshot < len(snapshots):
            return int(snapshot) % len(snapshots)
    if len(found) != 1:
        span = f"they run from {snapshots[0]} to {snapshots[-1]}"
        raise InputError(f"snapshot {snapshot!r} matches {len(found)} of the network's snapshots; {span}")
    return int(found[0])


def given_capacity(network: Any, name: str, nominal: str = "p_nom") -> Floats:
    """The size of rows that are not planned here. An extendable one has what is set, was solved for, or stands."""
    component = network.components[name]
    table, dispatch = component.static, component.dynamic["p0" if name == "links" else "p"]
    stands, optimum = numbers(table, nominal, 0), numbers(table, f"{nominal}_opt", 0)
    # An optimum of 0 is also what a row holds that no solve has seen.
    solved = (network.is_solved or (optimum > 0).any()) & (table.index.isin(dispatch.columns) | dispatch.empty)
    size = np.where(solved | (optimum > 0), optimum, stands)
    size = np.clip(size, numbers(table, f"{nominal}_min", 0), numbers(table, f"{nominal}_max", np.inf))
    size = np.where(flags(table, f"{nominal}_extendable", False), numbers(table, f"{nominal}_set", size), stands)
    return np.where(np.isinf(size), UNLIMITED_MW, size)


def with_impedances(network: Any, lines: pd.DataFrame, transformers: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Both tables once PyPSA has applied their types, in a scratch network that leaves the caller's as it is."""
    with quiet_pypsa(), np.errstate(all="ignore"):
        scratch = import_pypsa().Network()
        tables = {name: network.components[name].static for name in ("buses", "line_types", "transformer_types")}
        for name, table in (tables | {"lines": lines, "transformers": transformers}).items():
            scratch.components[name].static = table.copy()
        scratch.calculate_dependent_values()
    return {name: scratch.components[name].static for name in ("lines", "transformers")}


def cost_per_mw(network: Any, table: pd.DataFrame, name: str) -> np.ndarray:
    """What PyPSA's objective charges: it annuitises an overnight cost, and adds fixed operating costs."""
    try:
        capital = getattr(network.components[name], "capital_cost", table["capital_cost"])
    except ValueError as error:
        raise InputError(f"{name}: {error}") from error
    return np.asarray(capital, dtype=float) + numbers(table, "fom_cost", 0)


@contextmanager
def quiet_pypsa() -> Iterator[None]:
    """PyPSA's remarks on a network that we are still putting together would only mislead."""
    logger = logging.getLogger("pypsa")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
