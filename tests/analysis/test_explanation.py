import itertools
import math

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_tnep
from pp_tnep import Costs, OutageOptions, Scenario, Stage
from pp_tnep.analysis.explanation import in_names
from pp_tnep.tables.wording import Names
from tests.ac import nets as ac_nets
from tests.tables import nets

STUDIES = {
    "losses": {},
    "stages and scenarios": {
        "losses": False,
        "stages": pp_tnep.cases.garver6_stages(),
        "scenarios": [Scenario("low", 8000, 0.7), Scenario("peak", 760)],
    },
    "n-1": {"losses": False, "n_minus_1": True},
    "preventive": {"losses": False, "n_minus_1": OutageOptions(preventive=True)},
    "priced": {"costs": Costs(losses_per_mwh=400, shed_per_mwh=300, cost_unit=1e6)},
}


def lacking(expanded, row):
    built = expanded.res_tnep_built.copy()
    built.loc[(built.candidate == row.candidate) & (built.stage == row.stage), "circuits"] -= 1
    return built


def operation(result):
    return result.res_tnep["objective"] - result.res_tnep["investment_cost"]


@pytest.mark.parametrize("study", STUDIES.values(), ids=STUDIES)
def test_the_figures_are_those_of_evaluate(study):
    net = nets.garver()
    expanded = pp_tnep.plan(net, method="vgch", **study)
    table = pp_tnep.explain(nets.reloaded(expanded), time_limit=0.3)
    assert len(table) == expanded.res_tnep_built.circuits.sum() > 0
    assert (expanded.line.tnep_candidate[table["index"]].to_numpy() == table.candidate).all()
    for row in table.drop_duplicates(["candidate", "stage"]).itertuples():
        short = pp_tnep.evaluate(net, None, lacking(expanded, row), **study)
        assert row.shed_mw == pytest.approx(short.res_tnep["shed_mw"], abs=1e-4)
        assert row.feasible_without == (short.res_tnep["status"] != "infeasible")
        state = f"stage == {row.shed_stage} and scenario == {row.scenario}"
        if row.feasible_without:
            assert row.operating_saving == pytest.approx(operation(short) - operation(expanded), rel=1e-4)
        else:
            assert row.needed_from_stage == short.res_tnep_stage.feasible.argmin()
        if row.outage_element:
            outages = short.res_tnep_outage.query(state).set_index(["element", "index"])
            assert outages.shed_mw[row.outage_element, row.outage_index] == pytest.approx(row.shed_mw)
        else:
            assert row.shed_at == pytest.approx(short.res_tnep_shed.query(state).set_index("bus").shed_mw.to_dict())
            full = short.res_tnep_flow.query(f"{state} and loading_percent >= 99.99")["index"]
            named = {index for element, index in row.binding if element == "line"}
            assert named <= set(full) if row.islanded else named == set(full) & set(net.line.index)
        if row.replacement_built is not None:
            other = pp_tnep.evaluate(net, None, row.replacement_built, **study).res_tnep
            assert other["status"] == "feasible"
            assert other["objective"] - expanded.res_tnep["objective"] == pytest.approx(row.extra_cost, abs=1e-3)


def triangle():
    net = nets.buses(3)
    pp.create_gen(net, 0, 0, slack=True, min_p_mw=0, max_p_mw=500)
    pp.create_loads(net, [1, 2], [140, 60])
    nets.line(net, 0, 1)
    for ends, cost in (((0, 1), 10), ((0, 2), 13), ((1, 2), 4), ((0, 2), 13.5)):
        nets.offer(net, *ends, cost, max_circuits=2 if cost == 10 else 1)
    return net


