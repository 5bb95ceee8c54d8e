"""A net, its candidates and the options as a `Study`, with all that maps the answer back to pandapower's rows."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ...model.expansion.incurable import hopeless_outages
from ...model.problem.grid import BASE_MVA, Branches, Floats, Grid, Ints
from ...model.problem.study import Candidates, LossModel, Prices, Study
from ...options import Costs, Element, Profiles, StudyOptions
from ..checks.net import check_net
from ..checks.options import check_study_options
from ..checks.plausibility import implausible
from ..columns import Findings, Rows, numbers
from ..defaults import with_defaults
from ..format import as_it_stands
from .conditions import conditions
from .costs import check_costs, model_units
from .grid.branches import branch_table, model_branches
from .grid.buses import Buses, fuse_buses
from .injections import unit_table, warn_of_missing_limits
from .interfaces import check_interfaces, model_interfaces
from .outages import select_outages
from .projects.candidates import TABLE, exclusive_sets, find_candidates, read_rows, still_open
from .projects.circuits import Catalogue, catalogue
from .projects.plants import plant_links, plants_among, with_plant_nodes, with_plant_units
from .projects.stores import model_stores, with_stores
from .ratings import Sources
from .steps.profiles import read_profiles
from .steps.timetable import Timetable, scenario_table

_EXHAUSTIVE_WORK = 1e4  # steps x buses, up to which each step of a profile gets its best dispatch, like a scenario


@dataclass(frozen=True, eq=False)
class Formulation:
    """Row `k` of `candidates`, `branches`, `units` and `outages` is number `k` of its kind in `study`."""

    net: pp.pandapowerNet  # a checked copy of the caller's, with the candidate table in `tnep_candidate`
    options: StudyOptions
    study: Study
    buses: Buses
    candidates: pd.DataFrame  # those that can be built, under their own index; see `read_rows`
    catalogue: Catalogue
    branches: pd.DataFrame  # see `branch_table`; a candidate's `element` is "tnep_candidate"
    units: pd.DataFrame  # see `unit_table` and `with_stores`
    timetable: Timetable  # the study's profiles or scenarios
    timetables: list[Timetable]  # by stage; the conditions are the rows of one after the other
    outages: list[Element]
    exempt: dict[Element, str]  # with the reason
    warnings: list[str]
    groups: list[str]  # the names of the outages whose element is "group"

    @cached_property
    def states(self) -> pd.DataFrame:
        """For each condition: its `stage`, its `scenario` or step within that, and its `name` and `hours`."""
        parts = {
            stage: each.table[["name", "hours"]].reset_index(drop=True) for stage, each in enumerate(self.timetables)
        }
        return pd.concat(parts, names=["stage", "scenario"]).reset_index()

    def plant_limits_pu(self, conditions: Ints) -> Floats:
        """2 x conditions x candidate plants and batteries: the least and the most that one of each gives."""
        branches, rating = self.study.grid.branches, self.study.timeline.block(conditions).rating
        limits = np.array(branches.limits(False, rating.T if rating.size else None)).reshape(2, len(branches), -1)
        own = limits[:, self.branches["is_plant"].to_numpy(bool)].transpose(0, 2, 1)
        return np.broadcast_to(own, (2, len(conditions), own.shape[2]))

    def state_of(self, condition: int) -> tuple[int, int]:
        """Its stage and scenario."""
        return int(self.states["stage"].iat[condition]), int(self.states["scenario"].iat[condition])


def formulate(
    net: pp.pandapowerNet,
    candidates: Any,
    options: StudyOptions,
    findings: Findings | None = None,
    seconds: float = math.inf,
) -> Formulation:
    """Check and translate a planning problem. Raises one `InputError` with its faults and those in `findings`.

    `seconds` limits the search for incurable outages.
    """
    findings = findings or Findings()
    net, rows, (timetable, *timetables) = _checked(net, candidates, options, findings)
    findings.warnings += implausible(net, rows)
    rows = still_open(net, rows, findings)
    _check_stages(rows, options, findings)

    plants = plants_among(rows)
    buses = with_plant_nodes(fuse_buses(net), plants)
    shelf = catalogue(net, buses, rows)
    branches = _branches(net, buses, shelf, plants, options.redispatch)
    group, rated = _rating_sources(net, branches, shelf).grouped(timetables)
    outage_options = options.outage_options
    circuits = model_branches(branches, outage_options.emergency_rating if outage_options else 1.0, findings, group)
    findings.raise_problems()
    units = unit_table(net, buses, options, _reachable_islands(buses, circuits), timetables)
    warn_of_missing_limits(net, units, options, timetables, findings)
    units = with_stores(net, with_plant_units(units, buses, plants), options, timetables, findings)
    stores = model_stores(net, plants, units, branches, options, timetables, findings)
    findings.raise_problems()
    states = conditions(net, buses, units, branches, options, timetables, rated, stores is not None)
    offers = _model_candidates(rows, branches, len(options.all_stages))
    outages, exempt, groups = (
        select_outages(branches, units, offers.replaces, states, outage_options, findings)
        if outage_options
        else ({}, [], [])
    )
    exhaustive = len(states) * buses.n_node <= _EXHAUSTIVE_WORK or not any(each.series for each in timetables)

    costs, tolerance = options.prices, options.shed_tolerance_mw
    tied = bool(outage_options and outage_options.ties_dispatch)
    per_pu = BASE_MVA / costs.cost_unit
    dispatched = model_units(net, units, costs, findings)
    if tied and options.losses:
        narrow = states.envelope[0]
        dispatched = replace(dispatched, room_pu=narrow.max_output_pu - narrow.min_output_pu)
    study = Study(
        grid=Grid(
            buses.n_node,
            circuits,
            dispatched,
            numbers(branches, "rating_mw") / BASE_MVA,
            model_interfaces(net, branches),
            stores,
        ),
        candidates=offers,
        discounts=np.array([stage.discount for stage in options.all_stages], dtype=float),
        budgets=np.array([math.inf if s.budget is None else s.budget for s in options.all_stages], dtype=float),
        conditions=tuple(states) if exhaustive else states,
        losses=_loss_model(options),
        prices=Prices(
            losses=costs.losses_per_mwh * costs.loss_factor * per_pu,
            shed=costs.shed_per_mwh * per_pu,
            curtailment=costs.curtailment_per_mwh * per_pu,
        ),
        shed_limit_pu=math.inf if tolerance is None and costs.shed_per_mwh else (tolerance or 0) / BASE_MVA,
        outage_shed_limit_pu=(tolerance or 0) / BASE_MVA,
        outages=tuple(outages.values()),
        preventive=tied,
        redispatch_pu=(outage_options.redispatch_limit_mw or 0) / BASE_MVA if outage_options and tied else 0.0,
        exhaustive=exhaustive,
        step_hours=np.concatenate([numbers(each.table, "hours") for each in timetables]),
    )
    reasons = dict.fromkeys(exempt, "listed")
    if outage_options and outage_options.exempt == "incurable":
        elements = list(outages)
        for number, proved in sorted(hopeless_outages(study, seconds).items()):
            del outages[elements[number]]
            reasons[elements[number]] = "incurable" if proved else "fails with all built"
        study = replace(study, outages=tuple(outages.values()))
    return Formulation(
        net,
        options,
        study,
        buses,
        rows,
        shelf,
        branches,
        units,
        timetable,
        timetables,
        list(outages),
        reasons,
        findings.warnings,
        groups,
    )


def _checked(
    net: pp.pandapowerNet, candidates: Any, options: StudyOptions, findings: Findings
) -> tuple[pp.pandapowerNet, pd.DataFrame, list[Timetable]]:
    if not isinstance(net, pp.pandapowerNet):
        findings.add("net", None, None, f"must be a pandapower net or a PyPSA network, not {type(net).__name__}")
        findings.raise_problems()
    net = with_defaults(as_it_stands(net), findings)
    can_look_up = check_net(net, findings)
    table = find_candidates(net, candidates, findings)
    rows = read_rows(net, table, findings) if can_look_up and table is not None else None
    net[TABLE] = pd.DataFrame() if table is None else table
    if can_look_up:
        check_interfaces(net, findings)
    check_study_options(net, table, options, findings)
    if can_look_up and isinstance(options.costs, Costs) and options.costs.generation:
        check_costs(net, findings)
    stages = options.stages if isinstance(options.stages, list | tuple) else ()
    given = {"profiles": options.profiles}
    given |= {f"stages[{k}].profiles": getattr(stage, "profiles", None) for k, stage in enumerate(stages)}
    read = {
        place: read_profiles(net, profiles, place, findings)
        for place, profiles in given.items()
        if can_look_up and isinstance(profiles, Profiles)
    }
    findings.raise_problems()
    common = read.get("profiles") or Timetable(scenario_table(options.all_scenarios))
    return net, rows, [common, *(read.get(f"stages[{k}].profiles", common) for k in range(len(options.all_stages)))]


def _check_stages(rows: pd.DataFrame, options: StudyOptions, findings: Findings) -> None:
    stages = options.all_stages
    too_late = (rows["earliest_stage"] >= len(stages)).to_numpy()
    Rows(TABLE, rows, findings).warn(too_late, "earliest_stage lies after the last stage, so it cannot be built")
    for number, stage in enumerate(stages):
        committed = (rows["committed"] * rows["cost"])[rows["earliest_stage"] == number].sum()
        if stage.budget is not None and committed > stage.budget * (1 + 1e-9):
            findings.add("stages", number, "budget", f"is {stage.budget:g}, but committed projects cost {committed:g}")


def _branches(
    net: pp.pandapowerNet, buses: Buses, shelf: Catalogue, plants: pd.DataFrame, redispatch: bool
) -> pd.DataFrame:
    existing = branch_table(net, buses, redispatch)
    is_branch = ~np.isin(shelf.labels, plants.index)
    new = branch_table(shelf.net, buses).set_index(["element", "index"])
    new = new.reindex(pd.MultiIndex.from_arrays([shelf.element[is_branch], shelf.index[is_branch]]))
    if len(plants):
        links = plant_links(buses, plants)[new.columns]
        new = pd.concat([new.set_axis(shelf.labels[is_branch]), links] if len(new) else [links]).loc[shelf.labels]
    new = new.assign(element=TABLE, index=shelf.labels, circuits=0)
    parts = [existing[existing["live"]], new] if len(new) else [existing[existing["live"]]]
    return pd.concat(parts, ignore_index=True)


def _rating_sources(net: pp.pandapowerNet, branches: pd.DataFrame, shelf: Catalogue) -> Sources:
    existing = len(branches) - len(shelf.labels)
    element = np.r_[branches["element"].to_numpy()[:existing], shelf.element]
    return Sources.of(net, element, branches["index"].to_numpy(), np.r_[np.full(existing, np.nan), shelf.labels])


def _reachable_islands(buses: Buses, branches: Branches) -> Ints:
    """Each node's AC island if every candidate were built."""
    ac = ~branches.is_link
    graph = sp.csr_matrix((np.ones(ac.sum()), (branches.start[ac], branches.end[ac])), (buses.n_node, buses.n_node))
    return connected_components(graph, directed=False)[1]


def _model_candidates(rows: pd.DataFrame, branches: pd.DataFrame, n_stage: int) -> Candidates:
    available = np.arange(n_stage)[:, None] >= rows["earliest_stage"].to_numpy()
    replaces = np.full(len(rows), -1)
    for element in ("line", "trafo"):
        mine = np.flatnonzero(branches["element"] == element)
        found = pd.Index(branches["index"].to_numpy()[mine]).get_indexer(rows[f"replaces_{element}"])
        replaces[found >= 0] = mine[found[found >= 0]]
    return Candidates(
        branch=np.arange(len(branches) - len(rows), len(branches)),
        cost=rows["cost"].to_numpy(float),
        at_least=available * rows["committed"].to_numpy(np.int64),
        at_most=available * rows["max_circuits"].to_numpy(np.int64),
        replaces=replaces,
        exclusive=tuple(exclusive_sets(rows)),
    )


def _loss_model(options: StudyOptions) -> LossModel:
    if options.losses == "two_phase":
        return "two_phase"
    return "consistent" if options.losses else "none"
