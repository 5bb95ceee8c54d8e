"""The copper plate: the cheapest dispatch if the grid had no limits. No plan is cheaper to operate."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...model.problem.costs import best_response, curtailable, kinks_of
from ...model.problem.dispatch import RESIDUAL_PU, TOLERANCE_PU
from ...model.problem.grid import Floats
from ...model.problem.study import Study
from ...model.problem.timeline import Block, split

_ENDLESS_PU = 1e7
_MOST_TRIALS = 80
_CLOSE = 1e-10  # of an hour's cost
_SAMPLE = 200  # steps, for the value of stored energy


class CopperPlate:
    """Attributes:
    study: in which each store buys and sells its energy at one price, which unlinks the steps and lowers their cost.
    """

    def __init__(self, study: Study) -> None:
        self.study = _with_energy_priced(study) if study.grid.stores and study.prices_operation else study

    @cached_property
    def hourly(self) -> Floats:
        """By condition; 0 for one that is not priced."""
        timeline, cost = self.study.timeline, np.zeros(len(self.study.conditions))
        if priced := self.study.priced_conditions:
            market = _Market(self.study)
            for part in split(np.array(priced)):
                cost[part] = market.cleared(timeline.block(part))[0]
        return cost

    @property
    def cost(self) -> float:
        return float(self.study.timeline.hours @ self.hourly)


class _Market:
    """Units with one and the same price bid as one."""

    def __init__(self, study: Study) -> None:
        units = study.grid.units
        is_bent = (units.quadratic > 0) | np.isin(np.arange(len(units)), units.piece_unit)
        traits = np.c_[units.linear, units.curtailable, is_bent * np.arange(1, len(units) + 1)]
        _, first, bid = np.unique(traits, axis=0, return_index=True, return_inverse=True)
        self._units, bid = units, bid.ravel()
        self._pooled = sp.csr_matrix((np.ones(len(bid)), (np.arange(len(bid)), bid)), shape=(len(bid), len(first)))
        own = {name: getattr(units, name)[first] for name in ("bus", "is_slack", "curtailable", "quadratic", "linear")}
        pooled = replace(units, **own, constant=units.constant @ self._pooled, piece_unit=bid[units.piece_unit])
        self._study = replace(study, grid=replace(study.grid, units=pooled))

    def cleared(self, block: Block) -> tuple[Floats, Floats]:
        """By step, the cost of an hour and the price. Any price gives a bound, which is concave in it."""
        study, units, prices = self._study, self._study.grid.units, self._study.prices
        low, high = (limit.clip(-_ENDLESS_PU, _ENDLESS_PU) for limit in (block.min_output_pu, block.max_output_pu))
        sheddable = np.minimum(block.sheddable_pu.sum(axis=1) + np.maximum(-high, 0).sum(axis=1), study.shed_limit_pu)
        is_endless = (self._units.curtailable & ~curtailable(self._units, block.max_output_pu)) @ self._pooled > 0
        low, high, load = low @ self._pooled, high @ self._pooled, block.load_pu.sum(axis=1)
        most, slack = np.where(is_endless, np.inf, high), TOLERANCE_PU + RESIDUAL_PU * study.has_losses

        def at(price: Floats, steps: Floats) -> Floats:
            """The price, the bound, and its slope, which is what is lacking."""
            cost, output = best_response(study, low[steps], high[steps], most[steps], price[:, None])
            shed = sheddable[steps] * (price > prices.shed)
            cost += (prices.shed - price) * shed + price * load[steps]
            return np.array([price, cost, load[steps] - output.sum(axis=1) - shed])

        kinks, every = kinks_of(units), np.arange(len(load))
        top = 2 * (np.abs(kinks.linear).max(initial=0) + kinks.rise.sum() + prices.shed + prices.curtailment)
        top += 2 * (units.quadratic * np.minimum(np.maximum(-low, high), np.abs(load)[:, None] + 1)).max(initial=0)
        # Losses only add to the load, which lowers the cost at a price below 0.
        ends = np.array([at(np.full(len(load), price), every) for price in (0.0 if study.has_losses else -top, top)])
        for _ in range(_MOST_TRIALS):
            (p0, v0, s0), (p1, v1, s1) = ends
            meeting = np.clip((v1 - v0 + s0 * p0 - s1 * p1) / np.where(s0 > s1, s0 - s1, 1.0), p0, p1)
            best = np.maximum(v0, v1)
            is_open = (
                (s0 > 0)
                & (s1 < 0)
                & (np.minimum(v0 + s0 * (meeting - p0), v1 + s1 * (meeting - p1)) > best + _CLOSE * np.abs(best))
            )
            if not len(steps := np.flatnonzero(is_open)):
                break
            trial = at(meeting[steps], steps)
            ends[(trial[2] <= 0).astype(int), :, steps] = trial.T
        price, cost, _ = ends[ends[:, 1].argmax(axis=0), :, every].T
        # A dispatch may miss the balance by a little, which is worth nothing at a price of 0.
        return np.maximum(cost - np.abs(price) * slack, at(0 * price, every)[1]), price


def _with_energy_priced(study: Study) -> Study:
    """Over a run, a store gives back no more than its efficiency leaves of what it took. So if it is charged for the
    one and paid for the other, it loses nothing, provided that the run's steps count in proportion to their length.
    """
    stores, units, timeline = study.grid.stores, study.grid.units, study.timeline
    assert stores
    every = np.arange(len(timeline))
    weight = timeline.hours / np.concatenate([timeline.block(part).time[:, 1] for part in split(every)])
    if not np.allclose(weight, weight[timeline.run], rtol=1e-12, atol=0):
        return study
    sample = timeline.block(every[:: max(len(every) // _SAMPLE, 1)])
    idle = ~np.isin(np.arange(len(units)), stores.unit)
    limits = {name: np.where(idle, getattr(sample, name), 0.0) for name in ("min_output_pu", "max_output_pu")}
    price = max(float(np.median(_Market(study).cleared(sample._replace(**limits))[1])), 0.0)
    plain = ~np.isin(stores.unit, units.piece_unit)
    unit, loss = stores.unit[plain], np.sqrt(stores.efficiency[plain])
    units = replace(
        units,
        piece_unit=np.r_[units.piece_unit, unit, unit],
        piece_slope=np.r_[units.piece_slope, price * loss, price / loss],
        piece_intercept=np.r_[units.piece_intercept, np.zeros(2 * len(unit))],
    )
    return replace(study, grid=replace(study.grid, units=units))
