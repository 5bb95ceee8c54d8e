"""How far a plan exceeds the watched limits, and how building or removing circuits would change that.

With `X[c, d]` the angle across corridor c when 1 pu is sent across corridor d, more susceptance b on d changes

    angle[c] by -X[c, d] * angle[d] * t    and    X[c, e] by -X[c, d] * X[d, e] * t,    where t = b / (1 + b * X[d, d]).

This is the rank-one update of the PTDF. An outage is the same with a negative b, which gives the LODF. So all moves are
priced on all limits without a power flow.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ...model.flows.topology import Topology
from ...model.problem.grid import Floats, Ints, Mask
from .limits import Coefficients, Limits
from .moves import TRACE, Moves

_SOLVED_AT_ONCE = 512  # so that no array holds corridors x corridors
_IDLE_PU = 1e-4  # more than the traces between islands carry
_MESHED = 0.7  # about the share of a transfer across a corridor that the corridor itself carries


def outage_gain(susceptance: Floats, across_failing: Floats) -> Floats:
    """-t of the failing circuit."""
    detour = 1 - susceptance * across_failing
    return susceptance / np.where(np.abs(detour) < TRACE, TRACE, detour)


class Terms(NamedTuple):
    """For each term of the limits, with m its corridor and o the failing one."""

    mutual: Floats  # X[m, o]
    failing: Floats  # X[o, o]
    angle: Floats  # across m
    failing_angle: Floats


class Sensitivities:
    """`angle` has a row for each corridor, and a column for each state's injections on the intact grid."""

    def __init__(
        self,
        moves: Moves,
        built: Ints,
        limits: Limits,
        angle: Floats,
        terms: Terms | None = None,
        topology: Topology | None = None,
    ) -> None:
        self.moves, self.built, self.limits, self.angle = moves, built, limits, angle
        self.corridors, self._topology = moves.corridors, topology
        self.lost = np.where(limits.failing >= 0, self.corridors.of_branch[limits.failing], limits.corridor)
        self.terms = terms or self._terms()
        self.coefficients = self.coefficients_at(built)
        self.gain = outage_gain(self.coefficients.failing_susceptance, self.terms.failing)
        self.excess = self.excess_of(self.terms, self.coefficients)

    @staticmethod
    def of_flows(moves: Moves, built: Ints, limits: Limits, flow: Floats, topology: Topology) -> Sensitivities:
        """From a power flow on the plan's own `topology`."""
        network = moves.network(topology.circuits, topology)
        angle = carried_over(flow * moves.corridors.x_pu[:, None], topology.gain, network)
        return Sensitivities(moves, built, limits, angle, topology=network)

    @property
    def topology(self) -> Topology:
        self._topology = self._topology or self.moves.network(self.moves.study.circuits(self.built))
        return self._topology

    @property
    def violated(self) -> Ints:
        return np.flatnonzero((self.excess > 0) & (self.limits.price == 0))

    @property
    def angle_after(self) -> Floats:
        """Each term's, after its outage."""
        return self.terms.angle + self.terms.mutual * self.gain * self.terms.failing_angle

    def at(self, built: Ints) -> Sensitivities:
        """The same injections on any other plan."""
        if np.array_equal(built, self.built):
            return self
        network = self.moves.network(self.moves.study.circuits(built))
        angle = carried_over(self.angle, self.topology.gain, network)
        return Sensitivities(self.moves, built, self.limits, angle, topology=network)

    def only(self, which: Any, columns: Ints | None = None) -> Sensitivities:
        """These limits, with these columns or else those that they refer to."""
        limits, rows = self.limits.only(which), self.limits.terms_of(which)
        columns = np.unique(limits.column) if columns is None else columns
        limits = replace(limits, column=columns.searchsorted(limits.column))
        terms = Terms(*(values[rows] for values in self.terms))
        return Sensitivities(self.moves, self.built, limits, self.angle[:, columns], terms, self._topology)

    def changed(self, **arrays: Floats) -> Sensitivities:
        """With another `constant` or `price` for the limits."""
        limits = replace(self.limits, **arrays)
        return Sensitivities(self.moves, self.built, limits, self.angle, self.terms, self._topology)

    def beside(self, *others: Sensitivities) -> Sensitivities:
        """With the limits of others that have the same plan."""
        parts = (self, *others)
        starts = np.cumsum([0, *(part.angle.shape[1] for part in parts)])
        limits = (replace(part.limits, column=part.limits.column + starts[k]) for k, part in enumerate(parts))
        terms = Terms(*map(np.concatenate, zip(*(part.terms for part in parts), strict=True)))
        angle = np.hstack([part.angle for part in parts])
        return Sensitivities(self.moves, self.built, Limits.joined(*limits), angle, terms, self._topology)

    def is_idle(self, candidates: Ints) -> Mask:
        """Whether each is built to a part of the grid that it carries nothing to."""
        if not (joins := self.moves.joins[candidates]).any():
            return joins
        angle = np.abs(self.angle[self.moves.corridor[candidates]]).max(axis=1, initial=0)
        return joins & (self.built[candidates] > 0) & (angle * np.abs(self.moves.susceptance[candidates]) < _IDLE_PU)

    def responses(self, corridors: Ints) -> Floats:
        """`X[:, corridors]`."""
        return self.topology.responses(corridors) * self.corridors.x_pu[:, None]

    @cached_property
    def own_responses(self) -> Floats:
        """Roughly each candidate's `X[d, d]`."""
        existing = (self.topology.gain / self.corridors.x_pu)[self.moves.corridor]
        new = np.abs(self.moves.susceptance) + 1e-12
        return _MESHED / np.where(np.abs(existing) > 1e-3 * new, np.abs(existing), new)

    def slopes(self, response: Floats, terms: Ints | slice = slice(None)) -> Floats:
        """Terms x the columns of `response`: what those changes in the intact grid's angles add to each term."""
        limits, factor = self.limits, (self.terms.mutual * self.gain)[terms, None]
        slope = (limits.sign * limits.weight * self.coefficients.times)[terms, None]
        return slope * (response[limits.corridor[terms]] + factor * response[self.lost[terms]])

    def own_pairs(self, terms: Ints) -> tuple[Ints, Ints]:
        """The positions of these terms, with each candidate on the corridor that they watch."""
        return self.moves.on_corridor[self.limits.corridor[terms]].nonzero()

    def relief(self, which: Ints) -> Floats:
        """These limits x all candidates: roughly what one more circuit takes off the excess."""
        limits, moves, at = self.limits.only(which), self.moves, self.moves.corridor
        terms, added = self.limits.terms_of(which), moves.added(slice(None), self.built, self.built + 1)
        distinct, place = np.unique(np.r_[limits.corridor, self.lost[terms]], return_inverse=True)
        response, (watched, lost) = self.responses(distinct)[at].T, place.reshape(2, -1)
        detour = response[lost] * self.gain[terms, None]
        angle = self.angle[at].T[limits.column] + detour * self.terms.failing_angle[terms, None]
        share = added / (1 + np.abs(added) * (self.own_responses + detour * response[lost]))
        relief = (response[watched] + detour * self.terms.mutual[terms, None]) * angle * share
        relief *= (limits.sign * limits.weight * self.coefficients.times[terms])[:, None]
        term, k = self.own_pairs(terms)
        now, then = self.coefficients, self.coefficients_after(terms[term], k, self.built, np.ones(len(k), int))
        flow = (limits.sign * limits.weight)[term] * angle[term, k]
        with np.errstate(invalid="ignore"):
            own = now.times[terms[term]] * (flow + now.bias[terms[term]]) - then.times * (flow + then.bias)
        relief[term, k] += np.where(np.isfinite(own), own, 0.0)
        return (relief if limits.are_single else np.add.reduceat(relief, limits.first)) * ~moves.is_device

    def _terms(self) -> Terms:
        limits, lost = self.limits, self.lost
        mutual, failing = np.zeros((2, len(lost)))
        after_outage = np.flatnonzero(limits.failing >= 0)
        distinct, position = np.unique(lost[after_outage], return_inverse=True)
        for first in range(0, len(distinct), _SOLVED_AT_ONCE):
            response = self.responses(distinct[first : first + _SOLVED_AT_ONCE])
            mine = position // _SOLVED_AT_ONCE == first // _SOLVED_AT_ONCE
            rows, columns = after_outage[mine], position[mine] - first
            mutual[rows], failing[rows] = response[limits.corridor[rows], columns], response[lost[rows], columns]
        return Terms(mutual, failing, self.angle[limits.corridor, limits.column], self.angle[lost, limits.column])

    def coefficients_at(self, built: Ints) -> Coefficients:
        circuits, failing = np.append(self.moves.study.circuits(built), 0), self.moves.standing(built)
        return self.limits.coefficients(self.moves, slice(None), circuits.take, failing[self.limits.failing])

    def coefficients_after(self, terms: Ints, candidates: Ints, built: Ints, step: Ints) -> Coefficients:
        """Of each of these terms, once its candidate has moved by its step."""
        moves, circuits = self.moves, np.append(self.moves.study.circuits(built), 0)
        branch, old, count = moves.branch[candidates], moves.replaced[candidates], built[candidates] + step
        standing = moves.standing(built)
        heir = np.where(count > 0, branch, np.where(standing[old] == branch, old, standing[old]))
        left = moves.study.grid.branches.existing[old] * ((heir == old) & (old >= 0))

        def circuits_after(table: Ints) -> Ints:
            others = np.where(table == old[:, None], left[:, None], circuits[table])
            return np.where(table == branch[:, None], count[:, None], others)

        failing = self.limits.failing[terms]
        failing = np.where((failing == old) & (old >= 0), heir, standing[failing])
        return self.limits.coefficients(moves, terms, circuits_after, failing)

    def excess_of(self, terms: Terms, coefficients: Coefficients) -> Floats:
        count, bias, susceptance = coefficients
        angle = terms.angle + terms.mutual * outage_gain(susceptance, terms.failing) * terms.failing_angle
        return self.limits.total(count * (self.limits.sign * self.limits.weight * angle + bias))


