"""The limits that a batch of the package's own power flows breaks, under the names that pandapower's verdict uses."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandapower as pp

from ...model.problem.grid import Floats, Ints, Mask
from ...options import Element
from ...tables.columns import numbers
from ...tables.reading.interfaces import TABLE as INTERFACES
from ..equations.batch import AcFlows
from ..equations.network import AcNetwork
from ..net import limits
from ..net.power_flow import DIVERGED, TOLERANCE, AcVerdict, Violation, demand_mw, shortfalls
from ..options import AcOptions


class _Values(NamedTuple):
    """One quantity, as states x elements, with NaN for what is switched off."""

    kinds: tuple[str, str]  # of violation, below and above the bounds
    elements: list[Element]
    values: Floats
    lowest: Floats | float
    highest: Floats | float
    unit: str


class Violations:
    """`network` was read from `net`. It keeps plain arrays only, so it is cheap to send to a worker."""

    def __init__(
        self, net: pp.pandapowerNet, network: AcNetwork, options: AcOptions, emergency_rating: float | str = 1.0
    ) -> None:
        self.network = network
        self._limits_sharing = not options.distributed_slack
        there = network.bus_node >= 0
        self._buses: list[Element] = [("bus", index) for index in net.bus.index[there].tolist()]
        self._node = network.bus_node[there]
        self._band_pu = np.array([limits.voltage_band(net, options, after) for after in (False, True)])[:, :, there]
        demand = demand_mw(net)
        self._unsupplied = [Violation("unsupplied_load", "bus", bus, p_mw, 0.0, "MW") for bus, p_mw in demand.items()]
        self._demand_node = network.bus_node[net.bus.index.get_indexer(demand.index)]
        self._shortfalls = [(each, network.bus_node[net.bus.index.get_loc(each.row)]) for each in shortfalls(net)]
        self._elements = list(network.assets)
        self._limit_percent = np.full((2, len(network.assets)), np.inf)
        for element in limits.BRANCH_ENDS:
            if len(net[element]):
                assets = [network.assets[element, index] for index in net[element].index.tolist()]
                for row, rating in enumerate((None, emergency_rating)):
                    self._limit_percent[row, assets] = limits.loading_limit_percent(net, element, rating)
        self._has_rated_switches = bool((numbers(net.switch, "in_ka") > 0).any())

    def verdicts(
        self, flows: AcFlows, brief: bool = False, p_range_pu: Floats | None = None, factors: Floats | None = None
    ) -> list[AcVerdict | None]:
        """None where only pandapower can name what is wrong. `brief` keeps the worst violation of each kind.

        `p_range_pu` is 2 x states x units, in place of the network's limits. `factors` is states x assets, on
        the ratings.
        """
        found: list[list[Violation]] = [[] for _ in flows.states]
        for state in np.flatnonzero(~flows.live[:, self._demand_node].all(axis=1) | bool(self._shortfalls)).tolist():
            live = flows.live[state]
            found[state] += [self._unsupplied[k] for k in np.flatnonzero(~live[self._demand_node])]
            found[state] += [violation for violation, node in self._shortfalls if live[node]]
        with np.errstate(all="ignore"):
            voltages, loadings = self._voltages(flows), self._loadings(flows, factors)
            for values in (
                voltages,
                loadings,
                self._angles(flows),
                self._transfers(flows),
                *self._units(flows, p_range_pu),
            ):
                for state, violation in _outside(values, flows.converged, brief):
                    found[state].append(violation)
            losses_mw = (flows.losses_pu + self._link_losses_pu(flows)) * self.network.base_mva
            limited = np.where(np.isfinite(loadings.highest), loadings.values, np.nan)
            extremes = (np.fmax, limited), (np.fmin, voltages.values), (np.fmax, voltages.values)
            figures = np.c_[*(pick.reduce(values, axis=1, initial=np.nan) for pick, values in extremes), losses_mw]
        verdicts: list[AcVerdict | None] = []
        for state, is_unnamed in enumerate(self._unnamed(flows)):
            if not flows.live[state].any():
                verdicts.append(AcVerdict(found[state], method="newton"))
            elif not flows.converged[state]:
                verdicts.append(AcVerdict([DIVERGED], method="newton"))
            else:
                verdict = AcVerdict(found[state], True, *figures[state].tolist(), method="newton")  # type: ignore[misc]
                verdicts.append(None if is_unnamed else verdict.in_brief() if brief else verdict)
        return verdicts

    def _voltages(self, flows: AcFlows) -> _Values:
        vm_pu = np.where(flows.live, flows.point[:, self.network.vm], np.nan)[:, self._node]
        lowest, highest = self._band_pu[flows.after_outage.astype(int)].transpose(1, 0, 2)
        return _Values(("undervoltage", "overvoltage"), self._buses, vm_pu, lowest, highest, "pu")

    def _loadings(self, flows: AcFlows, factors: Floats | None) -> _Values:
        ports = self.network.two_ports
        loading = 100 * (flows.current_pu / ports.rated_pu[:, None, flows.two_ports]).max(axis=0)
        order = np.argsort(ports.asset[flows.two_ports], kind="stable")
        assets, first = np.unique(ports.asset[flows.two_ports][order], return_index=True)
        by_asset = np.maximum.reduceat(loading[:, order], first, axis=1) if len(first) else loading
        by_asset = by_asset if factors is None else by_asset / factors[:, assets]
        highest = self._limit_percent[:, assets][flows.after_outage.astype(int)]
        return _Values(("", "overload"), [self._elements[k] for k in assets], by_asset, -math.inf, highest, "%")

    def _angles(self, flows: AcFlows) -> _Values:
        ports, va = self.network.two_ports, flows.point[:, self.network.va]
        limited = np.isfinite(ports.angle_range_rad[:, flows.two_ports]).any(axis=0)
        which = flows.two_ports[limited]
        shift = ports.shift_rad[which]
        across = (va[:, ports.ends[0, which]] - va[:, ports.ends[1, which]] - shift + np.pi) % (2 * np.pi) - np.pi
        degree = np.where(flows.count[:, limited] > 0, np.degrees(across + shift), np.nan)
        elements = [self._elements[asset] for asset in ports.asset[which]]
        lowest, highest = np.degrees(ports.angle_range_rad[:, which])
        return _Values(("angle", "angle"), elements, degree, lowest, highest, "degree")

    def _transfers(self, flows: AcFlows) -> _Values:
        base_mva, elements = self.network.base_mva, [(INTERFACES, label) for label in self.network.interfaces.labels]
        values = np.where(flows.after_outage[:, None], np.nan, flows.interface_pu * base_mva)
        lowest, highest = flows.interface_range_pu * base_mva
        return _Values(("interface", "interface"), elements, values, lowest, highest, "MW")

    def _units(self, flows: AcFlows, p_range_pu: Floats | None) -> Iterator[_Values]:
        network, units = self.network, self.network.units
        machines = np.flatnonzero(np.isfinite(units.slack_rank))
        elements = [units.elements[unit] for unit in machines]
        counted = flows.running & (self._limits_sharing | ~flows.shares)
        p_range_pu = units.slack_range_pu if p_range_pu is None else p_range_pu
        for kind, unit, columns, which, bounds in (
            ("active_power", "MW", network.p, counted, p_range_pu),
            ("reactive_power", "Mvar", network.q, flows.is_slack, network.terminals.q_range_pu),
        ):
            values = np.where(which[:, machines], flows.point[:, columns.start + machines] * network.base_mva, np.nan)
            lowest, highest = bounds[..., machines] * network.base_mva
            yield _Values((kind, kind), elements, values, lowest, highest, unit)

    def _link_losses_pu(self, flows: AcFlows) -> Floats:
        terminals = self.network.terminals
        ends = np.flatnonzero(np.isin(terminals.unit, terminals.unit[flows.running.shape[1] :]))
        p_pu = flows.point[:, self.network.p.start + terminals.unit[ends]]
        reverse = (p_pu <= 0).astype(int)
        injected = terminals.gain[reverse, ends] * p_pu + terminals.offset_pu[reverse, ends]
        return -(injected * flows.running[:, terminals.unit[ends]]).sum(axis=1)

    def _unnamed(self, flows: AcFlows) -> Mask:
        """A DC link with one end dead, or an overload that may be a switch's."""
        unnamed = flows.strands_link()
        if self._has_rated_switches:
            unnamed |= flows.loading().max(axis=1, initial=0.0) > 1
        return unnamed


def _outside(quantity: _Values, converged: Mask, brief: bool) -> Iterator[tuple[int, Violation]]:
    """State by state, the worst first."""
    for kind, bound, sign in zip(quantity.kinds, (quantity.lowest, quantity.highest), (-1, 1), strict=True):
        excess = sign * (quantity.values - bound)
        states, columns = np.nonzero((excess > TOLERANCE[quantity.unit]) & converged[:, None])
        order: Ints = np.lexsort((-excess[states, columns], states))
        if brief:
            order = order[np.unique(states[order], return_index=True)[1]]
        cells = states[order], columns[order]
        figures = quantity.values[cells].tolist(), np.broadcast_to(bound, excess.shape)[cells].tolist()
        for state, column, value, limit in zip(cells[0].tolist(), cells[1].tolist(), *figures, strict=True):
            element, row = quantity.elements[column]
            yield state, Violation(kind, element, row, value, limit, quantity.unit)
