"""The verdict: pandapower's power flow with reactive limits enforced, held against the net's limits."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower import topology

from ...errors import InputError
from ...model.problem.grid import Floats
from ...options import Element
from ...tables.checks.verdicts import OPTIONS, names_of
from ...tables.columns import flags, numbers, stored_options, texts
from ...tables.editing import copy_net
from ...tables.reading.grid.per_unit import OWNER_COLUMNS, switched_with
from ...tables.reading.interfaces import TABLE as INTERFACES
from ..options import AcOptions
from . import limits
from .controls import shares_slack
from .interfaces import transfers_mw
from .limits import BRANCH_ENDS, has_role
from .set_points import SetPoint, apply_set_points

# Only rounding is forgiven: a set point at the edge of its band is inside it.
TOLERANCE = {"pu": 1e-7, "%": 1e-5, "degree": 1e-5, "MW": 1e-5, "Mvar": 1e-5}
_USUAL_ITERATIONS = 10


class Violation(NamedTuple):
    kind: str
    element: str
    row: int
    value: float
    limit: float
    unit: str


DIVERGED = Violation("diverged", "net", -1, math.nan, math.nan, "")


@dataclass(frozen=True)
class AcVerdict:
    """One power flow. Its figures are NaN if it diverged."""

    violations: list[Violation]
    converged: bool = False
    max_loading_percent: float = math.nan
    min_vm_pu: float = math.nan
    max_vm_pu: float = math.nan
    losses_mw: float = math.nan
    method: str = "pandapower"

    @property
    def ok(self) -> bool:
        return not self.violations

    def in_brief(self) -> AcVerdict:
        """With the worst violation of each kind."""
        worst: dict[str, Violation] = {}
        for violation in sorted(self.violations, key=lambda each: -abs(each.value - each.limit)):
            worst.setdefault(violation.kind, violation)
        return replace(self, violations=list(worst.values()))

    def agrees_with(self, other: AcVerdict) -> bool:
        ours, theirs = ((each.max_loading_percent / 100, each.min_vm_pu, each.max_vm_pu) for each in (self, other))
        same_kinds = sorted(each.kind for each in self.violations) == sorted(each.kind for each in other.violations)
        return same_kinds and np.allclose(ours, theirs, rtol=0, atol=1e-6, equal_nan=True)


def run_power_flow(
    net: pp.pandapowerNet,
    options: AcOptions,
    outage: Sequence[Element] = (),
    emergency_rating: float | str = 1.0,
    adjusted: Iterable[SetPoint] = (),
    start_islands: bool = False,
) -> AcVerdict:
    """Check `net` as it stands, or with a circuit out for each entry of `outage` and some set points adjusted.

    After an outage, or with `start_islands`, an island with load and generators runs on its own.
    """
    given, net = net, copy_net(net)  # pandapower writes onto a net, even when it fails
    apply_set_points(net, adjusted)
    for lost in outage:
        _take_out(net, lost)
    settle_slacks(net, start_islands or bool(outage))
    if not (
        flags(net.ext_grid, "in_service", True).any()
        or (flags(net.gen, "slack", False) & flags(net.gen, "in_service", True)).any()
    ):
        return AcVerdict(list(_unsupplied(net, pd.Series(False, net.bus.index))))
    net["user_pf_options"] = stored_options(net) | {"distributed_slack": shares_slack(net, options)}
    try:
        if not (_converges(net) or (outage and _converges_from_intact(net, given))):
            return AcVerdict([DIVERGED])
    except (UserWarning, ValueError, NotImplementedError) as refusal:  # pandapower raises UserWarning for bad data
        raise InputError(f"pandapower's power flow refuses the net: {refusal}") from refusal

    vm_pu = net.res_bus["vm_pu"].reindex(net.bus.index)
    band = limits.voltage_band(net, options, after_outage=bool(outage))
    violations = [
        *_unsupplied(net, vm_pu.notna()),
        *_outside(("undervoltage", "overvoltage"), "bus", vm_pu, band, "pu"),
    ]
    highest = []
    for element in BRANCH_ENDS:
        if len(net[element]):
            loading = _loading_percent(net, element)
            limit = limits.loading_limit_percent(net, element, emergency_rating if outage else None)
            violations += _outside(("", "overload"), element, loading, (np.zeros(len(limit)), limit), "%")
            violations += _wide_angles(net, element)
            highest.append(loading[np.isfinite(limit)].max())
    violations += _overloaded_switches(net)
    if not outage:
        violations += _outside(("interface",) * 2, INTERFACES, *transfers_mw(net), "MW")
    violations += _units_outside(net, vm_pu.notna(), bool(options.distributed_slack))
    losses_mw = sum(net[f"res_{element}"]["pl_mw"].sum() for element in (*BRANCH_ENDS, "dcline"))
    return AcVerdict(
        violations, True, pd.Series(highest, dtype=float).max(), vm_pu.min(), vm_pu.max(), float(losses_mw)
    )


def _converges(net: pp.pandapowerNet, init: str = "auto") -> bool:
    try:
        run_pandapower(net, init)
    except pp.LoadflowNotConverged:
        return False
    return True


def _converges_from_intact(net: pp.pandapowerNet, intact: pp.pandapowerNet) -> bool:
    """As the batch starts. A flat start can be too far off, as for a low set point beside a very short line."""
    settle_slacks(intact := copy_net(intact), False)
    intact["user_pf_options"] = net["user_pf_options"]
    if not _converges(intact):
        return False
    net["res_bus"] = intact.res_bus.fillna({"vm_pu": 1.0, "va_degree": 0.0})
    return _converges(net, "results")


def run_pandapower(net: pp.pandapowerNet, init: str = "auto") -> None:
    """`runpp` with reactive limits. Of the net's stored options, it keeps those that describe the grid."""
    kept = names_of(OPTIONS, "modelled", "ac")
    options = {name: value for name, value in stored_options(net).items() if name in kept}
    if not (isinstance(options.get("max_iteration"), int | float) and options["max_iteration"] > _USUAL_ITERATIONS):
        options.pop("max_iteration", None)
    net["user_pf_options"] = {}  # they would overrule any argument that has its default value
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")  # a diverging run warns of singular matrices and overflows
        if options.pop("distributed_slack", False) and _can_share_slack(net):
            options["distributed_slack"] = True
            for table, default in ((net.ext_grid, 1.0), (net.gen, 0.0)):
                table["slack_weight"] = numbers(table, "slack_weight", default)
        try:
            pp.runpp(net, enforce_q_lims=True, numba=False, init=init, **options)
        finally:
            net["user_pf_options"] = options


