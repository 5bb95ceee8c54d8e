import dataclasses
import functools
import json
import re
import subprocess
import sys
from pathlib import Path

import openpyxl
import pandapower as pp
import pandapower.networks
import pandas as pd
import pytest
from typer.testing import CliRunner

import pp_tnep
from pp_tnep.cli import app
from pp_tnep.converters import read_grid, read_study
from pp_tnep.converters.results.reader import read_built

EXAMPLE = Path(__file__).parents[2] / "examples" / "secure_study" / "study.toml"
SHEET = "name,from,to,x_pu,rating_mw,cost,nmax\n=1+1,3,5,0.2,100,20,2\n[red]\x1b[2J,4,6,0.3,100,30,{most}\n"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def keywords(monkeypatch):
    """The keywords with which `plan` is called. It is then interrupted, and does no work."""
    seen = {}

    def plan(net, **options):
        seen.update(options, net=net)
        raise KeyboardInterrupt

    monkeypatch.setattr(pp_tnep, "plan", plan)
    return seen


def run(line, *more, code=0):
    result = CliRunner().invoke(app, [*line.split(), *more], catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def as_json(line, *more, code=0):
    record = json.loads(run(line, *more, "--json", code=code).stdout, parse_constant=pytest.fail)
    assert record["exit_code"] == code
    return record


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "pp_tnep", "plan", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "Usage" in result.stdout
    assert not {"pandapower", "pandas", "numpy"} & set(result.stderr.split())


def test_the_demo_prints_a_dc_plan_that_fails_in_ac_and_only_validate_fails():
    lines = run("plan ieee24 -o plan.json").stdout.splitlines()
    assert "Investment cost: 182" in lines
    assert lines[2].split()[:4] == ["From", "To", "Element", "Circuits"]
    assert any(line.startswith("AC check FAILED") for line in lines)
    assert as_json("validate plan.json", code=5)["ac"]["ok"] is False


def test_suggest_plan_and_report():
    net = pandapower.networks.case30()
    net.load["p_mw"] *= 1.5
    pp.to_json(net, "grid.json")
    record = as_json("suggest grid.json --cost-per-km 135=0.5 --limit 5 -o list.csv -o list.xlsx -o offered.json")
    assert [row["cost"] for row in record["candidates"]] == pytest.approx(
        [0.5 * row["length_km"] for row in record["candidates"]]
    )
    sources = ("grid.json -c list.csv", "grid.json -c list.xlsx", "offered.json --report plan.html --cost-unit M€")
    plans = [as_json(f"plan {source} --method vgch") for source in sources]
    assert plans[0]["investment_cost"] > 0
    assert [plan["investment_cost"] for plan in plans] == pytest.approx([plans[0]["investment_cost"]] * 3)
    assert plans[2]["written"] == ["plan.html"]
    assert "M€" in Path("plan.html").read_text(encoding="utf-8")
    assert "parallel line" in run("suggest garver6").stdout


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("plan garver6 --report plan.json", "ends in .html"),
        ("plan garver6 --report nowhere/plan.html", "there is no folder"),
        ("suggest garver6 --cost-per-km 1 --cost-per-km 2", "KV=COST"),
        ("suggest garver6 --limit -1", "whole number"),
    ],
)
def test_bad_options_of_suggest_and_report_are_refused_before_planning(keywords, line, message):
    assert message in as_json(line, code=3)["error"]["message"]
    assert not keywords


def test_all_formats_hold_the_plan_and_names_stay_text():
    Path("list.csv").write_text(SHEET.format(most=3))
    printed = run("plan garver6 -c list.csv --no-losses --no-ac-check -o p.json -o p.xlsx -o p.csv -o p.m").stdout
    assert "Investment cost: 110\n" in printed
    assert r"[red]\x1b[2J" in printed and "\x1b" not in printed
    assert pp.from_json("p.json").res_tnep["investment_cost"] == 110
    assert pd.read_csv("p.csv")[["circuits", "cost"]].to_numpy().tolist() == [[1, 20], [3, 90]]
    cells = [cell for row in openpyxl.load_workbook("p.xlsx")["built"] for cell in row]
    assert [cell.data_type for cell in cells if cell.value == "=1+1"] == ["s"]
    assert as_json("plan p.m -c list.csv --no-losses --no-ac-check")["built"] == []


