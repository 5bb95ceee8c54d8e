"""Simpler studies that have the same plans, or some of them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .study import Prices, Study

_COSTS = ("quadratic", "linear", "constant", "piece_slope", "piece_intercept")


def without_prices(study: Study) -> Study:
    if not study.prices_operation:
        return study
    units = replace(study.grid.units, **{name: 0 * getattr(study.grid.units, name) for name in _COSTS})
    return replace(study, grid=replace(study.grid, units=units), prices=Prices())


def plain_circuits(study: Study) -> Study | None:
    """Unpriced, and with no replacement on offer. None if one is committed."""
    candidates, replacing = study.candidates, study.candidates.replaces >= 0
    if candidates.at_least[:, replacing].any():
        return None
    if replacing.any():
        plain = replace(candidates, at_most=candidates.at_most * ~replacing, replaces=np.full(len(candidates), -1))
        study = replace(study, candidates=plain)
    return without_prices(study)
