"""Storage is dispatched as by PyPSA's optimize, and is never a free source."""

import numpy as np
import pandas as pd
import pypsa
import pytest

import pp_tnep
from pp_tnep.converters import from_pypsa, scenarios_from_pypsa, study_from_pypsa, to_pypsa
from pp_tnep.tables.columns import flags

from .networks import operating_cost

PRICED = {"losses": False, "costs": pp_tnep.Costs(generation=True)}
PUMP = {"p_nom": 60, "efficiency_store": 0.95, "efficiency_dispatch": 0.8, "cyclic_state_of_charge": True}


def town(periods=()):
    """Cheap power is left over at night, and dear power covers the day."""
    network = pypsa.Network()
    network.set_snapshots(pd.date_range("2030-01-01", periods=4, freq="2h"))
    network.snapshot_weightings.loc[:, :] = 2.0
    if periods:
        network.investment_periods = list(periods)
    network.add("Bus", ["plant", "town"], v_nom=220)
    network.add("Line", "corridor", bus0="plant", bus1="town", x=10, s_nom=300)
    network.add("Generator", ["cheap", "dear"], bus=["plant", "town"], p_nom=900, marginal_cost=[10, 80])
    network.add("Load", "town", bus="town", p_set=np.resize([100.0, 450, 500, 150], len(network.snapshots)))
    return network


def add_battery(network):
    network.add("Bus", "battery", carrier="battery")
    network.add("Store", "cells", bus="battery", e_nom=200, e_min_pu=0.2, e_max_pu=0.9, e_cyclic=True)
    ends = ["town", "battery"]
    network.add("Link", ["charger", "discharger"], bus0=ends, bus1=ends[::-1], p_nom=[35, 90], efficiency=[0.9, 0.85])


def operated(network):
    return pp_tnep.evaluate(network, pd.DataFrame(), {}, **PRICED)


def assert_costs_as_in_pypsa(network):
    result = operated(network)
    assert result.res_tnep["generation_cost"] == pytest.approx(operating_cost(network), rel=1e-5)
    return result


def test_storage_units_cost_as_in_pypsa_and_a_solve_does_not_freeze_them():
    network = town()
    network.add("StorageUnit", "short", bus="town", max_hours=1.5, marginal_cost=3, **PUMP)
    network.add("StorageUnit", "slow", bus="town", max_hours=9, p_min_pu=-0.3, **PUMP)
    network.add("StorageUnit", "kW", bus="town", max_hours=9, sign=1e-3, p_max_pu=0.5, **PUMP | {"p_nom": 2e4})
    network.add("StorageUnit", "set", bus="town", p_nom=5, max_hours=4, p_set=[-5, 0, 0, 5])
    assert_costs_as_in_pypsa(network)
    net, options = study_from_pypsa(network)
    assert list(net.storage["controllable"]) == [True, True, True, False]
    assert options["profiles"].storage_mw.to_dict("list") == {3: [5, 0, 0, -5]}


def test_stores_cost_as_in_pypsa():
    network = town()
    add_battery(network)
    sized = {"e_nom_extendable": True, "e_nom_set": 50, "e_min_pu": -0.5}
    network.add("Store", "bare", bus="town", e_cyclic=True, marginal_cost=5, **sized)
    assert_costs_as_in_pypsa(network)


def test_a_reservoir_keeps_its_inflow(caplog):
    network = town()
    dam = PUMP | {"p_min_pu": 0, "efficiency_store": 0, "marginal_cost": 2}
    network.add("StorageUnit", "dam", bus="town", max_hours=2, inflow=[150, 10, 0, 30], **dam)
    network.add("StorageUnit", "mixed", bus="town", max_hours=9, p_min_pu=-0.2, inflow=10, **PUMP)
    assert_costs_as_in_pypsa(network)
    assert "storage_units dam, mixed: their inflow" in caplog.text


def test_storage_serves_only_in_its_lifetime():
    network = town((2030, 2040))
    network.investment_period_weightings["objective"] = [3.0, 1.0]
    life = {"build_year": [2000, 2040], "lifetime": 35, "cyclic_state_of_charge_per_period": True}
    network.add("StorageUnit", ["old", "new"], bus="town", max_hours=[1, 3], marginal_cost=3, **PUMP, **life)
    assert_costs_as_in_pypsa(network)


def test_storage_is_held_where_snapshots_are_not_linked(caplog):
    network = town()
    add_battery(network)
    network.add("StorageUnit", "dam", bus="town", inflow=5, **PUMP)
    nets = from_pypsa(network, 1), scenarios_from_pypsa(network, 2)[0], study_from_pypsa(network, redispatch=False)[0]
    for net in nets:
        assert not flags(net.storage, "controllable", False).any() and not net.storage["p_mw"].any()
    assert caplog.text.count("storage_units dam: inflow is left out") == 3


@pytest.mark.parametrize(
    ("attributes", "warning"),
    [
        ({"standing_loss": 0.01}, "standing_loss is left out"),
        ({"cyclic_state_of_charge": False, "state_of_charge_initial": 9}, "state_of_charge_initial is left out"),
        ({"p_max_pu": [1, 1, 0.5, 1]}, "p_min_pu or p_max_pu changes by snapshot"),
        ({"p_set": [np.nan, 5, np.nan, np.nan]}, "their set points leave some of the dispatch open"),
        ({"marginal_cost": -1}, "marginal_cost is left out"),
        ({"efficiency_store": 2}, "held at their set point"),
    ],
)
def test_what_departs_from_pypsa_is_named(attributes, warning, caplog):
    network = town()
    network.add("StorageUnit", "pump", bus="town", **PUMP | attributes)
    study_from_pypsa(network)
    assert f"storage_units pump: {warning}" in caplog.text


def test_a_result_goes_back_with_its_storage_units(caplog):
    network = town()
    network.add("StorageUnit", "pump", bus="town", max_hours=1.5, marginal_cost=3, **PUMP)
    result = operated(network)
    back = to_pypsa(result, dispatch=False)
    assert "written as generators" not in caplog.text
    back.set_snapshots(network.snapshots)
    back.snapshot_weightings.loc[:, :] = 2.0
    back.loads_t.p_set["town"] = network.loads_t.p_set["town"]
    assert operating_cost(back) == pytest.approx(result.res_tnep["generation_cost"], rel=1e-5)
    assert to_pypsa(result).storage_units.at["pump", "p_set"] == -result.storage.at[0, "p_mw"]
