"""A grid as plain arrays, in per unit on `BASE_MVA`. Buses, branches and units go by position."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray
from scipy.sparse.csgraph import connected_components

BASE_MVA = 100.0

LARGE_GRID = 200
"""Buses beyond which an LP is dear enough to change what pays."""

# Named for the reader. NumPy's stubs lose the element type in mixed arithmetic, so it is left open.
Floats = NDArray[Any]
Ints = NDArray[Any]
Mask = NDArray[Any]


@dataclass(frozen=True, eq=False)
class Weather:
    """How the branches' limits follow a condition's `rating`, which has a factor for each group of branches."""

    group: Ints  # per branch; -1 for none
    thermal_pu: Floats  # 2 x branches: what the factor multiplies, normally and after an outage
    low_pu: Floats  # the limits that no weather lifts, such as those of angles and switches
    high_pu: Floats


@dataclass(frozen=True, eq=False)
class Branches:
    """Existing and candidate branches alike. A branch holds identical circuits, and all data are for one of them.

    An AC circuit carries `(angle[start] - angle[end] - shift_rad) / x_pu`. A DC link carries any flow within its
    limits, measured at whichever end sends, and delivers `1 - link_loss` of it.
    Ratings and angle limits both come down to flow limits, which are infinite where there is none.
    """

    start: Ints
    end: Ints  # may equal `start`, where switches fuse the two buses
    existing: Ints  # circuits there before any is built; 0 for a candidate
    x_pu: Floats  # tap included; never 0 on an AC branch, may be negative; unused on a link
    r_pu: Floats  # tap included; at least 0
    shift_rad: Floats
    min_flow_pu: Floats
    max_flow_pu: Floats
    emergency_min_pu: Floats  # the limits after an outage
    emergency_max_pu: Floats
    is_link: Mask
    link_loss: Floats
    shift_range_rad: Floats | None = None  # 2 x branches: the least and the most that a dispatch may add to the shift
    weather: Weather | None = None

    def __len__(self) -> int:
        return len(self.start)

    @cached_property
    def loss_factor(self) -> Floats:
        """q in `loss = q * flow**2`, which is `g * angle**2` with `g = r / (r**2 + x**2)`."""
        ac = ~self.is_link
        factor = np.zeros(len(self))
        factor[ac] = self.r_pu[ac] * self.x_pu[ac] ** 2 / (self.r_pu[ac] ** 2 + self.x_pu[ac] ** 2)
        return factor

    def limits(self, emergency: bool, rating: Floats | None = None) -> tuple[Floats, Floats]:
        """`rating` is that of a condition, or has a column for each of several; so has the answer."""
        if rating is None or self.weather is None:
            normal = self.min_flow_pu, self.max_flow_pu
            return (self.emergency_min_pu, self.emergency_max_pu) if emergency else normal
        top = self.weather.thermal_pu[int(emergency)] * self.factors(rating).T
        return np.maximum(-top, self.weather.low_pu).T, np.minimum(top, self.weather.high_pu).T

    def factors(self, rating: Floats | None) -> Any:
        """On each branch's thermal rating; the number 1 if there are none."""
        if rating is None or self.weather is None:
            return 1.0
        return np.concatenate([np.maximum(rating, 1e-9), np.ones((1, *rating.shape[1:]))])[self.weather.group]


@dataclass(frozen=True, eq=False)
class Interfaces:
    """Limits on sums of flows in the intact grid. The matrices are interfaces x branches, and hold for each circuit."""

    sign: Floats
    raise_pu: Floats  # by which it widens both limits
    min_pu: Floats
    max_pu: Floats

    def limits(self, circuits: Ints) -> tuple[Floats, Floats]:
        return self.min_pu - self.raise_pu @ circuits, self.max_pu + self.raise_pu @ circuits


@dataclass(frozen=True, eq=False)
class Stores:
    """Units whose energy links consecutive steps. Their size is 1, or the circuits of their `branch`."""

    unit: Ints
    branch: Ints  # -1 for one that exists
    power_pu: Floats
    energy_puh: Floats
    efficiency: Floats  # of charging and discharging together
    sustain_h: float | None = None  # for how long they must keep up what they give after an outage; None for its step

    def sizes(self, circuits: Ints) -> Ints:
        return np.r_[circuits, 1][self.branch]