def _can_share_slack(net: pp.pandapowerNet) -> bool:
    """pandapower shares it in a single island only, and needs a weight there."""
    running = [table[flags(table, "in_service", True)] for table in (net.ext_grid, net.gen)]
    slacks = {*running[0]["bus"], *running[1]["bus"][flags(running[1], "slack", False)]}
    islands = topology.connected_components(topology.create_nxgraph(net, include_dclines=False))
    live = [island for island in islands if slacks & island]
    return len(live) == 1 and any(numbers(t, "slack_weight", 0)[t["bus"].isin(live[0])].any() for t in running)


def _take_out(net: pp.pandapowerNet, outage: Element) -> None:
    """Of a row with `parallel` circuits, one fails. A branch takes its own shunts with it."""
    element, index = outage
    table = net[element]
    circuits = table.at[index, "parallel"] if "parallel" in table else 1
    if circuits > 1:
        table.at[index, "parallel"] = circuits - 1
    else:
        table.at[index, "in_service"] = False
    if element in OWNER_COLUMNS:
        net.shunt.loc[switched_with(net.shunt, element) == index, ["p_mw", "q_mvar"]] *= (circuits - 1) / circuits


def settle_slacks(net: pp.pandapowerNet, start_islands: bool) -> None:
    """Leave one slack in each island, since pandapower would pin the angles of all, whatever they then deliver.

    With `start_islands`, an island that has load but no slack gets its largest generator for one.
    """
    grids, gens = (table[flags(table, "in_service", True)] for table in (net.ext_grid, net.gen))
    if not start_islands and len(grids) + flags(gens, "slack", False).sum() < 2:
        return
    loaded = set(demand_mw(net).index)
    for island in topology.connected_components(topology.create_nxgraph(net, include_dclines=False)):
        own_grids, own_gens = (table[table["bus"].isin(island)] for table in (grids, gens))
        slacks = own_gens.index[flags(own_gens, "slack", False)]
        net.gen.loc[slacks if len(own_grids) else slacks[1:], "slack"] = False
        for index in own_grids.index[1:]:
            _hold_at_dispatch(net, index)
        if start_islands and len(own_gens) and not (len(own_grids) or len(slacks)) and loaded & set(island):
            size_mw = numbers(own_gens, "max_p_mw", numbers(own_gens, "p_mw"))
            net.gen.at[own_gens.index[size_mw.argmax()], "slack"] = True


