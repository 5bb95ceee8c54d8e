"""From a pandapower net to an `AcNetwork`.

Admittances come from pandapower itself, so that every kind of tap, switch and equivalent is just as its
power flow sees it. That takes its private look-ups from rows to arrays, which no other module touches.
"""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd
from pandapower.pypower import idx_brch, idx_bus
from pandapower.pypower.makeYbus import branch_vectors

from ...model.problem.grid import BASE_MVA, Floats, Ints
from ...options import Element
from ...tables.columns import flags, numbers, stored_options
from ...tables.editing import copy_net
from ...tables.reading.grid.branches import switch_rating_ka
from ...tables.reading.grid.per_unit import OWNER_COLUMNS, has_owner, switched_with
from ..equations.network import AcNetwork, Complexes, Nodes, Steppers, TwoPorts
from ..options import AcOptions
from . import limits
from .controls import read_units, stepping_rows
from .interfaces import read_interfaces
from .limits import BRANCH_ENDS
from .power_flow import demand_mw, run_pandapower

_ALWAYS_THERE: Element = ("", 0)  # the asset of what can neither fail nor be built
_INNER_BAND_PU = (0.5, 1.5)  # for star points, open line ends and the like, which are no buses
_SWITCHED_OFF = ("gen", "dcline", "svc", "ssc", "tcsc", "vsc")


def read_network(
    net: pp.pandapowerNet,
    options: AcOptions,
    redispatch: bool = True,
    emergency_rating: float | str = 1.0,
    also: Collection[Element] = (),
    like: AcNetwork | None = None,
) -> AcNetwork:
    """`also` names injections that are units though they would not be by default, since they may fail or have a price.

    `like` is the network of another state of the same net, whose branches need not be read again.
    """
    base_mva = like.base_mva if like else _base_mva(net)
    stepping = stepping_rows(net, options)
    converted = _Converted(net, base_mva)
    assets = dict(like.assets) if like else {_ALWAYS_THERE: 0}
    units, terminals, set_vm_pu, adjustable = read_units(
        net, options, redispatch, converted.nodes_of, base_mva, assets, also
    )
    if like:
        two_ports, steppers = like.two_ports, like.steppers
    else:
        two_ports, steppers = _read_two_ports(net, converted, stepping, emergency_rating, assets)

    converted.leave_out(units.elements, stepping["shunt"])
    bus = converted.ppc["bus"]
    in_service = flags(net.bus, "in_service", True)
    node = converted.nodes_of("bus", net.bus.index[in_service])
    bands = np.multiply.outer([_INNER_BAND_PU] * 2, np.ones(len(bus)))
    for after_outage, (low, high) in zip((False, True), bands, strict=True):
        band = limits.voltage_band(net, options, after_outage)
        np.maximum.at(low, node, band[0][in_service])
        np.minimum.at(high, node, band[1][in_service])
        np.maximum(high, low, out=high)
    voltages, may_change = np.full(len(bus), np.nan), np.ones(len(bus), bool)
    voltages[terminals.node[terminals.regulates]] = set_vm_pu[terminals.regulates]
    may_change[terminals.node[terminals.regulates & ~adjustable]] = False
    has_demand = np.isin(np.arange(len(bus)), converted.nodes_of("bus", demand_mw(net).index))
    nodes = Nodes(bands, _load_mva(bus) / base_mva, _load_shares(bus), has_demand, voltages, may_change)
    bus_node = np.full(len(net.bus), -1)
    bus_node[in_service] = node

    circuits = np.ones(len(assets), int)
    for element in ("line", "trafo"):
        for index, parallel in net[element]["parallel"].items():
            if (element, index) in assets:
                circuits[assets[element, index]] = parallel
    interfaces = read_interfaces(net, assets, two_ports, units, base_mva)
    return AcNetwork(base_mva, assets, circuits, nodes, two_ports, units, terminals, steppers, bus_node, interfaces)