def test_appraise_a_saved_plan(garver_plan, monkeypatch):
    pp.to_json(garver_plan, "plan.json")
    monkeypatch.setattr("pp_tnep.cli.commands.read_grid", functools.cache(read_grid))  # reading takes most of the time
    assert "--price generation=true" in run("appraise plan.json --only toot").stderr
    prices = "--price shed_per_mwh=1000 --price cost_unit=1e6"
    record = as_json(f"appraise plan.json --project =All=10,13 {prices} -o worth.xlsx")
    shed_mw = pp_tnep.evaluate(pp_tnep.cases.garver6(), None, {}, losses=False).res_tnep["shed_mw"]
    assert record["projects"][0]["pint_npv"] == pytest.approx(8.76 * shed_mw - 110)
    assert pd.read_excel("worth.xlsx").loc[0, ["project", "candidates"]].tolist() == ["=All", "10 13"]
    for line, message in {
        "appraise garver6": "holds a grid, not a plan",
        "appraise plan.json --project North=2": "--project, row North: the plan does not build candidate 2",
        "appraise plan.json --price shed=1": "KEY is one of",
        "appraise plan.json --steps few": "--steps: must be",
        "plan garver6 -o plan.geojson": "no bus has coordinates",
    }.items():
        assert message in run(line, code=3).stderr


def test_compare_saved_plans_and_export_a_year(garver_plan, monkeypatch):
    nets = {"old.json": garver_plan, "b.json": pp_tnep.evaluate(pp_tnep.cases.garver6(), None, {13: 1}, losses=False)}
    monkeypatch.setattr("pp_tnep.cli.commands.read_grid", nets.get)  # reading takes most of the time
    record = as_json("compare old.json route=b.json -o both.xlsx --report both.html")
    assert record["projects"] == {"old": {"10": 1, "13": 3}, "route": {"10": 0, "13": 1}}
    assert pd.read_excel("both.xlsx", index_col=0).loc["investment_cost"].tolist() == [110, 30]
    assert "differ in 2 of 2" in Path("both.html").read_text(encoding="utf-8")
    assert "differ in 2 of 2" in run("compare old.json b.json --no-operation").stdout
    pp.to_json(garver_plan, "plan.json")
    run("convert plan.json plan.xlsx --operation --appraisal")
    assert {"totals", "appraisal"} <= set(openpyxl.load_workbook("plan.xlsx", read_only=True).sheetnames)
    for line, message in {
        "compare old.json": "two plans or more",
        "compare old.json b.json --stage 2050": "there is no stage '2050'",
        "convert plan.json plan.csv --operation": "--operation needs a target",
    }.items():
        assert message in run(line, code=3).stderr


def test_convert_keeps_the_candidates():
    run("convert garver6 case.mat")
    run("convert case.mat list.xlsx")
    run("convert case.mat net.json -c list.xlsx")
    record = as_json("plan net.json --no-losses --no-ac-check")
    assert record["investment_cost"] == sum(row["cost"] for row in record["built"]) == 110


def test_a_plan_for_ac_lists_its_shunts_and_passes_when_saved():
    Path("shunts.csv").write_text("bus,Capacitor (Mvar),cost,steps\n2,25,0.5,4\n4,25,0.5,4\n5,25,0.5,4\n")
    record = as_json("plan garver6 --ac --shunt-candidates shunts.csv --set ac.effort=0 -o plan.json -o plan.csv")
    built = pd.read_csv("plan.csv")
    assert set(built["element"]) == {"line", "shunt"}
    assert built["cost"].sum() == record["investment_cost"] > record["dc_investment_cost"] == 130
    assert run("validate plan.json").stdout.startswith("AC check passed")


def test_no_plan_has_its_own_code_and_leaves_the_closest_marked():
    Path("list.csv").write_text(SHEET.format(most=1))
    record = as_json("plan garver6 -c list.csv --no-losses -o plan.json -o plan.csv -o plan.m -o plan.raw", code=4)
    assert record["error"]["kind"] == "no_plan"
    assert record["shed_mw"] >= 150 - 1e-9  # bus 6 must send 250 MW over one circuit of 100
    assert pp.from_json("plan.json").res_tnep["status"] == "infeasible"
    assert pd.read_csv("plan.csv")["secure"].tolist() == [False] * len(record["built"])
    assert all("not secure" in Path(name).read_text().lower() for name in ("plan.m", "plan.raw"))


def test_flags_override_the_study_file(keywords):
    Path("s.toml").write_text('format_version = 1\ngrid = "garver6_stages"\nseed = 7\nworkers = 2\nac.effort = 0')
    line = "plan s.toml --seed 0 --two-phase --no-redispatch --ac --exempt-incurable --method cbga --time-limit 9"
    run(line, "--set", "costs.years=5", "--set", "n_minus_1.emergency_rating=rate_b", code=130)
    del keywords["net"]
    assert keywords == {
        "seed": 0,
        "workers": 2,
        "losses": "two_phase",
        "redispatch": False,
        "method": "cbga",
        "time_limit": 9,
        "ac": pp_tnep.AcOptions(effort=0),
        "n_minus_1": pp_tnep.OutageOptions(exempt="incurable", emergency_rating="rate_b"),
        "costs": pp_tnep.Costs(years=5),
        "stages": pp_tnep.cases.garver6_stages(),
    }