def _hold_at_dispatch(net: pp.pandapowerNet, index: int) -> None:
    """Let a generator stand in for an ext_grid. Without a planned dispatch, its angle is all there is to go by."""
    grid = net.ext_grid.loc[index]
    if pd.notna(grid.get("tnep_p_mw")):
        stand_in = pp.create_gen(net, grid["bus"], grid["tnep_p_mw"], grid["vm_pu"], slack_weight=grid["slack_weight"])
        net.ext_grid.at[index, "in_service"] = False
        net.gen.loc[stand_in, "stands_for_ext_grid"] = index


def demand_mw(net: pp.pandapowerNet) -> pd.Series:
    """What each bus in service consumes, for those with any active or reactive demand."""
    parts: list[pd.Series] = []
    for element, active, reactive in (
        ("load", "p_mw", "q_mvar"),
        ("motor", "pn_mech_mw", ""),
        ("ward", "ps_mw", "qs_mvar"),
        ("xward", "ps_mw", "qs_mvar"),
        *(("asymmetric_load", f"p_{phase}_mw", f"q_{phase}_mvar") for phase in "abc"),
    ):
        if not len(table := net[element]) and parts:
            continue
        scaling = numbers(table, "scaling", 1.0) * flags(table, "in_service", True) * ~has_role(table, "spill")
        p_mw = numbers(table, active, 0.0) * scaling
        if element == "motor":
            p_mw *= numbers(table, "loading_percent", 100.0) / numbers(table, "efficiency_percent", 100.0)
        consumes = (p_mw > 0) | ((p_mw == 0) & (numbers(table, reactive, 0.0) * scaling != 0))
        parts.append(pd.Series(p_mw[consumes], table["bus"].to_numpy(np.int64)[consumes]))
    demand = pd.concat(parts).groupby(level=0).sum()
    return demand[demand.index.isin(net.bus.index[flags(net.bus, "in_service", True)])]


def shortfalls(net: pp.pandapowerNet) -> Iterator[Violation]:
    """What an infeasible plan sheds or spills."""
    for kind, table, role in (("unsupplied_load", net.sgen, "shed"), ("undelivered_generation", net.load, "spill")):
        if "tnep_role" in table:
            rows = table[has_role(table, role) & flags(table, "in_service", True) & (table["p_mw"] > TOLERANCE["MW"])]
            for bus, p_mw in zip(rows["bus"], rows["p_mw"], strict=True):
                yield Violation(kind, "bus", int(bus), float(p_mw), 0.0, "MW")


def _unsupplied(net: pp.pandapowerNet, energised: pd.Series) -> Iterator[Violation]:
    """pandapower reports success for a bus without a path to a slack. What a plan sheds is not served either."""
    for bus, p_mw in () if energised.all() else demand_mw(net).items():
        if not energised[bus]:
            yield Violation("unsupplied_load", "bus", int(bus), float(p_mw), 0.0, "MW")
    yield from (violation for violation in shortfalls(net) if energised[violation.row])
    for link in net.dcline.itertuples():  # pandapower lets one end work on without the other
        if link.in_service and abs(link.p_mw) > TOLERANCE["MW"] and energised[link.from_bus] != energised[link.to_bus]:
            yield Violation("active_power", "dcline", int(link.Index), float(link.p_mw), 0.0, "MW")