class _Converted:
    """pandapower's arrays for one circuit of each branch.

    Only a power flow builds them whole. With a slack at every bus it cannot fail, and drops no island.
    """

    def __init__(self, net: pp.pandapowerNet, base_mva: float) -> None:
        self.base_mva = base_mva
        self.net = net = copy_net(net)
        net.line["parallel"] = net.trafo["parallel"] = 1
        for element in _SWITCHED_OFF:
            net[element]["in_service"] = False
        slack = {"vm_pu": 1.0, "va_degree": 0.0, "slack_weight": 1.0, "in_service": True}
        net.ext_grid = pd.DataFrame({"bus": net.bus.index[flags(net.bus, "in_service", True)], **slack})
        net["user_pf_options"] = stored_options(net) | {"distributed_slack": False}
        self.convert()

    def convert(self) -> None:
        run_pandapower(self.net, init="dc")
        self.ppc = self.net._ppc

    def leave_out(self, units: list[Element], shunts: pd.Index) -> None:
        """Convert again without the injections that the network controls itself."""
        net = self.net
        for element in ("sgen", "storage", "load"):
            net[element].loc[[index for name, index in units if name == element], "in_service"] = False
        net.shunt.loc[net.shunt.index.isin(shunts) | has_owner(net.shunt), "in_service"] = False
        self.convert()

    def nodes_of(self, element: str, index: Any) -> Ints:
        """The nodes of buses, or the inner nodes of extended wards."""
        lookups = self.net._pd2ppc_lookups
        if element == "xward":
            index = lookups["aux"]["xward"][self.net.xward.index.get_indexer(index)] if len(index) else index
        return lookups["bus"][np.asarray(index, np.int64)]

    def rows_of(self, element: str) -> Ints:
        """Legs x rows of a branch table: their places among the branches."""
        first, last = self.net._pd2ppc_lookups["branch"].get(element, (0, 0))
        return np.arange(first, last).reshape(3 if element == "trafo3w" else 1, -1)

    def admittances(self) -> Complexes:
        branch = self.ppc["branch"]
        with np.errstate(all="ignore"):  # rows out of service may hold anything
            to_to, from_from, from_to, to_from = branch_vectors(branch, len(branch))
        return np.array([[from_from, from_to], [to_to, to_from]]) * self.net.sn_mva / self.base_mva


def _base_mva(net: pp.pandapowerNet) -> float:
    """Margins and tolerances are in per unit, so a small grid gets a small base."""
    demand = demand_mw(net)
    typical_mw = np.sqrt(demand.sum() * demand[demand > 0].median())
    return float(min(BASE_MVA, 10 ** np.floor(np.log10(typical_mw)))) if typical_mw > 0 else 1.0


def _load_shares(bus: Floats) -> Complexes:
    current, impedance = (
        bus[:, active] + 1j * bus[:, reactive]
        for active, reactive in ((idx_bus.CID_P, idx_bus.CID_Q), (idx_bus.CZD_P, idx_bus.CZD_Q))
    )
    return np.array([1 + 1j - current - impedance, current, impedance])


def _load_mva(bus: Floats) -> Complexes:
    shares = _load_shares(bus)
    load_mva = bus[:, idx_bus.PD] * shares.real + 1j * bus[:, idx_bus.QD] * shares.imag
    load_mva[2] += bus[:, idx_bus.GS] - 1j * bus[:, idx_bus.BS]
    return load_mva


def _read_two_ports(
    net: pp.pandapowerNet,
    converted: _Converted,
    stepping: dict[str, pd.Index],
    emergency_rating: float | str,
    assets: dict[Element, int],
) -> tuple[TwoPorts, Steppers]:
    branches = _read_branches(net, converted, emergency_rating, assets)
    in_service = converted.ppc["internal"]["branch_is"]
    charging = has_owner(net.shunt) & flags(net.shunt, "in_service", True)
    shunts = net.shunt[charging | net.shunt.index.isin(stepping["shunt"])]
    per_step, shunt_ports = _read_shunts(net, shunts, converted, assets)
    kept = np.concatenate([np.flatnonzero(in_service), len(in_service) + np.arange(len(shunts))])
    joined = {
        name: np.concatenate([values, getattr(shunt_ports, name)], axis=-1)[..., kept]
        for name, values in vars(branches).items()
    }
    place = np.full(len(in_service) + len(shunts), -1)
    place[kept] = np.arange(len(kept))

    elements = [(element, int(index)) for element, rows in stepping.items() for index in rows]
    tables = {element: net[element].loc[rows] for element, rows in stepping.items()}
    position, lowest, highest = np.concatenate([_positions(*item) for item in tables.items()], axis=1)
    ports, steppers, first = [], [], 0
    for element, table in tables.items():
        if element == "shunt":
            rows = len(in_service) + shunts.index.get_indexer(table.index)[None]
        else:
            rows = converted.rows_of(element)[:, net[element].index.get_indexer(table.index)]
        ports.append(rows.ravel())
        steppers.append(np.tile(first + np.arange(len(table)), len(rows)))
        first += len(table)
    port, stepper = np.concatenate(ports), np.concatenate(steppers)
    port, stepper = port[place[port] >= 0], stepper[place[port] >= 0]

    by_position = np.zeros((len(port), int((highest - lowest).max(initial=0)) + 1, 2, 2), complex)
    is_tap = port < len(in_service)
    by_position[~is_tap, :, 0, 0] = np.outer(per_step[port[~is_tap] - len(in_service)], np.arange(by_position.shape[1]))
    for offset in range(int((highest - lowest)[stepper[is_tap]].max(initial=-1)) + 1):
        for element in ("trafo", "trafo3w"):
            rows = tables[element]
            converted.net[element].loc[rows.index, "tap_pos"] = np.minimum(rows["tap_min"] + offset, rows["tap_max"])
        converted.convert()
        by_position[is_tap, offset] = converted.admittances()[:, :, port[is_tap]].transpose(2, 0, 1)
    return TwoPorts(**joined), Steppers(
        elements, position, np.array([lowest, highest]), place[port], stepper, by_position
    )


