"""Scenarios from hourly profiles."""

from __future__ import annotations

import warnings
from typing import Any, TypeAlias

import numpy as np
import pandapower as pp
import pandas as pd
from scipy.cluster.vq import kmeans2, vq

from .model.problem.grid import Floats
from .options import Scenario
from .tables.checks.options import Fields
from .tables.columns import Findings, flags, listing, numbers
from .tables.reading.steps.profiles import FACTOR_NOISE, step_names

Profile: TypeAlias = pd.Series | pd.DataFrame | None
_CLUSTERING_RUNS = 4


def hourly_scenarios(
    net: pp.pandapowerNet,
    load_scale: Profile = None,
    gen_scale: Profile = None,
    sgen_scale: Profile = None,
    *,
    hours: float | pd.Series = 1.0,
) -> list[Scenario]:
    """One scenario for each row of the profiles, named after its index, for `evaluate` to check a whole year.

    Args:
        load_scale, gen_scale, sgen_scale: factors on the net's values, with a row for each hour. A Series applies to
            the whole table; a DataFrame has a column for each element index. Without `sgen_scale`, static
            generators keep their values.
        hours: how long each row lasts.
    """
    profiles, weights = _checked(net, load_scale, gen_scale, sgen_scale, hours, Findings())
    return _scenarios(profiles, np.arange(len(weights)), weights)


def pick_scenarios(
    net: pp.pandapowerNet,
    load_scale: Profile = None,
    gen_scale: Profile = None,
    sgen_scale: Profile = None,
    *,
    count: int = 12,
    hours: float | pd.Series = 1.0,
    seed: int = 0,
) -> list[Scenario]:
    """At most `count` of the hours, weighted so that they stand for all. The arguments are `hourly_scenarios`'s.

    The extreme hours are always kept, each for its own duration, even if they are more than `count`: the highest and
    lowest load, the highest and lowest load less static generation, the most static generation, and the least
    margin of generation over load. The others are grouped by k-means on every element's MW, and the hour nearest to
    each group's centre stands for the group.
    """
    findings = Findings()
    fields = Fields(findings, {"count": count, "seed": seed})
    fields.whole("count", 1)
    fields.whole("seed", 0)
    profiles, weights = _checked(net, load_scale, gen_scale, sgen_scale, hours, findings)
    mw = {element: _in_mw(net, element, profiles.get(element), len(weights)) for element in ("load", "gen", "sgen")}
    load, gen, sgen = (values.sum(axis=1) for values in mw.values())
    measures = (load, -load, load - sgen, sgen - load, sgen, load - sgen - gen)
    extremes = np.unique([measure.argmax() for measure in measures if np.ptp(measure) > 0] or [0])

    features = np.hstack(list(mw.values()))
    others = np.setdiff1d(np.arange(len(weights)), extremes)
    typical = others[_typical(features[others], count - len(extremes), seed)]
    chosen = np.union1d(extremes, typical)
    # Without room for typical hours, the extreme ones have to stand for the rest.
    stand_ins = typical if len(typical) else extremes
    owner = np.arange(len(weights))
    owner[others] = stand_ins[vq(features[others], features[stand_ins])[0]] if len(others) else []
    return _scenarios(profiles, chosen, np.bincount(owner, weights, len(weights))[chosen])


def _typical(features: Floats, count: int, seed: int) -> list[int]:
    """The rows nearest to the centres of `count` clusters."""
    distinct = np.unique(features, axis=0, return_index=True)[1]
    if count <= 0 or len(distinct) <= count:
        return distinct.tolist() if count > 0 else []
    rng = np.random.default_rng(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)  # an empty cluster only costs a scenario
        runs = [kmeans2(features, count, iter=20, minit="++", seed=rng)[0] for _ in range(_CLUSTERING_RUNS)]
    centres = min(runs, key=lambda run: np.square(vq(features, run)[1]).sum())
    return np.unique(vq(centres, features)[0]).tolist()


