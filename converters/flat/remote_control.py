"""Units that regulate another bus than their own, which pandapower's cannot."""

from __future__ import annotations

import copy
import warnings

import numpy as np
import pandapower as pp
import pandas as pd

from pp_tnep.tables.columns import listing

_SETTLED_PU = 1e-5
_AS_SOLVED_PU = 2e-3  # files round their voltages, and solvers stop early
_MOST_RUNS = 25
_MOST_STEP_PU = 0.05


def hold_remote_buses(net: pp.pandapowerNet, controls: pd.DataFrame) -> list[str]:
    """Give such units the voltage at their own bus that meets their target, and return the warnings.

    `controls` has each unit's `name`, its `bus`, the `remote_bus` and `target_pu`, and from the file's power flow
    `remote_pu`, which is NaN without one, and whether the unit is `at_limit`. The units already have that flow's
    voltages at their own buses. They keep them if it meets the targets; otherwise a power flow is run.
    """
    if controls.empty:
        return []
    met = ((controls["remote_pu"] - controls["target_pu"]).abs() < _AS_SOLVED_PU) | controls["at_limit"]
    if met.all():
        outcome = "at the voltage of the file's power flow"
    elif _settle(net, controls[~met].drop_duplicates("bus")):
        outcome = "at the voltage that meets the target in the intact grid, as far as their reactive limits allow"
    else:
        outcome = "at the file's voltage, and miss the target: no power flow that meets it was found"
    return [f"{listing(controls['name'])} regulate another bus; here they hold their own {outcome}"]


def _settle(net: pp.pandapowerNet, controls: pd.DataFrame) -> bool:
    """Broyden's method, on one step for each remote bus, which all of its units take."""
    trial, (group, remote) = copy.deepcopy(net), pd.factorize(controls["remote_bus"])
    target = controls["target_pu"].groupby(group).last().to_numpy()
    inverse, step, before = np.eye(len(remote)), np.zeros(len(remote)), None
    wanted = None
    for run in range(_MOST_RUNS):
        try:
            with warnings.catch_warnings(action="ignore"):
                pp.runpp(trial, enforce_q_lims=True, numba=False, init="results" if run else "auto")
        except Exception:  # it diverged, or pandapower cannot run this net at all
            return False
        own = trial.res_bus["vm_pu"].loc[controls["bus"]].set_axis(controls["bus"]).dropna()
        missed = np.nan_to_num(target - trial.res_bus["vm_pu"].loc[remote].to_numpy())
        if wanted is not None:
            # Where no unit could follow its set point any further, the target is out of reach.
            behind = (wanted - own).reindex(controls["bus"]).to_numpy() * np.sign(missed[group]) > _SETTLED_PU
            missed[pd.Series(behind).groupby(group).all().to_numpy()] = 0.0
        if np.abs(missed).max() < (_SETTLED_PU if run < _MOST_RUNS - 1 else _AS_SOLVED_PU):
            _set_voltages(net, own)
            return True
        if before is not None and (slope := step @ inverse @ (before - missed)) > 0.02 * step @ step:
            inverse += np.outer(step - inverse @ (before - missed), step @ inverse) / slope
        step, before = np.clip(inverse @ missed, -_MOST_STEP_PU, _MOST_STEP_PU), missed
        moved = pd.Series(step[group], controls["bus"])
        wanted = (own + moved).dropna() if wanted is None else (wanted + moved).dropna()
        _set_voltages(trial, wanted)
    return False


def _set_voltages(net: pp.pandapowerNet, vm_pu: pd.Series) -> None:
    """pandapower wants one set point of all that stands at a bus."""
    for name, end, column in (
        ("gen", "bus", "vm_pu"),
        ("ext_grid", "bus", "vm_pu"),
        ("dcline", "from_bus", "vm_from_pu"),
        ("dcline", "to_bus", "vm_to_pu"),
    ):
        net[name][column] = net[name][end].map(vm_pu).astype(float).fillna(net[name][column])