def test_replacements_are_the_cheapest_by_enumeration():
    net = triangle()
    expanded = pp_tnep.plan(net, losses=False)
    plans = [dict(enumerate(counts)) for counts in itertools.product(range(3), *[range(2)] * 3)]
    results = [pp_tnep.evaluate(net, None, plan, losses=False).res_tnep for plan in plans]
    for row in pp_tnep.explain(expanded).itertuples():
        cheapest = min(
            result["objective"]
            for plan, result in zip(plans, results, strict=True)
            if result["status"] == "feasible" and plan[row.candidate] < nets.built(expanded)[row.candidate]
        )
        assert row.extra_cost == pytest.approx(cheapest - expanded.res_tnep["objective"])


def test_near_optimal_plans_share_what_has_no_twin():
    net = nets.feeder()
    far = pp.create_bus(net, 230)
    pp.create_load(net, far, 10)
    for end, cost in ((1, 10), (1, 10.2), (far, 5)):
        nets.offer(net, 0, end, cost)
    expanded = pp_tnep.plan(net, losses=False)
    table = pp_tnep.explain(expanded).set_index("candidate")
    assert table.shared.to_dict() == {0: False, 2: True}
    assert table.replacement.tolist() == [
        "For 0.2 more: add 0\N{EN DASH}1 [candidate 1].",
        "The candidates allow no plan without it.",
    ]
    assert pp_tnep.explain(expanded, near_optimal=0.01).shared.all()


def test_committed_circuits_and_links():
    net = nets.feeder(260)
    nets.offer(net, 0, 1, 50, committed=True)
    pp_tnep.create_candidate(net, 0, 1, 20, dc_rating_mw=100)
    table = pp_tnep.explain(pp_tnep.plan(net, losses=False))
    assert table[["element", "reason"]].to_numpy().tolist() == [["line", "committed"], ["dcline", "supply"]]
    assert table.shed_mw.tolist() == pytest.approx([60, 60])
    assert table.binding[0] == [("line", 0), ("tnep_candidate", 1)] and math.isnan(table.extra_cost[0])


def test_a_circuit_that_is_early_or_needless():
    net = nets.feeder(90)
    nets.offer(net, 0, 1, 10, max_circuits=2)
    stages = [Stage("now"), Stage("later", 0.5, 1.5)]
    early = pp_tnep.explain(pp_tnep.evaluate(net, None, [{0: 1}, {}], stages=stages, losses=False)).iloc[0]
    assert early.needed_from_stage == 1 and "Until later" in early.why
    needless = pp_tnep.explain(pp_tnep.evaluate(net, None, {0: 1}, losses=False)).iloc[0]
    assert (needless.reason, needless.extra_cost) == ("none", -10)


def test_a_long_study_names_an_hour_and_an_outage_that_fail():
    net = nets.feeder(1.0)
    nets.offer(net, 0, 1, 10, max_circuits=3)
    load_mw = np.full(6000, 80.0)
    load_mw[4321] = 170.0
    study = {"profiles": pp_tnep.Profiles(load_mw=pd.DataFrame({0: load_mw})), "redispatch": False, "n_minus_1": True}
    needed = pp_tnep.explain(pp_tnep.evaluate(net, None, {0: 2}, losses=False, **study), time_limit=0).iloc[0]
    assert (needed.reason, needed.scenario, needed.shed_mw) == ("outage", 4321, pytest.approx(70))
    assert needed.replacement == "Not looked for."
    spare = pp_tnep.explain(pp_tnep.evaluate(net, None, {0: 3}, losses=False, **study), time_limit=0)
    assert spare.reason.tolist() == ["none"] * 3 and spare.feasible_without.all()


def test_a_long_priced_study_says_what_a_circuit_saves():
    net = nets.feeder(1.0)
    nets.offer(net, 0, 1, 10)
    load_mw = 60 + 42 * np.sin(np.arange(5100) / 50) ** 20
    study = {"profiles": pp_tnep.Profiles(load_mw=pd.DataFrame({0: load_mw})), "costs": Costs(shed_per_mwh=5)}
    expanded = pp_tnep.evaluate(net, None, {0: 1}, losses=False, redispatch=False, **study)
    (row,) = pp_tnep.explain(expanded, time_limit=0).itertuples()
    assert (row.reason, row.operating_saving) == ("operation", pytest.approx(5 * np.maximum(load_mw - 100, 0).sum()))


