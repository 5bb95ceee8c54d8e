"""What `plan` and `evaluate` return, and what can be done with it."""

import copy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_tnep
from pp_tnep import Costs, InputError, OutageOptions, Scenario, Stage
from pp_tnep.model.operation.verification import assess
from pp_tnep.options import StudyOptions
from pp_tnep.tables.reading.formulation import formulate
from pp_tnep.tables.reading.projects.shunts import check_shunt_candidates
from pp_tnep.tables.writing.result import expanded_net
from pp_tnep.tables.writing.saved import original
from pp_tnep.tables.writing.stage_net import with_set_points

from .nets import GARVER_110, GARVER_130, assert_flows_match, built, feeder, garver, offer, reloaded

STUDY = {
    "losses": False,
    "stages": [Stage("2030", 1, 0.6, gen_max_mw={1: 300}, budget=500), Stage("2035", 0.7, load_mw={0: 95}, years=5)],
    "scenarios": [Scenario("night", 6000, 0.5), Scenario("peak", 2760, {1: 1.02}, {0: 0.9})],
    "costs": Costs(shed_per_mwh=3000, cost_unit=1e6),
    "n_minus_1": OutageOptions(outages=[("line", 0), ("tnep_candidate", 13)], exempt=[("line", 0)]),
}


@pytest.fixture(scope="module")
def staged():
    return pp_tnep.plan(garver(), method="vgch", **STUDY)


def assert_same_tables(net, other, skip=()):
    for name, table in net.items():
        if isinstance(table, pd.DataFrame) and len(table) and name not in (*skip, "tnep_record"):
            pd.testing.assert_frame_equal(table, other[name][table.columns], check_index_type=False, obj=name)


@pytest.mark.parametrize(
    ("options", "cost"),
    [
        ({"losses": False}, 110),
        ({}, 130),
        ({"losses": False, "redispatch": False}, 200),
        ({"losses": False, "stages": pp_tnep.cases.garver6_stages()}, 80.79),
    ],
)
def test_garvers_published_costs(options, cost):
    expanded = pp_tnep.plan(garver(), **options)
    summary = expanded.res_tnep
    assert summary["investment_cost"] == pytest.approx(cost) == expanded.res_tnep_built.discounted_cost.sum()
    assert summary["lower_bound"] <= cost + 1e-9
    assert summary["gap"] == pytest.approx(1 - summary["lower_bound"] / cost)
    assert summary["shed_mw"] == 0
    assert expanded.gen.p_mw.sum() == pytest.approx(760 + summary["losses_mw"], abs=0.01)
    assert (expanded.res_tnep_alternative.objective >= cost - 1e-9).all()
    if summary["losses_mw"] == 0:
        assert_flows_match(expanded)


def test_least_losses_of_garvers_plan():
    expanded = pp_tnep.evaluate(garver(), None, GARVER_130)
    assert expanded.res_tnep["losses_mw"] == pytest.approx(31.32, abs=0.05)
    assert expanded.res_tnep_flow.loss_mw.sum() == pytest.approx(expanded.res_tnep["losses_mw"])


@pytest.mark.parametrize(
    ("name", "size"),
    [
        ("garver6", (6, 15, 760)),
        ("ieee24", (24, 41, 8550)),
        ("south46", (46, 79, 6880)),
        ("colombia93", (93, 155, 14559)),
    ],
)
def test_the_cases(name, size):
    net = getattr(pp_tnep.cases, name)()
    assert (net.bus.index.max(), len(net.tnep_candidate), net.load.p_mw.sum()) == pytest.approx(size)
    assert net.gen.p_mw.sum() == pytest.approx(size[2])
    assert_flows_match(pp_tnep.evaluate(net, None, net.tnep_candidate.max_circuits.clip(upper=1), losses=False))