def _loading_percent(net: pp.pandapowerNet, element: str) -> pd.Series:
    result = net[f"res_{element}"].reindex(net[element].index)
    if element != "impedance":
        return result["loading_percent"].replace(np.inf, np.nan)  # inf means a rating of 0, which is none
    return 100 * (result[["i_from_ka", "i_to_ka"]] / limits.rated_ka(net, element).T).max(axis=1)


def _overloaded_switches(net: pp.pandapowerNet) -> list[Violation]:
    switch = net.switch
    rated_ka = numbers(switch, "in_ka")
    if not (rated_ka > 0).any():
        return []
    i_ka = numbers(net.res_switch.reindex(switch.index), "i_ka")
    windings = net.trafo3w.join(net.res_trafo3w).reindex(switch["element"].where(texts(switch, "et") == "t3", -1))
    for side in BRANCH_ENDS["trafo3w"]:  # pandapower leaves these out
        there = (numbers(windings, f"{side}_bus") == numbers(switch, "bus")) & flags(switch, "closed", True)
        i_ka[there] = numbers(windings, f"i_{side}_ka")[there]
    loading = pd.Series(100 * i_ka / np.where(rated_ka > 0, rated_ka, np.nan), switch.index)
    return _outside(("", "overload"), "switch", loading, (np.zeros(len(switch)), np.full(len(switch), 100.0)), "%")


def _wide_angles(net: pp.pandapowerNet, element: str) -> list[Violation]:
    table = net[element]
    start, end = (net.res_bus["va_degree"].loc[table[f"{side}_bus"]].to_numpy() for side in BRANCH_ENDS[element][:2])
    shift = numbers(table, "shift_degree", 0.0)
    across = (start - end - shift + 180) % 360 - 180 + shift
    carrying = net[f"res_{element}"][f"i_{BRANCH_ENDS[element][0]}_ka"].reindex(table.index) > 0
    angle = pd.Series(across, table.index).where(carrying & flags(table, "in_service", True))
    return _outside(("angle", "angle"), element, angle, limits.angle_range_degree(table), "degree")


def _units_outside(net: pp.pandapowerNet, energised: pd.Series, shares_freely: bool) -> list[Violation]:
    """pandapower holds generators to their reactive limits, but not a slack, and none to its active limits."""
    results = {element: net[f"res_{element}"].reindex(net[element].index) for element in ("ext_grid", "gen")}
    running = {element: flags(net[element], "in_service", True) for element in results}
    for stand_in, index in net.gen.get("stands_for_ext_grid", pd.Series()).dropna().astype(int).items():
        results["ext_grid"].loc[index, ["p_mw", "q_mvar"]] = results["gen"].loc[stand_in, ["p_mw", "q_mvar"]]
        running["ext_grid"][net.ext_grid.index.get_loc(index)] = True
    found = []
    for element, result in results.items():
        table = net[element]
        live = running[element] & energised.loc[table["bus"]].to_numpy()
        p_mw, q_mvar = result["p_mw"].where(live), result["q_mvar"].where(live)
        if shares_freely and net["user_pf_options"].get("distributed_slack"):
            p_mw = p_mw.where(numbers(table, "slack_weight") == 0)
        found += _outside(("active_power",) * 2, element, p_mw, limits.active_range_mw(table), "MW")
        found += _outside(("reactive_power",) * 2, element, q_mvar, limits.reactive_range_mvar(net, element), "Mvar")
    return found


def _outside(
    kinds: tuple[str, ...], element: str, values: pd.Series, bounds: tuple[Floats, Floats], unit: str
) -> list[Violation]:
    """The values beyond their bounds, the worst first. NaN is an element that is switched off."""
    found = values.to_numpy(float)
    excess = np.array([bounds[0] - found, found - bounds[1]])
    sides, rows = np.nonzero(excess > TOLERANCE[unit])
    order = np.argsort(-excess[sides, rows], kind="stable")
    return [
        Violation(kinds[side], element, int(values.index[row]), float(found[row]), float(bounds[side][row]), unit)
        for side, row in zip(sides[order], rows[order], strict=True)
    ]
