"""`plan(start=)`, `--start`, plans that are saved on the way, and `near_optimal`, as a user calls them."""

import itertools
import logging

import pandapower as pp
import pytest
from typer.testing import CliRunner

import pp_tnep
from pp_tnep.cli import app
from pp_tnep.converters import read_study, write_plan
from pp_tnep.search import keeper
from tests.tables import nets

AT_ONCE = {"losses": False, "time_limit": 1e-3}


@pytest.fixture(scope="module")
def best():
    return pp_tnep.plan(nets.garver(), losses=False)


def test_every_form_of_a_start_is_kept_when_there_is_no_time(best):
    built = nets.GARVER_110
    for start in (best, nets.reloaded(best), best.res_tnep_built, built, [built]):
        assert nets.built(pp_tnep.plan(nets.garver(), start=start, **AT_ONCE)) == built


@pytest.mark.parametrize("way", ["in_service", "max_circuits", "dropped"])
def test_a_start_is_repaired_where_its_line_is_forbidden(best, way, caplog):
    net = nets.garver()
    if way == "dropped":
        net.tnep_candidate = net.tnep_candidate.drop(13)
    else:
        net.tnep_candidate.loc[13, way] = way == "max_circuits" and 0
    cold = pp_tnep.plan(net, losses=False).res_tnep["objective"]
    with caplog.at_level(logging.WARNING):
        assert pp_tnep.plan(net, losses=False, start=best).res_tnep["objective"] == cold > 110
    assert "does not offer candidates 13" in caplog.text


def test_a_start_follows_its_routes_into_a_renumbered_table_and_other_stages(best):
    net = nets.garver()
    net.tnep_candidate = net.tnep_candidate[::-1].reset_index(drop=True)
    stages = [pp_tnep.Stage("now"), pp_tnep.Stage("later", discount=0.5)]
    staged = pp_tnep.plan(net, start=best, stages=stages, **AT_ONCE)
    assert nets.built(staged) == {14 - k: count for k, count in nets.GARVER_110.items()}
    later = staged.res_tnep_built.assign(stage=1)
    assert nets.built(pp_tnep.plan(nets.garver(), start=later, **AT_ONCE)) == nets.GARVER_110


def test_a_start_with_shunts_is_kept_in_ac():
    net = nets.garver()
    for bus in (2, 4, 5):
        pp_tnep.create_shunt_candidate(net, bus, q_mvar=-30, cost=1.5, max_steps=3)
    good = pp_tnep.plan(net, ac=pp_tnep.AcOptions(effort=0.1))
    again = pp_tnep.plan(net, ac=pp_tnep.AcOptions(effort=1e-9), method="vgch", start=good)
    assert len(good.res_tnep_shunt) and again.res_tnep["objective"] <= good.res_tnep["objective"]


@pytest.mark.parametrize(
    ("start", "words"),
    [
        ({99: 1}, "there is no candidate 99"),
        ({1: -1}, "whole number from 0"),
        ("plan.json", "must be a result, or"),
        ([{}, {}], "lists 2 stages"),
        (pp.create_empty_network(), "start: this is not a result"),
    ],
)
def test_a_faulty_start_is_named(start, words):
    with pytest.raises(pp_tnep.InputError, match=words):
        pp_tnep.plan(nets.garver(), start=start)


@pytest.mark.parametrize("name", ["plan.json", "plan.csv", "plan.xlsx"])
def test_a_run_that_is_killed_leaves_a_plan_to_go_on_from(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    command = ["plan", "garver6", "--no-losses", "--no-ac-check", "--json", "-o", name]
    with monkeypatch.context() as killed:
        for constant in ("_FIRST_S", "_PAUSE", "_CHECKS"):
            killed.setattr(keeper, constant, 0.0)
        killed.setattr("pp_tnep.search.record._REPORT_EVERY_S", 0.0)
        killed.setattr("pp_tnep.search.driver.conclude", lambda *_: exit(9))
        assert CliRunner().invoke(app, command).exit_code == 9
    run = CliRunner().invoke(app, [*command, "--start", name, "--time-limit", "0.001"])
    assert run.exit_code == 0 and '"investment_cost": 110' in run.stdout


def test_a_study_file_starts_from_a_sheet_of_one_s_own(best, tmp_path):
    (study := tmp_path / "study.toml").write_text('format_version = 1\ngrid = "garver6"\nstart = "own.csv"\n')
    (sheet := tmp_path / "own.csv").write_text("Candidate;Circuits;Remark\n10;1;a\n13;3;b\n")
    read = read_study(study)
    assert nets.built(pp_tnep.plan(read.net, **read.options, **AT_ONCE)) == nets.GARVER_110
    for text, words in (("candidate,circuits\n10,one\n", "row 2.*circuits.*'one'"), ("a,b\n1,2\n", "holds no plan")):
        sheet.write_text(text)
        with pytest.raises(pp_tnep.InputError, match=words):
            read_study(study)
    write_plan(pp_tnep.evaluate(nets.garver(), None, {}), sheet)
    assert read_study(study).options["start"].empty


def test_near_optimal_ranges_are_those_of_evaluating_every_plan():
    net = nets.feeder()
    pp.create_load(net, far := pp.create_bus(net, 230), 10)
    for end, cost in ((1, 10), (1, 10.2), (1, 10), (far, 5), (far, 0.4), (1, 1)):
        nets.offer(net, 0, end, cost, in_service=cost != 1)
    net.tnep_candidate.index *= 10
    plans = [dict(zip(range(0, 50, 10), counts, strict=True)) for counts in itertools.product(range(2), repeat=5)]
    results = [pp_tnep.evaluate(net, None, plan, losses=False) for plan in plans]
    costs = [each.res_tnep["objective"] if each.res_tnep["status"] == "feasible" else 1e9 for each in results]
    dear = results[costs.index(15.2)]
    for expanded, slack in ((nets.reloaded(pp_tnep.plan(net, losses=False)), 0.0), (dear, 0.05), (dear, 0.5)):
        table = pp_tnep.near_optimal(expanded, slack)
        near = [plan for plan, cost in zip(plans, costs, strict=True) if cost <= (1 + slack) * min(costs) + 1e-9]
        right = {k: [ends(plan.get(k, 0) for plan in near) for ends in (min, max)] for k in net.tnep_candidate.index}
        assert {k: [row.min_circuits, row.max_circuits] for k, row in table.iterrows()} == right
        assert table["proved"].all() and table.attrs["objective"] == pytest.approx(10.4)
    with pytest.raises(pp_tnep.InputError, match="needs a plan that holds"):
        pp_tnep.near_optimal(results[0])
    with pytest.raises(pp_tnep.InputError, match="slack"):
        pp_tnep.near_optimal(dear, -1)


def test_ranges_without_time_are_the_plan_s_own_and_say_so(best, caplog):
    table = pp_tnep.near_optimal(best, time_limit=1e-6)
    assert (table["min_circuits"] == table["circuits"]).all() and not table["proved"][table["circuits"] > 0].any()
    assert table.index[~table["examined"]].tolist() == list(nets.GARVER_110) and "time ran out" in caplog.text
