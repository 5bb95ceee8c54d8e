"""SimBench's grids with their year of profiles. The data stay in the package `simbench`."""

from __future__ import annotations

import copy

import pandapower as pp
import pandas as pd

from pp_tnep.errors import InputError
from pp_tnep.options import Profiles
from pp_tnep.tables.columns import nearest

_FIELDS = {
    "load_mw": ("load", "p_mw"),
    "load_mvar": ("load", "q_mvar"),
    "sgen_mw": ("sgen", "p_mw"),
    "gen_mw": ("gen", "p_mw"),
    "storage_mw": ("storage", "p_mw"),
}
_OWN_MINUTES = 15


def read_simbench(source: str | pp.pandapowerNet, *, minutes: int = 60) -> tuple[pp.pandapowerNet, Profiles]:
    """Return a SimBench grid and its profiles in MW, for `plan(net, candidates, profiles=profiles)`.

    The net comes without SimBench's own `profiles` and `loadcases`. Times are in standard time all year.

    Args:
        source: a code such as "1-EHV-mixed--0-no_sw", or a net from `simbench`, which is not changed.
        minutes: the length of a step, a multiple of 15. Each step has the values of its first quarter of an hour.
    """
    try:
        import simbench
    except ImportError:
        raise InputError("SimBench needs the extra: pip install 'pp_tnep[simbench]'") from None
    if not isinstance(minutes, int) or minutes <= 0 or minutes % _OWN_MINUTES:
        raise InputError(f"minutes must be a multiple of {_OWN_MINUTES}, SimBench's own step, not {minutes!r}")
    if isinstance(source, str):
        if source not in (codes := simbench.collect_all_simbench_codes()):
            hint = nearest(source, codes) or "; simbench.collect_all_simbench_codes() lists them"
            raise InputError(f"{source!r} is not the code of a SimBench grid{hint}")
        source = simbench.get_simbench_net(source)
    if not isinstance(source, pp.pandapowerNet) or "load" not in source.get("profiles", ()):
        raise InputError("a SimBench code is needed, or a net from simbench that still has its profiles")

    net = copy.copy(source)
    every = minutes // _OWN_MINUTES
    net["profiles"] = {name: table.iloc[::every].reset_index(drop=True) for name, table in source["profiles"].items()}
    times = net["profiles"]["load"]["time"]
    steps = pd.date_range(pd.to_datetime(times[0], dayfirst=True), periods=len(times), freq=f"{minutes}min")
    try:
        tables = {
            field: simbench.get_absolute_profiles_from_relative_profiles(net, element, column).set_axis(steps)
            for field, (element, column) in _FIELDS.items()
            if len(net[element])
        }
    except ValueError as error:
        raise InputError(f"the net's profiles do not fit its elements: {error}") from error
    for key in ("profiles", "loadcases"):
        net.pop(key, None)
    return copy.deepcopy(net), Profiles(**tables)
