"""Every attribute has a verdict, the manual states it, and networks as people build them are read as PyPSA means."""

from pathlib import Path

import pandas as pd
import pypsa
import pytest
import xarray

import pp_tnep
from pp_tnep import InputError
from pp_tnep.converters import expand_pypsa, from_pypsa, read_grid, study_from_pypsa
from pp_tnep.converters.pypsa.verdicts import VERDICTS, WHOLE_COMPONENTS

from .networks import corridor


def manual_rows():
    for name, verdicts in VERDICTS.items():
        for kind in ("modelled", "warned", "refused"):
            if attributes := [
                f"`{key}`" for key, verdict in verdicts.items() if verdict.kind == kind and key != "name"
            ]:
                yield f"| `{name}` | {kind} | {', '.join(attributes)} |"


def cost(network):
    return pp_tnep.plan(network, losses=False, method="milp").res_tnep["investment_cost"]


def test_every_attribute_has_a_verdict_which_the_manual_states():
    for component in pypsa.Network().components.values():
        if component.list_name not in WHOLE_COMPONENTS:
            assert set(component.defaults.index) - set(VERDICTS[component.list_name]) == set(), component.list_name
    page = (Path(__file__).parents[3] / "docs/pypsa.md").read_text(encoding="utf-8")
    assert page.partition("| Attributes |\n|---|---|---|\n")[2].partition("\n\n")[0].split("\n") == list(manual_rows())


def test_what_is_warned_about_or_refused_is_named(caplog):
    network = corridor(50)
    network.add("Generator", ["slow", "gone"], bus="town", p_nom=9, ramp_limit_up=0.1, active=[True, False])
    network.add("GlobalConstraint", "co2", constant=1)
    from_pypsa(network)
    assert "generators slow: ramp_limit_up is left out" in caplog.text and "global_constraints co2" in caplog.text
    network.add("Link", "pipe", bus0="plant", bus1="town", delay=2)
    with pytest.raises(InputError, match="links, row pipe, column delay"):
        from_pypsa(network)


def test_only_real_supply_counts():
    network = corridor([180, 60], s_nom_max=1e9)
    network.add("Load", "export", bus="plant", p_set=900)
    network.add("Generator", "heat", bus="town", p_nom=400, p_min_pu=[0, 0.95], p_max_pu=[0, 1])
    network.add("Generator", "unserved", bus="town", p_nom=1e6, p_min_pu=-1, marginal_cost=1e4)
    one_way = {"p_nom_extendable": True, "p_nom_mod": 500, "capital_cost": 1e-3}
    network.add("Link", "import", bus0="plant", bus1="town", **one_way)
    network.add("Link", "idle", bus0="plant", bus1="town", p_nom=300, p_min_pu=0.9, committable=True)
    assert cost(network) == pytest.approx(30)  # 320 MW must leave the town in the second hour


def test_periods_become_stages_and_new_circuits_get_their_year():
    network = corridor([150.0, 120.0], num_parallel=2, s_nom_mod=0)
    network.investment_periods = [2030, 2040]
    network.investment_period_weightings["objective"] = [8.0, 3.0]
    network.add("Generator", "old", bus="town", p_nom=40, build_year=2000, lifetime=35)
    network.loads_t.p_set.loc[2040, "town"] = [190.0, 10.0]
    plan = pp_tnep.plan(network, losses=False, method="milp")
    assert plan.res_tnep["investment_cost"] == pytest.approx(50 * 0.1 * (8 + 3) + 50 * 0.1 * 3)
    result = expand_pypsa(network, plan)
    assert result.lines[["s_nom", "x", "build_year"]].to_numpy().tolist() == [
        [100, 10, 0],
        [50, 20, 2030],
        [50, 20, 2040],
    ]
    network.lines["lifetime"] = 2035.0
    with pytest.raises(InputError, match="a branch cannot retire"):
        study_from_pypsa(network)


def test_an_expanded_branch_remembers_its_circuits():
    network = corridor(250, s_nom=120)
    net = from_pypsa(expand_pypsa(network, pp_tnep.evaluate(network, None, {0: 2}, losses=False)))
    assert net.line["parallel"].tolist() == [1, 2]
    assert (net.line["max_i_ka"] * 220 * 3**0.5).tolist() == pytest.approx([120, 100])


def test_a_file_of_a_later_release(tmp_path, caplog):
    data = corridor(50, v_ang_max=20.0).export_to_netcdf().assign_attrs(network_pypsa_version="9.0.0")
    points = xarray.DataArray([[0.0], [1.0]], dims=["breakpoint", "generators_pw_marginal_cost_i"])
    data["generators_pw_marginal_cost"] = points.assign_coords(generators_pw_marginal_cost_i=["big"])
    data["lines_sag"] = ("lines_i", [1.0])
    data.to_netcdf(tmp_path / "later.nc")
    net = read_grid(tmp_path / "later.nc")
    assert net.line.loc[0, ["min_angle_degree", "max_angle_degree"]].tolist() == [-20, 20]
    assert "lines.sag may be new attributes" in caplog.text
    with pytest.raises(InputError, match="generator big is a piecewise curve"):
        pp_tnep.evaluate(
            net, None, pd.DataFrame(columns=["candidate", "circuits"]), costs=pp_tnep.Costs(generation=True)
        )