def test_the_ac_checks_words_get_the_names_of_the_report():
    text = "overload at line 0: 120 %, limit 100 %, after the outage of tnep_candidate 1"
    assert in_names(Names(triangle()), text).replace("\N{EN DASH}", "-") == (
        "overload at line 0-1: 120 %, limit 100 %, after the outage of new circuit 0-2 [candidate 1]"
    )


def test_what_only_ac_needs(ac_plan):
    (shunt,) = pp_tnep.explain(ac_plan).itertuples()
    assert (shunt.element, shunt.reason, shunt.shed_mw) == ("shunt", "ac", 0)
    assert "undervoltage at bus 1" in shunt.why
    net = ac_nets.feeder(q_mvar=35.0)
    ac_nets.offer_line(net, 0, 1, cost=20)
    (line,) = pp_tnep.explain(pp_tnep.plan(net, ac=True)).itertuples()
    assert (line.reason, line.feasible_without) == ("ac", True) and "undervoltage" in line.why
    assert np.isnan(line.extra_cost)


def test_it_shows_as_text_and_as_a_table(staged_plan):
    before = pp.to_json(staged_plan)
    table = pp_tnep.explain(staged_plan, time_limit=0)
    assert pp.to_json(staged_plan) == before
    assert "MW are shed" in str(table) and "\x1b" not in str(table)
    assert "<table" in table._repr_html_() and "<script" not in table._repr_html_()
    assert type(table[["circuit", "shed_mw"]]) is pd.DataFrame
    assert str(pp_tnep.explain(pp_tnep.evaluate(nets.feeder(50), None, {}))) == "Nothing is built."


def test_bad_input(garver_plan):
    with pytest.raises(pp_tnep.InputError, match="not a result"):
        pp_tnep.explain(nets.garver())
    with pytest.raises(pp_tnep.InputError, match="time_limit"):
        pp_tnep.explain(garver_plan, time_limit=math.nan)


@pytest.mark.parametrize("preventive", [False, True])
def test_an_island_is_named_as_the_cause_and_no_line_that_is_full_elsewhere(preventive):
    net = nets.buses(3, name=["Plant", "City", "Town"])
    pp.create_gens(net, [0, 1], [200, 0], slack=[True, False], min_p_mw=0, max_p_mw=500)
    pp.create_loads(net, [1, 2], [300, 40])
    nets.line(net, 0, 1, parallel=2)
    nets.line(net, 1, 2)
    nets.offer(net, 1, 2, 5)
    study = {"losses": False, "n_minus_1": OutageOptions(preventive=preventive)}
    row = pp_tnep.explain(pp_tnep.evaluate(net, None, {0: 1}, **study), time_limit=0).iloc[0]
    assert row.why == "Without it, Town is islanded when line City\N{EN DASH}Town fails, and 40 MW are shed at Town."
    assert (row.islanded, row.binding, row.needed_for, row.needed_hours) == ([2], [], [("line", 1)], 8760)


def test_the_hours_and_outages_that_need_a_circuit_are_those_of_evaluate():
    net, scenarios = triangle(), [Scenario(str(k), 10**k, scale) for k, scale in enumerate((0.3, 0.55, 0.6, 0.7))]
    study = {"losses": False, "n_minus_1": True, "scenarios": scenarios}
    expanded = pp_tnep.evaluate(net, None, {0: 1, 1: 1, 2: 1}, **study)
    assert expanded.res_tnep["status"] == "feasible"
    for row in pp_tnep.explain(expanded, time_limit=0).itertuples():
        short = pp_tnep.evaluate(net, None, lacking(expanded, row), **study)
        failed = short.res_tnep_outage.query("not feasible")
        assert row.needed_hours == short.res_tnep["insecure_hours"] > 0
        assert set(row.needed_for) == set(zip(failed["element"], failed["index"], strict=True))
        assert f"It is needed in {row.needed_hours:,.0f} hours a year" in row.why
