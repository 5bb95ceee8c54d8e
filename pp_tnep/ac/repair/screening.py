"""Which outages of a design need a closer look: batches of power flows at given set points."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from ...model.clock import Clock
from ...model.problem.grid import Floats, Ints, Mask
from ..equations.batch import AcFlows, PowerFlows
from ..equations.operating_point import OperatingPoint
from .grids import Grids

_SELECTIVE = 2e5  # nodes x outages, beyond which a condition's outages are all run only once
_NEAR = 0.03  # of a rating, or five times as much of a voltage: so close an outage is run again
_PER_VOLTAGE = 5.0
_ROUNDING = 1e-8


class OutageScreen:
    def __init__(self, grids: Grids, clock: Clock) -> None:
        self._grids, self._clock = grids, clock
        self.is_selective = len(grids.outages) * len(grids.network(0).nodes) > _SELECTIVE
        self._clear: dict[tuple[int, bool], Mask] = {}  # by condition and kind, per outage: it was far from every limit
        self.work = 0.0

    def suspect(self, condition: int, outage: int) -> None:
        """Run this outage again from now on."""
        for correctable in (False, True):
            if (condition, correctable) in self._clear:
                self._clear[condition, correctable][self._grids.outages == outage] = False

    def failing(self, condition: int, built: Ints, intact: OperatingPoint, correctable: bool) -> list[int]:
        """The outages of this kind that break a limit at the set points of `intact`, the worst first."""
        grids, circuits = self._grids, self._grids.circuits(built)
        is_first = (condition, correctable) not in self._clear
        clear = self._clear.setdefault((condition, correctable), np.zeros(len(grids.outages), bool))
        wanted = (grids.correctable == correctable) & grids.can_fail(built)[grids.outages]
        if not (wanted & ~clear).any():
            return []
        flows = PowerFlows(grids.network(condition), circuits, start_islands=True)
        point = intact.state.as_set(intact.point)
        if self.is_selective and is_first:
            # Where the intact grid is near a limit itself, what counts is to take half of its room.
            near = np.clip(_excess(next(flows.intact(point[None])))[0] / 2, -_NEAR, 0.0)
            batches = flows.after(
                [grids.lost(k, circuits) for k in grids.outages[wanted].tolist()], point, roughly=True
            )
            clear[wanted] = self._worst(batches, near) < 0
        outages = grids.outages[wanted & ~clear]
        excess = self._worst(flows.after([grids.lost(k, circuits) for k in outages.tolist()], point))
        return outages[np.argsort(-excess, kind="stable")[: np.count_nonzero(excess > _ROUNDING)]].tolist()

    def surviving(self, condition: int, built: Ints, actions: Mapping[int, OperatingPoint]) -> set[int]:
        """The outages that hold at the set points that were found for another design."""
        grids = self._grids
        points = {outage: known.state.as_set(known.point) for outage, known in actions.items()}
        steps, network = built[grids.designs.n_candidate :], grids.network(condition)
        points = {k: at for k, at in points.items() if (at[network.position][grids.shunt_stepper] <= steps).all()}
        if not points:
            return set()
        flows = PowerFlows(network, circuits := grids.circuits(built), start_islands=True)
        excess = self._worst(
            flows.each([grids.lost(outage, circuits) for outage in points], np.array([*points.values()]))
        )
        return {outage for outage, over in zip(points, excess, strict=True) if over <= _ROUNDING}

    def _worst(self, batches: Iterable[AcFlows], beyond: Floats | float = 0.0) -> Floats:
        """Per state, its highest excess."""
        worst = [np.zeros(0)]
        for flows in batches:
            self._clock.check()
            self.work += 5 + 0.004 * flows.live.size
            worst.append((_excess(flows) - beyond).max(axis=1))
        return np.concatenate(worst)


@np.errstate(all="ignore")
def _excess(flows: AcFlows) -> Floats:
    """States x limits: how far each is broken, roughly as a share of a rating; negative where it is kept."""
    network, n_unit = flows.network, flows.running.shape[1]
    units, terminals, ports = network.units, network.terminals, network.two_ports

    def beyond(values: Floats, bounds: Floats, counted: Mask) -> Floats:
        return np.where(counted, np.maximum(bounds[0] - values, values - bounds[1]), -np.inf)

    va, ends = flows.point[:, network.va], ports.ends[:, flows.two_ports]
    parts = (
        flows.loading() - 1,
        _PER_VOLTAGE * beyond(flows.point[:, network.vm], network.nodes.band_pu[1], flows.live),
        beyond(va[:, ends[0]] - va[:, ends[1]], ports.angle_range_rad[:, flows.two_ports], flows.count > 0),
        beyond(flows.point[:, network.p], units.slack_range_pu, flows.is_slack & ~flows.shares),
        beyond(flows.point[:, network.q][:, :n_unit], terminals.q_range_pu[:, :n_unit], flows.is_slack),
    )
    lost = (network.nodes.has_demand & ~flows.live).any(axis=1) | flows.strands_link()
    return np.where((flows.converged & ~lost)[:, None], np.hstack(parts), np.inf)
