"""How far a plan exceeds the watched limits, and how building or removing circuits would change that.

With `X[c, d]` the angle across corridor c when 1 pu is sent across corridor d, more susceptance b on d changes

    angle[c] by -X[c, d] * angle[d] * t    and    X[c, e] by -X[c, d] * X[d, e] * t,    where t = b / (1 + b * X[d, d]).

An outage is the same update with a negative b. So all moves are priced on all limits without a power flow.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...model.flows.topology import Topology
from ...model.problem.grid import Floats, Ints
from ...model.problem.study import Study
from .limits import TRACE, Limits

_SOLVED_AT_ONCE = 512


def outage_gain(susceptance: Floats, across_failing: Floats) -> Floats:
    """-t of the failing circuit."""
    detour = 1 - susceptance * across_failing
    return susceptance / np.where(np.abs(detour) < TRACE, TRACE, detour)


class Terms(NamedTuple):
    """For each limit, with m its corridor and o the failing one."""

    mutual: Floats  # X[m, o]
    failing: Floats  # X[o, o]
    angle: Floats  # across m
    failing_angle: Floats


class Sensitivities:
    """`angle` has a row for each corridor, and a column for each state's injections on the intact grid."""

    def __init__(
        self,
        study: Study,
        built: Ints,
        limits: Limits,
        angle: Floats,
        terms: Terms | None = None,
        topology: Topology | None = None,
    ) -> None:
        self.study, self.built, self.limits, self.angle = study, built, limits, angle
        self.circuits = study.circuits(built)
        branches = study.grid.branches
        self.failing_susceptance = np.where(limits.failing >= 0, 1 / branches.x_pu[limits.failing], 0.0)
        self.corridors = study.corridors
        self.lost = np.where(limits.failing >= 0, self.corridors.of_branch[limits.failing], limits.corridor)
        self._topology = topology
        self.terms = terms or self._terms()
        self.excess = self.excess_of(self.terms, self.circuits)

    @property
    def topology(self) -> Topology:
        self._topology = self._topology or Topology(self.study.grid, self.circuits)
        return self._topology

    def with_limits(self, limits: Limits, rows: Ints | slice, columns: Ints | slice) -> Sensitivities:
        """`limits` are these rows of the present ones, perhaps with another bias, and refer to these columns."""
        terms = Terms(*(values[rows] for values in self.terms))
        return Sensitivities(self.study, self.built, limits, self.angle[:, columns], terms, self._topology)

    def responses(self, corridors: Ints) -> Floats:
        """`X[:, corridors]`."""
        return self.topology.responses(corridors) * self.corridors.x_pu[:, None]

    def _terms(self) -> Terms:
        limits, lost = self.limits, self.lost
        mutual, failing = np.zeros((2, len(limits)))
        distinct, position = np.unique(lost, return_inverse=True)
        for first in range(0, len(distinct), _SOLVED_AT_ONCE):
            response = self.responses(distinct[first : first + _SOLVED_AT_ONCE])
            rows = np.flatnonzero(position // _SOLVED_AT_ONCE == first // _SOLVED_AT_ONCE)
            mutual[rows] = response[limits.corridor[rows], position[rows] - first]
            failing[rows] = response[lost[rows], position[rows] - first]
        return Terms(mutual, failing, self.angle[limits.corridor, limits.column], self.angle[lost, limits.column])

    def excess_of(self, terms: Terms, circuits: Ints) -> Floats:
        """-1 for a limit that does not apply."""
        angle = terms.angle + terms.mutual * outage_gain(self.failing_susceptance, terms.failing) * terms.failing_angle
        return np.where(self.limits.applies(circuits), self.limits.scale * angle + self.limits.bias, -1.0)


class Change:
    """Several candidates' circuits changed at once, by Woodbury's identity. `response` is X of their corridors."""

    def __init__(self, base: Sensitivities, candidates: Ints, counts: Ints, response: Floats) -> None:
        study, differ = base.study, np.flatnonzero(counts != base.built[candidates])
        self._base, self.built = base, base.built.copy()
        self.built[candidates] = counts
        branch = study.candidates.branch[candidates[differ]]
        added = (counts - base.built[candidates])[differ] / study.grid.branches.x_pu[branch]
        self.corridor, self.response = base.corridors.of_branch[branch], response[:, differ]
        self.core = np.linalg.inv(np.diag(1 / added) + self.response[self.corridor])

    @cached_property
    def terms(self) -> Terms:
        base, limits = self._base, self._base.limits
        weighted = self.response @ self.core
        watched, lost = weighted[limits.corridor], weighted[base.lost]
        to_lost, angle = self.response[base.lost], base.angle[self.corridor].T[limits.column]
        products = ((watched, to_lost), (lost, to_lost), (watched, angle), (lost, angle))
        return Terms(*(old - np.einsum("ij,ij->i", *pair) for old, pair in zip(base.terms, products, strict=True)))

    @cached_property
    def excess(self) -> Floats:
        return self._base.excess_of(self.terms, self._base.study.circuits(self.built))

    def made(self) -> Sensitivities:
        base = self._base
        angle = base.angle - self.response @ (self.core @ base.angle[self.corridor])
        return Sensitivities(base.study, self.built, base.limits, angle, self.terms)