def _positions(element: str, table: pd.DataFrame) -> Floats:
    if element == "shunt":
        return np.array([numbers(table, "step"), np.zeros(len(table)), numbers(table, "max_step")])
    return np.array([numbers(table, column) for column in ("tap_pos", "tap_min", "tap_max")])


def _read_branches(
    net: pp.pandapowerNet, converted: _Converted, emergency_rating: float | str, assets: dict[Element, int]
) -> TwoPorts:
    branch, base_mva = converted.ppc["branch"].real, converted.base_mva
    ends = branch[:, [idx_brch.F_BUS, idx_brch.T_BUS]].T.astype(int)
    base_ka = base_mva / (np.sqrt(3) * converted.ppc["bus"][ends, idx_bus.BASE_KV])
    shift_rad = np.radians(branch[:, idx_brch.SHIFT])
    with np.errstate(all="ignore"):
        series = np.hypot(branch[:, idx_brch.BR_R], branch[:, idx_brch.BR_X])
        susceptance = np.copysign(net.sn_mva / base_mva / series, branch[:, idx_brch.BR_X])
    ports = replace(
        _unlimited(ends), admittance_pu=converted.admittances(), susceptance_pu=susceptance, shift_rad=shift_rad
    )
    for element in BRANCH_ENDS:
        table, rows = net[element], converted.rows_of(element)
        if not len(table):
            continue
        ports.asset[rows] = [assets.setdefault((element, int(index)), len(assets)) for index in table.index]
        # A winding of a three-winding transformer is rated at its outer end only.
        rated_ends = zip((0, 1, 1), rows, strict=True) if element == "trafo3w" else ((0, rows[0]), (1, rows[0]))
        percent = np.array([limits.loading_limit_percent(net, element, rating) for rating in (None, emergency_rating)])
        for (end, leg), rated_ka, side in zip(
            rated_ends, limits.rated_ka(net, element), BRANCH_ENDS[element], strict=True
        ):
            most_ka = np.minimum(percent / 100 * rated_ka, switch_rating_ka(net, element, side))
            ports.max_current_pu[:, end, leg] = most_ka / base_ka[end, leg]
            ports.rated_pu[end, leg] = rated_ka / base_ka[end, leg]
        if element != "trafo3w":
            ports.angle_range_rad[:, rows[0]] = np.radians(limits.angle_range_degree(table))
    if len(rows := converted.rows_of("switch")[0]):
        rated_ka = numbers(net.switch, "in_ka")[converted.net._impedance_bb_switches]
        ports.max_current_pu[:, :, rows] = np.where(rated_ka > 0, rated_ka, np.inf) / base_ka[:, rows]
    return ports


def _read_shunts(
    net: pp.pandapowerNet, shunts: pd.DataFrame, converted: _Converted, assets: dict[Element, int]
) -> tuple[Complexes, TwoPorts]:
    """Each shunt's admittance per step, and the shunts as two-ports. One that a branch switches has its asset."""
    ports = _unlimited(np.tile(converted.nodes_of("bus", shunts["bus"]), (2, 1)))
    bus_kv = numbers(net.bus.loc[shunts["bus"]], "vn_kv")
    mva: Complexes = numbers(shunts, "p_mw", 0.0) - 1j * numbers(shunts, "q_mvar")
    per_step: Complexes = mva * (bus_kv / numbers(shunts, "vn_kv", bus_kv)) ** 2 / converted.base_mva
    ports.admittance_pu[0, 0] = per_step * numbers(shunts, "step", 1.0)
    for element in OWNER_COLUMNS:
        owned = ~np.isnan(index := switched_with(shunts, element))
        owners = net[element].reindex(index[owned].astype(int))
        ports.admittance_pu[0, 0, owned] /= numbers(owners, "parallel", 1.0)
        ports.asset[owned] = [assets.get((element, owner), 0) for owner in owners.index]
    return per_step, ports


def _unlimited(ends: Ints) -> TwoPorts:
    count = ends.shape[1]
    return TwoPorts(
        ends=ends,
        asset=np.zeros(count, int),
        admittance_pu=np.zeros((2, 2, count), complex),
        max_current_pu=np.full((2, 2, count), np.inf),
        rated_pu=np.full((2, count), np.inf),
        angle_range_rad=np.outer([-np.inf, np.inf], np.ones(count)),
        susceptance_pu=np.zeros(count),
        shift_rad=np.zeros(count),
    )