@dataclass(frozen=True, eq=False)
class Units:
    """Whatever is dispatched; output is positive into the bus. Its limits belong to the operating condition.

    An hour at output p costs `quadratic * p**2 + linear * p + constant`, plus the highest of the unit's
    `piece_slope * p + piece_intercept` if it has pieces. Costs are convex, in the candidates' currency,
    and all zero when generation is not priced.
    """

    bus: Ints
    is_slack: Mask  # takes up the change in losses after an outage, when all others keep their dispatch
    curtailable: Mask  # pays the price of curtailment on what it leaves of its maximum
    quadratic: Floats
    linear: Floats
    constant: Floats
    piece_unit: Ints
    piece_slope: Floats
    piece_intercept: Floats
    share: Floats | None = None  # of a distributed slack: units leave their schedules in proportion to this
    is_load: Mask | None = None
    is_new: Mask | None = None  # a candidate plant: alone on a bus of its own, whose link is what gets built
    room_pu: Floats | None = None  # the range that it has in every condition

    def __len__(self) -> int:
        return len(self.bus)

    @cached_property
    def are_priced(self) -> bool:
        costs = (self.quadratic, self.linear, self.constant, self.piece_slope, self.piece_intercept)
        return any(cost.any() for cost in costs)

    def hourly_cost(self, output_pu: Floats) -> Floats:
        """The last axis goes by unit."""
        pieces = np.full(output_pu.shape, -np.inf)
        lines = self.piece_slope * output_pu[..., self.piece_unit] + self.piece_intercept
        np.maximum.at(pieces.T, self.piece_unit, lines.T)
        polynomial = (self.quadratic * output_pu + self.linear) * output_pu + self.constant
        return polynomial + np.where(np.isfinite(pieces), pieces, 0.0)


@dataclass(frozen=True, eq=False)
class Grid:
    n_bus: int
    branches: Branches
    units: Units
    rating_pu: Floats | None = None  # per branch, the thermal rating of one circuit, which loadings refer to
    interfaces: Interfaces | None = None
    stores: Stores | None = None

    def rated(self, rating: Floats | None) -> Grid:
        """With the limits of one condition in place of the usual ones."""
        if rating is None:
            return self
        names = ("min_flow_pu", "max_flow_pu", "emergency_min_pu", "emergency_max_pu")
        limits = zip(names, (*self.branches.limits(False, rating), *self.branches.limits(True, rating)), strict=True)
        changes: dict[str, Any] = dict(limits)
        return replace(self, branches=replace(self.branches, weather=None, **changes))

    @cached_property
    def ratings(self) -> Floats:
        widest = np.maximum(-self.branches.min_flow_pu, self.branches.max_flow_pu)
        return np.maximum(widest if self.rating_pu is None else self.rating_pu, 1e-300)

    @cached_property
    def reference_buses(self) -> Ints:
        """The first bus of each part that no AC branch could ever join to another."""
        return self.first_buses(np.ones(len(self.branches), int))

    @cached_property
    def unit_group(self) -> Ints:
        return self.bus_group[self.units.bus]

    @cached_property
    def bus_group(self) -> Ints:
        """For each bus, the part of the grid that AC branches could ever join to it."""
        return self.islands(~self.branches.is_link)

    @cached_property
    def units_to_buses(self) -> sp.csr_matrix:
        count = len(self.units)
        return sp.csr_matrix((np.ones(count), (self.units.bus, np.arange(count))), shape=(self.n_bus, count))

    @cached_property
    def balancing(self) -> Floats:
        """Each unit's part in the change in losses after an outage that the dispatch must survive as it is.

        In each part of the grid, that falls to its distributed slack, else to its slack if that can always move, else
        to the unit with the most room.
        """
        units, eligible = self.units, np.ones(len(self.units), bool)
        if units.is_new is not None:
            eligible &= ~units.is_new
        if self.stores:  # they keep their schedule, which their energy depends on
            eligible[self.stores.unit] = False
        room = np.ones(len(units)) if units.room_pu is None else np.maximum(units.room_pu, 0)
        order = np.lexsort((~units.is_slack, -room, ~(units.is_slack & (room > 0))))
        order = order[eligible[order]]
        weight = np.zeros(len(units))
        weight[order[np.unique(self.unit_group[order], return_index=True)[1]]] = 1.0
        if units.share is None:
            return weight
        return np.where(np.isin(self.unit_group, self.unit_group[units.share > 0]), units.share, weight)

    def first_buses(self, circuits: Ints) -> Ints:
        """The first bus of each AC island, with these circuits in service."""
        return np.unique(self.islands((circuits > 0) & ~self.branches.is_link), return_index=True)[1]

    def islands(self, joining: Mask) -> Ints:
        """Each bus's island, numbered from 0, when only the branches in `joining` connect buses."""
        ends = (self.branches.start[joining], self.branches.end[joining])
        graph = sp.csr_matrix((np.ones(len(ends[0])), ends), shape=(self.n_bus, self.n_bus))
        return connected_components(graph, directed=False)[1]