def test_sheet_options_reach_the_readers(keywords):
    Path("list.csv").write_text("Von:to:x_pu:rating_mw:cost\n4:6:1:100:1.234\n")
    Path("shunts.csv").write_text("bus:q_mvar:cost\n2:-50:1.000\n")
    options = "--separator : --decimal , --buses index --column Von=from_bus"
    run(f"plan garver6 --ac -c list.csv --shunt-candidates shunts.csv {options}", code=130)
    assert keywords["net"].tnep_candidate.cost[0] == 1234
    assert keywords["net"].tnep_shunt_candidate.cost[0] == 1000


@pytest.mark.parametrize(
    ("line", "code", "message"),
    [
        ("plan ieee42", 3, "did you mean 'ieee24'"),
        ("plan none.m", 3, "there is no such file"),
        ("plan garver6 -o missing/plan.json", 3, "there is no folder missing"),
        ("plan garver6 -o plan.pdf", 3, "the suffix names the format"),
        ("plan garver6 -c list.csv -o list.csv", 3, "one of the inputs"),
        ("plan garver6 --sheet A", 3, "add --candidates"),
        ("plan garver6 --set cost.years=1", 3, "did you mean 'costs'"),
        ("plan garver6 --method best", 2, "best"),
        ("plan garver6 --two-phase --no-losses", 2, "contradict"),
    ],
)
def test_mistakes_are_found_before_the_search(keywords, line, code, message):
    Path("list.csv").write_text(SHEET.format(most=3))
    result = run(line, code=code)
    assert message in result.stderr
    assert not result.stdout and not keywords


def test_json_lists_problems_and_warnings():
    Path("list.csv").write_text("from,to,x_pu,rating_mw,cost\n4,9,0.3,100,30\n", encoding="utf-16")
    (problem,) = as_json("plan garver6 -c list.csv", code=3)["error"]["problems"]
    assert (problem["table"], problem["row"], problem["column"]) == ("list.csv", 2, "to")
    assert "not the study's stages" in as_json("convert garver6_stages net.json")["warnings"][0]


def test_an_internal_error_has_no_traceback(monkeypatch):
    monkeypatch.setattr(pp_tnep, "plan", lambda net: 1 / 0)
    assert run("plan garver6", code=1).stderr.startswith("Error: ZeroDivisionError")


def test_cases():
    listed = {case["name"]: (case["buses"], case["stages"]) for case in as_json("cases")["cases"]}
    assert listed.items() >= {"garver6": (6, 1), "ieee24_stages": (24, 3), "colombia93": (93, 1)}.items()


def test_a_pypsa_network_comes_back_with_its_snapshots_and_new_circuits():
    pypsa = pytest.importorskip("pypsa")
    network = pypsa.Network()
    network.set_snapshots(pd.date_range("2030-01-01", periods=2, freq="h"))
    network.add("Bus", ["north", "south"], v_nom=380)
    network.add("Generator", "hydro", bus="north", p_nom=900, control="Slack")
    network.add("Load", "town", bus="south", p_set=[80, 250])
    offer = {"s_nom_extendable": True, "s_nom_mod": 100, "s_nom_min": 100, "s_nom_max": 500, "capital_cost": 1}
    network.add("Line", "tie", bus0="north", bus1="south", x=20, s_nom=100, **offer)
    network.export_to_netcdf("grid.nc")
    assert "name it with --snapshot" in run("validate grid.nc", code=3).stderr
    assert as_json("plan grid.nc --no-losses --no-ac-check")["investment_cost"] == 200
    assert as_json("plan grid.nc --snapshot 0 --no-losses --no-ac-check")["built"] == []
    run("plan grid.nc --pick-snapshots 2 --no-losses --no-ac-check -o plan.nc")
    with pypsa.option_context("general.allow_network_requests", False):
        planned = pypsa.Network("plan.nc")
    assert (planned.lines.s_nom["tie"], len(planned.snapshots)) == (300, 2)