def _in_mw(net: pp.pandapowerNet, element: str, profile: Profile, n_hour: int) -> Floats:
    """Hours x columns: each element with a profile of its own, and the others in one column."""
    table = net[element]
    size = numbers(table, "p_mw", 0) * numbers(table, "scaling", 1)
    if element != "load":
        size = np.where(flags(table, "controllable", element == "gen"), numbers(table, "max_p_mw", size), size)
    size = np.where(flags(table, "in_service", True) & np.isfinite(size), size, 0)
    if isinstance(profile, pd.DataFrame):
        own = size[table.index.get_indexer(profile.columns)]
        return np.column_stack([profile.to_numpy(float) * own, np.full(n_hour, size.sum() - own.sum())])
    return size.sum() * (np.ones(n_hour) if profile is None else profile.to_numpy(float))[:, None]


def _checked(
    net: pp.pandapowerNet, load: Profile, gen: Profile, sgen: Profile, hours: Any, findings: Findings
) -> tuple[dict[str, Any], Floats]:
    profiles = {
        name: profile for name, profile in {"load": load, "gen": gen, "sgen": sgen}.items() if profile is not None
    }
    given = {f"{element}_scale": profile for element, profile in profiles.items()}
    if not given:
        findings.add("load_scale", None, None, "give at least one profile")
    if isinstance(hours, pd.Series):
        given["hours"] = hours
    else:
        Fields(findings, {"hours": hours}).number("hours", positive=True)
    index = None
    for name, profile in given.items():
        if not isinstance(profile, pd.Series | pd.DataFrame) or not len(profile):
            findings.add(name, None, None, "must be a pandas Series or DataFrame with a row for each hour")
            continue
        index = profile.index if index is None else index
        if not profile.index.equals(index):
            findings.add(name, None, None, "its index differs from that of the other profiles")
        _check_values(net, name, profile, findings)
    findings.raise_problems()
    assert index is not None
    return profiles, np.broadcast_to(np.asarray(hours, dtype=float), len(index))


def _check_values(net: pp.pandapowerNet, name: str, profile: Any, findings: Findings) -> None:
    element, by_element = name.removesuffix("_scale"), isinstance(profile, pd.DataFrame)
    if by_element and len(unknown := profile.columns.difference(net[element].index, sort=False)):
        findings.add(
            name, None, None, f"columns are indices of net.{element}, which has no {listing(map(repr, unknown))}"
        )
    if by_element and profile.columns.has_duplicates:
        findings.add(name, None, None, f"names a {element} more than once")
    values = pd.DataFrame(profile).apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    signed = by_element and element == "load"
    unusable = ~np.isfinite(values) | ((values < -FACTOR_NOISE) & (not signed))
    for k in np.flatnonzero(unusable.any(axis=0)):
        rows = profile.index[unusable[:, k]]
        message = f"needs a finite number{'' if signed else ' from 0'} here" + f" and in {len(rows) - 1} more rows" * (
            len(rows) > 1
        )
        findings.add(name, rows[0], str(profile.columns[k]) if by_element else None, message)


def _scenarios(profiles: dict[str, Any], rows: Any, weights: Floats) -> list[Scenario]:
    index = next(iter(profiles.values())).index
    names = step_names(index)[rows].tolist()
    scales = {element: [1.0] * len(rows) for element in ("load", "gen", "sgen")}
    for element, profile in profiles.items():
        picked = profile.iloc[rows].astype(float)
        if element != "load" or isinstance(picked, pd.Series):
            picked = picked.clip(lower=0)
        scales[element] = picked.to_dict("records") if isinstance(picked, pd.DataFrame) else picked.tolist()
    return [
        Scenario(name, hours, load, gen, sgen_scale=sgen)
        for name, hours, load, gen, sgen in zip(names, weights.tolist(), *scales.values(), strict=True)
    ]