def test_numbering_order_base_and_currency_change_no_cost():
    net, rng = garver(), np.random.default_rng(1)
    numbers = dict(zip(net.bus.index, rng.permutation(500)[:6].tolist(), strict=True))
    pp.toolbox.reindex_buses(net, numbers)
    net.sn_mva = 1
    for name in ("line", "gen", "load", "tnep_candidate"):
        net[name] = net[name].set_axis(rng.permutation(100)[: len(net[name])]).sample(frac=1, random_state=2)
    net.bus = net.bus.sort_index()
    candidates = net.tnep_candidate
    candidates[["to_bus", "from_bus"]] = candidates[["from_bus", "to_bus"]].map(numbers.get)
    candidates["cost"] *= 1e6
    expanded = pp_tnep.plan(net, losses=False)
    assert expanded.res_tnep["investment_cost"] == 110e6
    assert_flows_match(expanded)


def test_the_callers_objects_are_not_changed():
    net = garver()
    pp.rundcpp(net)
    candidates = net.tnep_candidate.iloc[5:].copy()
    before = copy.deepcopy(net), candidates.copy()
    expanded = pp_tnep.plan(net, candidates, method="vgch", **STUDY)
    assert expanded.res_line.empty
    saved = pp.to_json(expanded)
    first = pp_tnep.at_stage(expanded, 0)
    first.bus.iloc[0, 1] = 1
    assert pp.to_json(expanded) == saved
    expanded.tnep_candidate.iloc[0, 3] = expanded.bus.iloc[0, 1] = 0
    assert pp.to_json(net) == pp.to_json(before[0])
    pd.testing.assert_frame_equal(candidates, before[1])


def test_a_result_survives_json(staged):
    loaded = reloaded(staged)
    assert loaded.res_tnep == staged.res_tnep
    assert_same_tables(staged, loaded)
    for stage, scenario in np.ndindex(2, 2):
        assert_flows_match(loaded, stage, scenario)


def test_the_study_is_rebuilt_from_a_saved_result(staged):
    net, candidates, options = original(reloaded(staged))
    assert_same_tables(garver(), net)
    again = pp_tnep.evaluate(net, candidates, staged.res_tnep_built, **vars(options))
    assert again.res_tnep["objective"] == pytest.approx(staged.res_tnep["objective"])
    assert_same_tables(again, staged)


def test_a_result_of_format_1_still_opens():
    expanded = pp.from_json(Path(__file__).with_name("result_format_1.json"))
    assert assert_flows_match(expanded, 0, 0).load.p_mw.sum() == pytest.approx(760 * 0.6 * 0.5)
    net, candidates, options = original(expanded)
    again = pp_tnep.evaluate(net, candidates, expanded.res_tnep_built, **vars(options))
    assert again.res_tnep["objective"] == pytest.approx(expanded.res_tnep["objective"])


def test_what_is_no_result_is_refused(staged):
    newer, cleared = copy.deepcopy(staged), copy.deepcopy(staged)
    newer.res_tnep["format_version"] = 99
    pp.toolbox.clear_result_tables(cleared)
    for net, words in ((newer, "format version 99"), (cleared, "were cleared"), (garver(), "not a result")):
        with pytest.raises(InputError, match=words):
            pp_tnep.at_stage(net, 0)
    with pytest.raises(InputError, match="format version 99"):
        pp_tnep.plan(newer)


def test_at_stage(staged):
    assert staged.res_tnep["scenario"] == 1
    assert staged.load.p_mw.tolist() == pytest.approx([95, 240 * 1.02, 40, 160, 240])
    assert staged.load.q_mvar[0] == pytest.approx(19)
    assert_same_tables(pp_tnep.at_stage(staged, -1), staged)
    first = pp_tnep.at_stage(staged, "2030", "night")
    assert first.load.p_mw.sum() == pytest.approx(760 * 0.6 * 0.5)
    assert first.gen.max_p_mw.tolist() == [150, 300, 600]
    assert len(first.line) == 6 + staged.res_tnep_stage.circuits[0]
    for stage, scenario in ((2, None), (0.5, None), (0, "nihgt")):
        with pytest.raises(InputError, match="there is no s"):
            pp_tnep.at_stage(staged, stage, scenario)


