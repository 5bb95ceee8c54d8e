"""What the failed LPs of a large grid say of other plans, without another LP.

The duals of an LP that sheds blame a few limits. With its injections held, their weighted sum is one function of the
angles: a bottleneck. With `X[c, d]` the angle across c when 1 pu is sent across d, a new circuit of reactance x on d

    changes each angle[c] by -X[c, d] * angle[d] / (x + X[d, d]),

and a removed one counts as a negative x. So a bottleneck is exact at its own plan, and an estimate at any other.
"""

from __future__ import annotations

import numpy as np

from ...model.flows.topology import Topology
from ...model.nodal.network import Network
from ...model.problem.grid import Floats, Ints, Mask
from ...model.problem.study import Study

_MOST_BOTTLENECKS = 300
_MESHED = 0.7  # about the share of a transfer across a corridor that the corridor itself carries
_BRIDGE = 1e-6
_REACH = 1.5  # times the sum of the first-order effects, within which a bottleneck is watched


class Estimates:
    """The bottlenecks, seen from a plan that holds. Each has a slot, and the one that mattered longest ago gives way.

    `excess` is relative to the blamed limits. `angle` and `blamed`, which is the blame times X, go by candidate.
    """

    def __init__(self, study: Study, built: Ints) -> None:
        self._study, self._corridors = study, study.corridors
        self._at = study.corridors.of_branch[study.candidates.branch]
        self.x_pu = study.grid.branches.x_pu[study.candidates.branch]
        self._blame = np.zeros((_MOST_BOTTLENECKS, len(study.corridors)))
        self._power = np.zeros((_MOST_BOTTLENECKS, study.grid.n_bus))
        self._constant, self.excess = np.full((2, _MOST_BOTTLENECKS), -np.inf)
        self.angle, self.blamed = np.zeros((2, _MOST_BOTTLENECKS, len(built)))
        self._last_use, self._uses = np.zeros(_MOST_BOTTLENECKS, int), 0
        self.move_to(built)

    def move_to(self, built: Ints) -> None:
        study = self._study
        self.built, self._topology = built, Topology(study.grid, study.circuits(built))
        existing = np.abs(self._topology.gain / self._corridors.x_pu)[self._at]
        self._own = np.divide(_MESHED, existing, out=np.abs(self.x_pu), where=existing > 0)
        new = np.flatnonzero(built > study.candidates.at_least[0])
        self._own[new] = self.responses(new).diagonal()
        self.removable = new[leaves_a_way(self.x_pu, self._own)[new]]
        self._renew(np.flatnonzero(np.isfinite(self.excess)))

    def learn(self, network: Network, shed_pu: float) -> int:
        """From the LP that was last solved. Returns the bottleneck's slot."""
        corridors, program, slot = self._corridors, network.program, int(self._last_use.argmin())
        flow, gain = program.values[network.flow], corridors.total(network.circuits * corridors.gain)
        worth = -program.reduced_costs[network.flow] * (gain != 0)
        size = max(float(np.abs(worth * flow).sum()), shed_pu)
        self._blame[slot], self._constant[slot] = worth / corridors.x_pu / size, (shed_pu - worth @ flow) / size
        self._power[slot] = corridors.incidence.T @ (gain * flow)
        self.note_use(np.array([slot]))
        self._renew(np.array([slot]))
        return slot

    def note_use(self, slots: Ints) -> None:
        self._uses += 1
        self._last_use[slots] = self._uses

    def _renew(self, slots: Ints) -> None:
        corridors, blame = self._corridors, self._blame[slots]
        angle = self._topology.flows(self._power[slots].T).T * corridors.x_pu
        blamed = self._topology.transfers(corridors.incidence.T @ blame.T).T * corridors.x_pu
        self.angle[slots], self.blamed[slots] = angle[:, self._at], blamed[:, self._at]
        self.excess[slots] = np.einsum("ij,ij->i", blame, angle) + self._constant[slots]
        wrong = slots[self.excess[slots] > 0]  # the plan holds, at another dispatch
        self.excess[wrong], self._last_use[wrong] = -np.inf, 0

    def responses(self, candidates: Ints) -> Floats:
        """X among these candidates."""
        at = self._at[candidates]
        return self._topology.responses(at)[at] * self._corridors.x_pu[at, None]

    def without(self, candidates: Ints) -> Floats:
        """Slots x candidates: the excess once one circuit of these built candidates is gone."""
        effect = self.blamed[:, candidates] * self.angle[:, candidates] / (self.x_pu - self._own)[candidates]
        return self.excess[:, None] + effect

    def relief(self, slots: Ints) -> Floats:
        """Slots x all candidates: roughly what one more circuit takes off the excess."""
        return self.blamed[slots] * self.angle[slots] / (np.abs(self.x_pu) + np.abs(self._own)) * np.sign(self.x_pu)


class Neighbourhood:
    """A few candidates and the bottlenecks that they bear on, as one small array that each move updates."""

    def __init__(self, base: Estimates, candidates: Ints) -> None:
        self._base, self.candidates, self.counts = base, candidates, base.built[candidates]
        self._x_pu, self._across = base.x_pu[candidates], base.responses(candidates)
        is_built = np.isin(candidates, base.removable)
        apart = np.abs(np.where(is_built, self._x_pu - self._across.diagonal(), 3 * self._x_pu))
        effects = np.abs(base.blamed[:, candidates] * base.angle[:, candidates]) @ (1 / apart)
        self.slots = np.zeros(0, int)
        self.watch(np.flatnonzero(base.excess + _REACH * effects > 0))

    @property
    def built(self) -> Ints:
        built = self._base.built.copy()
        built[self.candidates] = self.counts
        return built

    def watch(self, slots: Ints) -> None:
        """These bottlenecks too. The moves so far are made again at once, by Woodbury's identity."""
        base, across = self._base, self._across
        self.slots = np.union1d(self.slots, slots)
        cells, count = np.ix_(self.slots, self.candidates), len(self.slots)
        array, change = (
            np.vstack([base.blamed[cells], base.angle[cells], across]),
            self.counts - base.built[self.candidates],
        )
        moved = np.flatnonzero(change)
        left = array[:, moved] @ np.linalg.inv(
            np.diag(self._x_pu[moved] / change[moved]) + across[np.ix_(moved, moved)]
        )
        self.excess = base.excess[self.slots] - (left[:count] * array[count : 2 * count, moved]).sum(axis=1)
        self._array = array - left @ across[moved]
        self._blamed, self._angle, self._among = np.split(self._array, [count, 2 * count])

    def move(self, k: int, step: int) -> None:
        column = self._array[:, k] / (step * self._x_pu[k] + self._among[k, k])
        self.excess -= column[: len(self.slots)] * self._angle[:, k]
        self._array -= np.outer(column, self._among[k])
        self.counts[k] += step

    def removable(self) -> Mask:
        return leaves_a_way(self._x_pu, self._among.diagonal())

    def after(self, which: Ints, step: int) -> Floats:
        """Slots x `which`: the excess after moving each of these candidates alone."""
        apart = (self._among.diagonal() + step * self._x_pu)[which]
        return self.excess[:, None] - self._blamed[:, which] * self._angle[:, which] / apart


def leaves_a_way(x_pu: Floats, own: Floats) -> Mask:
    """Whether the grid stays in one piece without one such circuit."""
    return np.abs(1 - own / x_pu) > _BRIDGE
