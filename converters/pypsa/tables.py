"""A PyPSA network's tables as they stand in one snapshot."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from pp_tnep.errors import InputError, TnepError
from pp_tnep.tables.columns import numbers

NOMINAL = {"lines": "s_nom", "transformers": "s_nom", "links": "p_nom"}
_SERIES = ("p_set", "q_set", "p_min_pu", "p_max_pu", "s_max_pu", "v_mag_pu_set", "efficiency", "marginal_cost")


def import_pypsa() -> ModuleType:
    try:
        import pypsa
    except ImportError:
        raise TnepError("PyPSA is not installed: install pp_tnep with its extra 'pypsa'") from None
    return pypsa


def check_network(network: Any) -> None:
    if not isinstance(network, import_pypsa().Network):
        raise InputError(f"a pypsa.Network is needed, not {type(network).__name__}")
    if network.has_scenarios:
        raise InputError("the network is stochastic: pick one of its scenarios with network.get_scenario(name)")


def find_snapshot(network: Any, snapshot: Any) -> int:
    """The position of the snapshot that the caller means: a label, or else a position."""
    snapshots = network.snapshots
    if snapshot is None:
        if len(snapshots) == 1:
            return 0
        raise InputError(
            f"the network has {len(snapshots)} snapshots, and a plan needs to know which to serve: pick one with "
            "from_pypsa(network, snapshot=...), or several with net, scenarios = scenarios_from_pypsa(network), "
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


def table_at(network: Any, name: str, position: int) -> pd.DataFrame:
    """A copy of a component's table, with the snapshot's values in place of the static ones.

    Where there is no `p_set`, the dispatch of the last solve stands for it.
    """
    component = network.components[name]
    table = component.static.copy()
    if "active" in table and network.has_investment_periods and "build_year" in table:
        table["active"] = component.get_active_assets(network.snapshots[position][0])

    def at_snapshot(attribute: str) -> pd.Series:
        series = component.dynamic.get(attribute)
        given = series.iloc[position] if series is not None and series.size else pd.Series(dtype=float)
        return given.reindex(table.index).astype(float)

    for attribute in table.columns.intersection([*_SERIES, "marginal_cost_quadratic"]):
        table[attribute] = at_snapshot(attribute).fillna(table[attribute].astype(float))
    if "p_set" in table:
        table["p_set"] = table["p_set"].fillna(at_snapshot("p0" if name == "links" else "p")).fillna(0.0)
    return table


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
    capital = getattr(network.components[name], "capital_cost", table["capital_cost"])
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
