"""The keys of a study file that go into the net or into `n_minus_1`: offers, shifters, interfaces, contingencies."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandapower as pp
import pandas as pd

from pp_tnep.candidates.alternatives import create_upgrade
from pp_tnep.candidates.suggestion import beside_each_branch
from pp_tnep.errors import InputError, Problem
from pp_tnep.interfaces import create_interface
from pp_tnep.options import BRANCH_TABLES, OutageOptions
from pp_tnep.tables.columns import flags
from pp_tnep.tables.reading.grid.transformers import is_shifter

from ..psse.contingencies import read_contingencies


@dataclass(frozen=True, kw_only=True)
class _Upgrade:
    line: int
    cost: float
    name: str | None = None
    index: int | None = None
    max_i_ka: float | None = None
    std_type: str | None = None
    rating_b_mva: float | None = None
    rating_c_mva: float | None = None
    r_ohm_per_km: float | None = None
    x_ohm_per_km: float | None = None
    compensation_percent: float | None = None
    max_shift_degree: float | None = None
    shifter_x_ohm: float | None = None
    earliest_stage: int | None = None
    committed: bool | None = None


@dataclass(frozen=True, kw_only=True)
class _Interface:
    branches: Sequence[tuple[str, int, int]]
    max_mw: float | None = None
    min_mw: float | None = None
    name: str | None = None
    raised_by: Mapping[int, float] | None = None


@dataclass(frozen=True, kw_only=True)
class _ParallelCircuits:
    cost_per_km: float | Mapping[str, float] | None = None
    cost_per_mva: float | Mapping[str, float] | None = None
    cost_per_line: float = 0.0
    max_circuits: int = 1


RULE_KEYS = {
    "parallel_circuits": _ParallelCircuits,
    "upgrades": Sequence[_Upgrade],
    "phase_shifters": Sequence[int],
    "interfaces": Sequence[_Interface],
    "contingencies": str,
}


def apply_rules(net: pp.pandapowerNet, options: dict[str, Any], source: str) -> None:
    """Take `RULE_KEYS` out of `options`. Candidates come first, since the others may name them."""
    faults: list[str] = []

    def create(function: Callable[..., object], place: str, arguments: dict[str, Any]) -> None:
        try:
            function(net, **arguments)
        except InputError as error:
            named = [f"{problem.column or problem.table}: {problem.message}" for problem in error.problems]
            faults.extend(f"{place}: {fault}" for fault in named or [str(error)])

    if (parallel := options.pop("parallel_circuits", None)) is not None:
        create(_offer_parallel, "parallel_circuits", vars(parallel))
    for k, upgrade in enumerate(options.pop("upgrades", ())):
        create(create_upgrade, f"upgrades[{k}]", {key: own for key, own in vars(upgrade).items() if own is not None})
    faults += _release_shifters(net, options.pop("phase_shifters", ()))
    for k, interface in enumerate(options.pop("interfaces", ())):
        create(create_interface, f"interfaces[{k}]", vars(interface))
    if faults:
        raise InputError(Problem(source, None, None, fault) for fault in faults)
    path, stated = options.pop("contingencies", None), options.get("n_minus_1")
    if path is not None and stated is not False:
        options["n_minus_1"] = _joined(stated, read_contingencies(path, net), source)


def _offer_parallel(net: pp.pandapowerNet, **arguments: Any) -> None:
    for name, costs in arguments.items():
        if isinstance(costs, Mapping):
            try:
                arguments[name] = {float(kv): cost for kv, cost in costs.items()}
            except ValueError:
                raise InputError(f"{name}: the keys of this table are voltages in kV, such as 380") from None
    offers, own = beside_each_branch(net, **arguments), net.get("tnep_candidate", ())
    net["tnep_candidate"] = pd.concat([own, offers]) if len(own) else offers


def _release_shifters(net: pp.pandapowerNet, trafos: Sequence[int]) -> list[str]:
    if not trafos:
        return []
    net.trafo["controllable"] = flags(net.trafo, "controllable", False) | net.trafo.index.isin(trafos)
    usable = net.trafo.index[is_shifter(net.trafo)]
    needs = "needs a tap changer of type 'Ideal', with a step and a range"
    return [
        f"phase_shifters: trafo {index} {needs if index in net.trafo.index else 'is not in the grid'}"
        for index in trafos
        if index not in usable
    ]


def _joined(stated: bool | OutageOptions | None, listed: OutageOptions, source: str) -> OutageOptions:
    """A contingency file adds to what `n_minus_1` asks for, and takes nothing away."""
    if stated is None:
        return listed
    stated = stated if isinstance(stated, OutageOptions) else OutageOptions()
    groups = dict(listed.groups or {})
    if twice := [name for name in stated.groups or {} if name in groups]:
        raise InputError(f"{source}: n_minus_1.groups: {twice[0]!r} also names a contingency of the file; rename one")
    if stated.outages is not None and listed.outages is None:
        skipped = [element for element in listed.exempt if element not in stated.outages]
        exempt: Any = stated.exempt if isinstance(stated.exempt, str) else [*stated.exempt, *skipped]
        units = [element for element in stated.outages if element[0] not in BRANCH_TABLES]
        groups |= {f"{table} {index}": [(table, index)] for table, index in units}  # "every branch" leaves them out
        stated = replace(stated, outages=None, exempt=exempt)
    elif stated.outages is not None:
        added = [element for element in listed.outages or () if element not in listed.exempt]
        stated = replace(stated, outages=list(dict.fromkeys([*stated.outages, *added])))
    else:
        units = [element for element in listed.outages or () if element[0] not in BRANCH_TABLES]
        groups |= {f"{table} {index}": [(table, index)] for table, index in units}
    generators = stated.generators or listed.generators
    return replace(stated, generators=generators, groups={**(stated.groups or {}), **groups})