def test_shed_load_stays_visible():
    expanded = pp_tnep.evaluate(feeder(), None, {}, losses=False)
    assert expanded.res_tnep["status"] == "infeasible"
    assert expanded.res_tnep_shed.set_index("bus").shed_mw.to_dict() == pytest.approx({1: 50})
    net = assert_flows_match(expanded, 0)
    assert net.load.p_mw[0] == 150
    assert net.sgen.set_index("tnep_role").loc["shed", ["p_mw", "q_mvar"]].tolist() == pytest.approx([50, 10])
    assert pp_tnep.evaluate(expanded, None, {}, losses=False).res_tnep["shed_mw"] == pytest.approx(50)
    assert pp_tnep.evaluate(expanded, None, {}, losses=False, shed_tolerance_mw=51).res_tnep["status"] == "feasible"


def test_planning_on_a_result():
    net = feeder()
    offer(net, 0, 1, 1, max_circuits=2, committed=1, group="route")
    offer(net, 0, 1, 2, group="route")
    offer(net, 0, 1, 5)
    first = reloaded(pp_tnep.plan(net, losses=False))
    assert built(pp_tnep.plan(first, losses=False)) == {}
    first.load["p_mw"] = 350.0
    second = pp_tnep.plan(first, losses=False)
    assert built(second) == {0: 1, 2: 1}
    assert second.line.tnep_stage.notna().tolist() == [False, False, True, True]
    assert len(original(second)[0].line) == 2


def test_a_maximum_taken_from_the_set_point_outlasts_the_dispatch():
    net = feeder(50)
    net.gen = net.gen.drop(columns=["min_p_mw", "max_p_mw"]).assign(p_mw=90.0)
    expanded = pp_tnep.evaluate(net, None, {}, losses=False)
    assert expanded.gen.loc[0, ["p_mw", "max_p_mw"]].tolist() == pytest.approx([50, 90])


def test_shunts_and_set_points_follow_their_stages():
    net = feeder(50)
    pp_tnep.create_shunt_candidate(net, 1, -10, 3, max_steps=4)
    formulation = formulate(net, pd.DataFrame(), StudyOptions(losses=False, stages=[Stage("a"), Stage("b", 0.5)]))
    shunts = pd.DataFrame({"candidate": [0], "stage": 1, "steps": 3})
    expanded = expanded_net(formulation, assess(formulation.study, np.zeros((2, 0), int)), shunts=shunts)
    assert expanded.res_tnep["investment_cost"] == expanded.res_tnep["objective"] == 4.5
    assert check_shunt_candidates(expanded).max_steps[0] == 1
    rows = [(1, 0, "gen", 0, "vm_pu", 1.04), (1, -1, "gen", 0, "vm_pu", 1.02), (1, -1, "shunt", 0, "step", 2)]
    expanded = reloaded(with_set_points(expanded, pd.DataFrame(rows, columns=expanded.res_tnep_set_point.columns)))
    assert (expanded.gen.vm_pu[0], expanded.shunt.step[0]) == (1.04, 2)
    first = pp_tnep.at_stage(expanded, 0)
    assert (first.gen.vm_pu[0], len(first.shunt)) == (1.0, 0)


@pytest.mark.parametrize(
    ("plan", "words"),
    [
        ({99: 1}, "there is no candidate 99"),
        ({0: 5}, "more than the 4"),
        ({0: 0.5}, "whole number"),
        ({0: -1}, "whole number"),
        ({0: np.nan}, "whole number"),
        ([GARVER_110, {}], "lists 2 stages"),
        ([10, 13], "one per stage"),
    ],
)
def test_a_plan_that_cannot_be_built(plan, words):
    with pytest.raises(InputError, match=words):
        pp_tnep.evaluate(garver(), None, plan)


def test_progress(capsys):
    pp_tnep.plan(garver(), losses=False, method="vgch")
    assert capsys.readouterr() == ("", "")
    pp_tnep.plan(garver(), losses=False, method="vgch", progress=True)
    assert "best 1" in capsys.readouterr().err


def test_importing_the_package_loads_nothing_heavy():
    code = "import sys, pp_tnep; pp_tnep.Stage; assert not {'pandapower', 'pandas'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
    assert all(getattr(pp_tnep, name) for name in pp_tnep.__all__)
