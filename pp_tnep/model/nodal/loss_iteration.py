"""Solving an operation LP again and again, until its losses are those of its own flows."""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ..problem.dispatch import RESIDUAL_PU
from ..problem.grid import Floats, Ints
from ..solver import INF, Program
from .injections import Injections
from .losses import Losses
from .network import Network

_MOVE_ROUNDS = 6  # successive linearisation needs no new rows, but can circle; then cuts take over
_CUT_ROUNDS = 40
_MAX_ROUNDS = 80


class LossyLp(Protocol):
    """What the iteration needs of an `Operation`."""

    program: Program
    injections: Injections
    networks: list[Network]

    @property
    def objective(self) -> float: ...
    def set_loads(self) -> None: ...
    def solve_linear(self, precision: float) -> bool: ...
    def missing(self) -> float: ...


class LossIteration:
    def __init__(self, lp: LossyLp, losses: list[Losses]) -> None:
        self._lp, self._losses = lp, losses

    def solve(self, precision: float, enough: float | None) -> bool:
        """Solve until the losses in the LP are those of its own flows."""
        program, fresh = self._lp.program, False
        for losses in self._losses:
            losses.pinned[:] = False
        for round_ in range(_MAX_ROUNDS):
            self._lp.set_loads()
            if not self._lp.solve_linear(precision):
                # Another plan's tangents can be to blame: on an idle line they make power that has nowhere to go.
                if fresh:
                    return False
                fresh = True
                for losses in self._losses:
                    losses.reset()
                continue
            residual = max([losses.read(program.values) for losses in self._losses])
            if any([losses.pin_invented() for losses in self._losses]):  # noqa: C419 - every network must act
                continue
            served = enough is not None and not self._lp.missing()
            if not served and round_ < _CUT_ROUNDS:
                duals = program.duals
                worths = [losses.worth(duals) for losses in self._losses]
                if enough is not None and self._lp.missing() and self._optimistic(worths) > enough:
                    return True
                if self._relinearise(worths, precision, round_ >= _MOVE_ROUNDS):
                    residual = INF
            if residual <= RESIDUAL_PU:
                return True
            for losses in self._losses:
                if round_ % 8 == 7 and residual < INF:  # corrections converge slowly far from the tangent points
                    losses.move(_largest(losses.network.curvature * losses.error, 0.0))
                losses.correct()
        return False

    def _optimistic(self, worths: list[Floats]) -> float:
        """The objective without the corrections, and with every missed loss that would help: the tangents' bound."""
        bound = self._lp.objective
        for losses, worth in zip(self._losses, worths, strict=True):
            bound += float(np.minimum(worth, 0) @ losses.error - worth @ losses.network.correction)
        return bound

    def _relinearise(self, worths: list[Floats], precision: float, cut: bool) -> bool:
        """Give new tangents to the corridors whose missed losses matter to the objective. Says whether any do."""
        missed = [np.abs(worth) * losses.error for losses, worth in zip(self._losses, worths, strict=True)]
        if sum(part.sum() for part in missed) <= precision:
            return False
        changed = False
        for losses, worth, part in zip(self._losses, worths, missed, strict=True):
            which = _largest(np.where(losses.error > 2e-7, part, 0.0), precision / len(missed) / 2)
            convex = (worth[which] > 0) & cut
            losses.move(which[~convex])
            if convex.any():
                losses.cut(which[convex])
            changed |= len(which) > 0
        return changed


def _largest(errors: Floats, negligible: float) -> Ints:
    """The fewest corridors that leave out only a negligible error, or a twentieth of the whole."""
    order = np.argsort(errors)
    running = np.cumsum(np.maximum(errors[order], 0))
    return order[running > max(negligible, 0.05 * running[-1])] if len(order) else order
