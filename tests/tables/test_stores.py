"""A store gives no more than it holds: over midnight, on picked days, after an outage, and through a long run."""

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_tnep
from pp_tnep import Costs, InputError, OutageOptions, Profiles, Stage
from pp_tnep.tables.writing.saved import original

from .nets import assert_flows_match, buses, line, offer


def corridor(energy_mwh=60, **store):
    """A line of 100 MW feeds a load and a store of 50 MW. A second line costs 7."""
    net = buses(2)
    pp.create_ext_grid(net, 0, min_p_mw=0, max_p_mw=1000)
    pp.create_load(net, 1, 1)
    line(net, 0, 1)
    pp.create_storage(net, 1, 0, energy_mwh, min_p_mw=-50, max_p_mw=50, controllable=True, **store)
    offer(net, 0, 1, 7)
    return net


def times(count, step="h", start="2030-01-15"):
    return pd.date_range(start, periods=count, freq=step)


def loads(load_mw, index=None, **more):
    return Profiles(load_mw=pd.DataFrame({0: load_mw}, index, dtype=float), **more)


def investment(profiles):
    return pp_tnep.plan(corridor(), losses=False, profiles=profiles).res_tnep["investment_cost"]


def as_it_is(net, **options):
    return pp_tnep.evaluate(net, None, {}, **{"losses": False} | options)


@pytest.mark.parametrize(("peak_mw", "cost"), [(145, 7), (129, 0)])
def test_a_store_cannot_give_more_than_it_holds_across_midnight(peak_mw, cost):
    assert investment(loads([50] * 23 + [peak_mw] * 2 + [50] * 23, times(48))) == cost


def test_a_typical_day_s_weight_does_not_fill_a_store():
    """The first day needs 50 MWh from the store, and the line has 22 MWh to spare. Each day stands for half a year."""
    load_mw = [99] * 18 + [125] * 2 + [99] * 4 + [60] * 24
    assert investment(loads(load_mw, times(24).append(times(24, start="2030-07-15")), hours=182.5)) == 7
    assert investment(loads(load_mw, times(48), hours=182.5)) == 0


@pytest.mark.parametrize(("step", "shed_mw"), [("15min", 0), ("3h", 20)])
def test_a_step_lasts_until_the_next_whatever_its_weight(step, shed_mw):
    result = as_it_is(corridor(), profiles=loads([40, 40, 140], times(3, step), hours=365))
    assert result.res_tnep["shed_mw"] == pytest.approx(shed_mw, abs=1e-5)


def test_weights_without_times_leave_a_store_idle(caplog):
    result = as_it_is(corridor(), profiles=loads([99, 125], hours=pd.Series([365.0, 1.0])))
    assert result.res_tnep["shed_mw"] == pytest.approx(25)
    assert "stores shift no energy" in caplog.text


@pytest.mark.parametrize("cause", ["two-phase losses", "without profiles in every stage"])
def test_a_store_is_held_where_a_time_series_cannot_link_it(cause, caplog):
    net, profiles = corridor(), loads([40, 140], times(2))
    net.line["r_ohm_per_km"], net.storage["p_mw"] = 0.0, -5.0
    staged = {"stages": [Stage("early"), Stage("late", profiles=profiles)]}
    result = as_it_is(net, **(staged if "stage" in cause else {"losses": "two_phase", "profiles": profiles}))
    assert result.res_tnep["shed_mw"] == pytest.approx(140 - 100 - 5)
    assert "storage 0: held at p_mw" in caplog.text and cause in caplog.text


def test_a_schedule_in_one_stage_leaves_the_energy_limit_in_the_others():
    """The schedule is taken as it is, though it gives more than the store holds."""
    load_mw, index = [10, 145, 145], times(3)
    schedule = pd.DataFrame({0: [20.0, -50, -50]}, index)
    stages = [Stage("given", profiles=loads(load_mw, index, storage_mw=schedule)), Stage("free")]
    result = as_it_is(corridor(), stages=stages, profiles=loads(load_mw, index))
    assert result.res_tnep_stage["shed_mwh"].tolist() == pytest.approx([0, 90 - 50], abs=1e-5)
    assert result.res_tnep_schedule["storage 0"][:4].tolist() == pytest.approx([20, -50, -50, 50])
    assert set(result.res_tnep_storage["stage"]) == {1}
    assert assert_flows_match(result, 0, 1).res_line.p_from_mw[0] == pytest.approx(95)