def carried_over(angle: Floats, gain: Floats, network: Topology) -> Floats:
    """The angles that the same injections give on another network."""
    corridors = network.corridors
    differing = np.flatnonzero(gain != network.gain)
    if not (len(differing) and angle.size):
        return angle
    lacking = (gain - network.gain)[differing, None] / corridors.x_pu[differing, None] * angle[differing]
    return angle + network.transfers(corridors.flows_to_buses[:, differing] @ lacking) * corridors.x_pu[:, None]


class Change:
    """Several candidates' circuits changed at once, by Woodbury's identity. `response` is X of their corridors."""

    def __init__(self, base: Sensitivities, candidates: Ints, counts: Ints, response: Floats) -> None:
        differ = np.flatnonzero(counts != base.built[candidates])
        self._base, self.built, moved = base, base.built.copy(), candidates[differ]
        self.built[candidates] = counts
        added = base.moves.added(moved, base.built[moved], counts[differ])
        self.corridor, self.response = base.moves.corridor[moved], response[:, differ]
        self.core = np.linalg.solve(np.eye(len(moved)) + added[:, None] * self.response[self.corridor], np.diag(added))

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
        return self._base.excess_of(self.terms, self._base.coefficients_at(self.built))

    def made(self) -> Sensitivities:
        base = self._base
        angle = base.angle - self.response @ (self.core @ base.angle[self.corridor])
        return Sensitivities(base.moves, self.built, base.limits, angle, self.terms)
