"""What fails in AC whatever is built, so that the rest can still be planned."""

from __future__ import annotations

import numpy as np

from ...model.problem.grid import Ints
from ...search.checked.check import Design
from ..check.report import describe
from ..equations.network import AcNetwork
from ..net.power_flow import Violation
from .changes import broken_limits
from .grids import INTACT
from .translation import Translation
from .verdicts import Judge

_ALLOWANCE = 0.005  # beyond the value found, as a share of it


def incurable_outages(judge: Judge, designs: list[Design]) -> Ints:
    """The outages that fail with corrective action in all the designs. The first has everything built."""
    grids, found = judge.grids, set()
    for stage, conditions in enumerate(judge.conditions):
        built, exists = designs[0][stage], grids.can_fail(grids.designs.at_least[stage])
        for condition in conditions:
            if (intact := judge.intact(condition, built)).passes:
                solution = intact.solutions[0]
                failing = [k for free in (False, True) for k in judge.screen.failing(condition, built, solution, free)]
                failing = [outage for outage in failing if exists[outage] and outage not in found]
                for failure in judge.uncorrected(condition, built, failing, len(failing)):
                    if all(judge.violation_pu(failure.state, design[stage]) for design in designs):
                        found.add(failure.state.outage)
    return np.array(sorted(found), int)


def waive_incurable(translation: Translation, judge: Judge, designs: list[Design]) -> list[str]:
    """Widen the limits that all the designs break in some state, and say in words which those are.

    The first design has nothing built. An outage with no power flow or with load cut off is left out whole.
    """
    words: dict[tuple[str, str, int], str] = {}
    widenings, lost_causes = [], set()
    for stage in range(len(designs[0])):
        for failure in [each for each in judge.sweep(stage, designs[-1][stage]) if not each.is_wish]:
            case = failure.state
            found = [
                {(outage, *each[:3]): each for outage, each in broken_limits(translation, judge, design[stage], case)}
                for design in designs
            ]
            # Where the grid as it stands has no power flow at all, it cannot show which limits it breaks.
            telling = [each for each in found if not any(key[1] == "diverged" for key in each)] or found
            for key in telling[-1] if all(found) else ():
                if all(key in each for each in telling):
                    worst = max((each[key] for each in telling), key=lambda each: abs(each.value - each.limit))
                    if worst.kind in ("diverged", "unsupplied_load"):
                        if key[0] == INTACT:
                            continue
                        lost_causes.add(key[0])
                    widenings.append((case.condition, key[0] != INTACT, worst))
                    words.setdefault(key[1:], describe(*worst, *translation.name_of_asset(key[0])))
    for condition, after_outage, violation in widenings:
        _widen(translation, translation.network(condition), violation, after_outage)
    translation.leave_out(np.array(sorted(lost_causes), int))
    return list(words.values())


def _widen(translation: Translation, network: AcNetwork, violation: Violation, after_outage: bool) -> None:
    """In place. What the intact grid breaks, it breaks after an outage too."""
    kind, element, row, value, limit, _ = violation
    side, when = int(value > limit), slice(int(after_outage), 2)
    widest = (np.minimum, np.maximum)[side]
    value += (-1, 1)[side] * _ALLOWANCE * abs(value)
    ports = network.two_ports.asset == network.assets.get((element, row), -1)
    if kind in ("undervoltage", "overvoltage"):
        node, band = network.bus_node[translation.formulation.net.bus.index.get_loc(row)], network.nodes.band_pu
        band[when, side, node] = widest(band[when, side, node], value)
    elif kind == "overload":
        most = network.two_ports.max_current_pu
        most[when, :, ports] = np.maximum(most[when, :, ports], network.two_ports.rated_pu[:, ports] * value / 100)
    elif kind == "angle":
        angles = network.two_ports.angle_range_rad
        angles[side, ports] = widest(angles[side, ports], np.radians(value))
    elif kind == "interface":
        bounds, number = network.interfaces.range_pu, network.interfaces.labels.index(row)
        bounds[side, number] += (value - limit) / network.base_mva
    elif kind in ("active_power", "reactive_power"):
        unit = network.units.elements.index((element, row))
        bounds = network.units.slack_range_pu if kind == "active_power" else network.terminals.q_range_pu
        bounds[side, unit] = widest(bounds[side, unit], value / network.base_mva)
