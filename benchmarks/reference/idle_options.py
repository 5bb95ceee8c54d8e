"""Options that cannot change a study's best plan, so they must not change the plan found or the time either.

Each function alters a net that holds its candidates, and returns further keywords for `plan`.
"""

from __future__ import annotations

import pandapower as pp

import pp_tnep


def _forbidding(net: pp.pandapowerNet) -> float:
    return float(net.tnep_candidate.cost @ net.tnep_candidate.max_circuits)


def plain(net: pp.pandapowerNet) -> dict:
    return {}


def interface(net: pp.pandapowerNet) -> dict:
    pp_tnep.create_interface(net, [("line", net.line.index[0], 1)], max_mw=1e5)
    return {}


def budget(net: pp.pandapowerNet) -> dict:
    return {"stages": [pp_tnep.Stage("only", budget=_forbidding(net))]}


def same_stage_twice(net: pp.pandapowerNet) -> dict:
    return {"stages": [pp_tnep.Stage("first"), pp_tnep.Stage("second", discount=0.6)]}


def slight_price(net: pp.pandapowerNet) -> dict:
    """A price on generation that is too low to matter."""
    net.poly_cost, net.pwl_cost = net.poly_cost.iloc[:0], net.pwl_cost.iloc[:0]
    pp.create_poly_costs(net, net.gen.index, "gen", cp1_eur_per_mw=1e-4)
    return {"costs": pp_tnep.Costs(generation=True, cost_unit=1e6)}


def dear_link(net: pp.pandapowerNet) -> dict:
    line = net.line.iloc[0]
    pp_tnep.create_candidate(net, line.from_bus, line.to_bus, cost=_forbidding(net), dc_rating_mw=100)
    return {}


def dear_upgrade(net: pp.pandapowerNet) -> dict:
    pp_tnep.create_upgrade(net, line=net.line.index[0], cost=_forbidding(net), max_i_ka=2 * net.line.max_i_ka.iloc[0])
    return {}


def dear_plant(net: pp.pandapowerNet) -> dict:
    pp_tnep.create_plant_candidate(net, bus=net.load.bus.iloc[0], max_p_mw=50, cost=_forbidding(net))
    return {}


def dear_battery(net: pp.pandapowerNet) -> dict:
    """Only for a study with profiles."""
    pp_tnep.create_storage_candidate(net, bus=net.load.bus.iloc[0], max_p_mw=50, max_e_mwh=200, cost=_forbidding(net))
    return {}


OPTIONS = {
    option.__name__: option
    for option in (
        plain,
        interface,
        budget,
        same_stage_twice,
        slight_price,
        dear_link,
        dear_upgrade,
        dear_plant,
        dear_battery,
    )
}
