"""Identical candidates, searched as one.

MATPOWER files list a corridor once for each circuit. Searched apart, every order of those rows would count as
another plan.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..model.problem.study import Plan, Study


class Twins:
    """`study` lets the first of each set of twins build for all of them, and the others nothing."""

    def __init__(self, study: Study) -> None:
        candidates, branches = study.candidates, study.grid.branches
        self._most = candidates.at_most
        special = candidates.at_least.any(axis=0) | (candidates.replaces >= 0)
        for group in candidates.exclusive:
            special[group] = True
        special |= ((self._most > 0) & (self._most < self._most[-1])).any(axis=0)
        joint = [outage for outage in study.outages if len(outage.branches) > 1 or outage.units or outage.whole]
        special |= np.isin(candidates.branch, [branch for outage in joint for branch in outage.branches])
        may_fail = np.isin(candidates.branch, [branch for outage in study.outages for branch in outage.branches])
        parts = filter(None, (branches, branches.weather))
        arrays = [values for part in parts for values in vars(part).values() if isinstance(values, np.ndarray)]
        arrays += [interfaces.sign, interfaces.raise_pu] if (interfaces := study.grid.interfaces) else []
        traits = [row[candidates.branch] for values in arrays for row in np.atleast_2d(values)]
        traits += [candidates.cost, may_fail, *(candidates.at_most > 0), special * np.arange(1, len(special) + 1)]
        _, first, kind = np.unique(
            np.nan_to_num(np.column_stack(traits)), axis=0, return_index=True, return_inverse=True
        )
        self._first = first[kind.ravel()]

        # The twins fill up in the order of the table: this is what stands before each.
        order = np.argsort(self._first, kind="stable")
        running = np.cumsum(self._most[-1, order]) - self._most[-1, order]
        self._before = np.empty_like(running)
        self._before[order] = running - running[np.searchsorted(self._first[order], self._first[order])]
        self.study = replace(study, candidates=replace(candidates, at_most=self.merged(self._most)))

    def merged(self, plan: Plan) -> Plan:
        merged = np.zeros_like(plan)
        np.add.at(merged.T, self._first, plan.T)
        return merged

    def split(self, plan: Plan) -> Plan:
        return np.clip(plan[:, self._first] - self._before, 0, self._most)