def test_the_worked_example_keeps_the_mine_supplied_after_any_outage():
    record = as_json("plan", str(EXAMPLE))
    names = [(row["stage_name"], row["name"]) for row in record["built"]]
    assert sorted(names) == [
        ("2030", "Coast line"),
        ("2030", "Mine spur"),
        ("2040", "Cape link"),
        ("2040", "North trunk"),
    ]
    assert record["investment_cost"] == pytest.approx(31 + 17 + 0.56 * (63 + 29))
    assert record["ac"]["ok"]

    study = read_study(EXAMPLE)
    del study.options["seed"]
    built = pd.DataFrame(record["built"])
    assert pp_tnep.evaluate(study.net, None, built, **study.options).res_tnep["status"] == "feasible"
    without_the_spur = built[built["name"] != "Mine spur"]
    shed_mw = pp_tnep.evaluate(study.net, None, without_the_spur, **study.options).res_tnep["shed_mw"]
    assert shed_mw == pytest.approx(1.5 * 80)


def test_a_long_study_from_files():
    load = pd.Series(0.3, pd.date_range("2030-01-01", periods=240, freq="h"), name="factor")
    load.iloc[100] = 1.0
    load.to_csv("load_scale.csv", sep=";", decimal=",")
    result = run("plan garver6 --profiles load_scale.csv --decimal , --no-losses --no-ac-check --method milp")
    assert "Note: load_scale.csv: read 240 steps of 1 h" in result.stderr
    printed = result.stdout
    assert "Investment cost: 110\n" in printed and "Checked: 240 steps" in printed
    assert "2030-01-05 04:00:00" in printed


def test_profiles_of_the_study_and_of_stages(keywords):
    Path("in").mkdir()
    for name, factor in (("in/all.csv", 0.5), ("in/late.csv", 0.7), ("other.csv", 0.9)):
        Path(name).write_text(f"load_scale\n{factor}\n")
    stages = '[[stages]]\nname = "a"\n[[stages]]\nname = "b"\nprofiles = { load_scale = "late.csv", hours = 3 }'
    Path("in/s.toml").write_text(f'format_version = 1\ngrid = "garver6"\nprofiles = "all.csv"\n{stages}')
    run("plan in/s.toml --stage-profiles a=other.csv --no-redispatch --distributed-slack", code=130)
    read = [keywords["profiles"], *(stage.profiles for stage in keywords["stages"])]
    assert [(own.load_scale[0], own.hours) for own in read] == [(0.5, None), (0.9, None), (0.7, 3)]
    assert keywords["distributed_slack"]
    assert "one of the inputs" in run("plan in/s.toml -o in/late.csv", code=3).stderr
    assert "the stages are a, b" in run("plan in/s.toml --stage-profiles c=other.csv", code=3).stderr
    first = pp_tnep.cases.garver6_stages()[0]
    run("plan garver6_stages --stage-profiles", f"{first.name}=other.csv", code=130)
    assert dataclasses.replace(keywords["stages"][0], profiles=None) == first


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("plan garver6 --time-limit -1 --workers 0", "--time-limit: must be a positive number, not -1"),
        ("suggest garver6 --max-length -5", "--max-length: must be"),
        ("plan bare.json", "Give a sheet with --candidates FILE"),
        ("plan broken.json", "broken.json, table load, row 0, column p_mw"),
        ("plan s.toml", "s.toml, seed: must be"),
        ("plan garver6 -c odd.csv", "as in --column 'My header=cost'"),
        ("plan garver6 --profiles gap.csv", "give --set profiles.hours=1 if"),
        ("plan garver6 -c list.csv --n-minus-1 --no-losses --method vgch", "exempt it with --set 'n_minus_1.exempt="),
    ],
)
def test_errors_speak_of_flags_and_files(line, message):
    net = pp_tnep.cases.garver6()
    Path("list.csv").write_text(SHEET.format(most=3))
    Path("odd.csv").write_text("from,to,x_pu\n1,2,0.1\n")
    Path("gap.csv").write_text("time,load_scale\n" + "".join(f"2030-01-01 0{h}:00,1\n" for h in (0, 1, 2, 4, 5)))
    Path("s.toml").write_text('format_version = 1\ngrid = "garver6"\nseed = -1')
    if "json" in line:
        net.load.loc[0, "p_mw"] = None if "broken" in line else 1.0
        net.pop("" if "broken" in line else "tnep_candidate", None)
        pp.to_json(net, line.split()[1])
    result = CliRunner().invoke(app, line.split())
    assert result.exit_code in (3, 4) and message in result.stderr
    assert not re.search(r"`|Options\(|=(True|False|'|\{)|\w\(\)|\bnet\.\w", result.stderr)


def test_the_headers_of_a_plan_sheet_may_be_spelt_as_words(tmp_path):
    (tmp_path / "built.csv").write_text("Candidate,From Bus,To Bus,Circuits\n10,2,4,1\n")
    assert read_built(tmp_path / "built.csv").iloc[0][["candidate", "from_bus", "to_bus"]].tolist() == [10, 2, 4]