def islanded(storage_hours):
    """Without the line, the store alone serves 40 MW. It holds 60 MWh, and a step lasts an hour."""
    criterion = OutageOptions(outages=[("line", 0)], storage_hours=storage_hours)
    return {"losses": False, "profiles": loads([40, 40], times(2)), "n_minus_1": criterion}


@pytest.mark.parametrize(
    ("storage_hours", "energy_mwh", "shed_mw"), [(None, 60, 0), (None, 30, 10), (0, 1, 0), (1.5, 60, 0), (4, 60, 25)]
)
def test_a_store_keeps_up_its_output_after_an_outage(storage_hours, energy_mwh, shed_mw):
    result = as_it_is(corridor(energy_mwh), **islanded(storage_hours))
    assert result.res_tnep["status"] == ("infeasible" if shed_mw else "feasible")
    assert result.res_tnep["shed_mw"] == pytest.approx(shed_mw, abs=1e-5)


def test_storage_hours_stay_with_the_result(tmp_path):
    result = pp_tnep.plan(corridor(), **islanded(4))
    assert result.res_tnep["investment_cost"] == 7
    assert original(result)[2].outage_options.storage_hours == 4
    pp_tnep.write_report(result, tmp_path / "plan.html", explanation=False, ac_check=False)
    assert "storage_hours = 4" in (tmp_path / "plan.html").read_text(encoding="utf-8")
    assert pp_tnep.validate_ac(result, n_minus_1=True).ok


@pytest.mark.parametrize("value", [-1, np.inf, np.nan, "4h", True])
def test_storage_hours_are_a_number_from_0(value):
    with pytest.raises(InputError, match=r"storage_hours.*must be a number from 0"):
        pp_tnep.plan(corridor(), **islanded(value))


@pytest.fixture(scope="module")
def rolled():
    """Ten days, which end in a trough and begin with a peak, so that energy must cross the joint."""
    net, hour = corridor(180, efficiency_percent=81), np.arange(240)
    pp.create_gen(net, 1, 0, min_p_mw=0, max_p_mw=200)
    pp.create_poly_costs(net, [0, 0], ["ext_grid", "gen"], [10, 80])
    load_mw = 90 + 45 * np.cos((hour - 2) * np.pi / 12) + np.random.default_rng(0).uniform(-15, 15, len(hour))
    return as_it_is(net, profiles=loads(load_mw, times(len(hour))), costs=Costs(generation=True)), load_mw


def test_energy_balances_in_every_step_of_a_rolled_run(rolled):
    result, load_mw = rolled
    p_mw, stored = result.res_tnep_storage[["p_mw", "stored_mwh"]].to_numpy().T
    assert stored - np.roll(stored, 1) == pytest.approx(np.where(p_mw > 0, p_mw * 0.9, p_mw / 0.9), abs=1e-4)
    assert p_mw[0] < -10 and stored.min() > -1e-6 and stored.max() == pytest.approx(180)
    schedule = result.res_tnep_schedule
    assert schedule["storage 0"].to_numpy() == pytest.approx(p_mw, abs=1e-6)
    assert (schedule["ext_grid 0"] + schedule["gen 0"]).to_numpy() == pytest.approx(load_mw + p_mw, abs=1e-5)


def test_a_rolled_run_costs_what_pypsa_finds(rolled):
    result, load_mw = rolled
    network = pytest.importorskip("pypsa").Network(snapshots=times(len(load_mw)))
    network.add("Bus", ["plant", "town"], v_nom=230)
    network.add("Line", "corridor", bus0="plant", bus1="town", x=50, s_nom=100)
    network.add("Generator", ["cheap", "dear"], bus=["plant", "town"], p_nom=200, marginal_cost=[10, 80])
    network.add("Load", "town", bus="town", p_set=load_mw)
    lossy = {"efficiency_store": 0.9, "efficiency_dispatch": 0.9, "cyclic_state_of_charge": True}
    network.add("StorageUnit", "store", bus="town", p_nom=50, max_hours=180 / 50, **lossy)
    network.optimize(log_to_console=False, include_objective_constant=False)
    assert result.res_tnep["generation_cost"] == pytest.approx(network.objective, rel=1e-3)
