"""`summary` says what to build, and what was and was not checked."""

import gzip
from pathlib import Path

import pandapower as pp
import pandas as pd
import pytest
from rich.cells import cell_len

import pp_tnep
from pp_tnep import OutageOptions
from tests.tables.nets import ring


def said(expanded):
    """On one line, once it is seen to suit a terminal."""
    summary = pp_tnep.summary(expanded)
    assert str(summary) == repr(summary)
    assert all(cell_len(line) <= 80 and line.isprintable() for line in str(summary).split("\n"))
    return " ".join(str(summary).split())


def test_a_saved_plan(garver_plan):
    text = said(garver_plan)
    assert "4 6 line 3 90" in text and "Investment cost: 110 Status: optimal" in text
    assert "without losses Generators: redispatched freely" in text
    assert "Not checked: AC power flow (voltages, reactive power); outages (N-1)" in text


def test_corrective_n_minus_1_gives_the_loading_that_pandapower_finds_before_the_redispatch():
    net = ring()
    pp.create_gen(net, 1, p_mw=0, min_p_mw=0, max_p_mw=200)
    expanded = pp_tnep.evaluate(net, None, {}, losses=False, n_minus_1=True)
    text, loadings = said(expanded), []
    for line in expanded.line.index:
        expanded.line["in_service"] = expanded.line.index != line
        pp.rundcpp(expanded, numba=False)
        loadings.append(100 * expanded.res_line.p_from_mw.abs().max() / (3**0.5 * 110 * 0.645))
    assert "free and unlimited redispatch" in text and f"highest loading is {max(loadings):.0f}%" in text


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"n_minus_1": OutageOptions(preventive=True, exempt=[("line", 2)])}, ["Preventive", "N-1: line North"]),
        ({"n_minus_1": OutageOptions(redispatch_limit_mw=20, emergency_rating=1.2)}, ["most 20 MW", "120% of"]),
        ({"redispatch": False, "shed_tolerance_mw": 5}, ["held at their set points", "up to 5 MW"]),
    ],
)
def test_assumptions(options, words):
    text = said(pp_tnep.evaluate(ring(), None, {0: 2, 1: 1}, losses=False, **options))
    assert [word for word in words if word not in text] == []


def test_names_are_never_markup(staged_plan):
    assert "2 scenarios in each of 3 stages" in said(staged_plan)
    html = pp_tnep.summary(staged_plan)._repr_html_()
    assert "&lt;script&gt;" in html and "<script" not in html and "<img" not in html and "\x1b" not in html


def test_a_plan_for_ac_and_one_that_fails_there(ac_plan):
    assert "shunt" in said(ac_plan) and "AC" not in pp_tnep.summary(ac_plan).scope["Not checked"]
    failing = pp.pandapowerNet(ac_plan)
    failing["res_tnep"] = ac_plan.res_tnep | {"status": "fails_in_ac", "ac_states_failed": 2, "ac_states": 60}
    assert "Status: FAILS IN AC in 2 of 60 steps" in said(failing)


def test_a_large_plan_shows_its_dearest_rows():
    net = ring()
    many = pd.concat([net.tnep_candidate[:1]] * 25, ignore_index=True).assign(cost=range(1, 26), name="long " * 30)
    assert "and 15 circuits in 15 cheaper rows, for 120" in said(
        pp_tnep.evaluate(net, many, dict.fromkeys(range(25), 1))
    )


def test_results_of_earlier_formats():
    folder = Path(__file__).parents[1] / "tables"
    assert "gap 42.8%" in said(pp.from_json(folder / "result_format_1.json"))
    text = gzip.decompress((folder / "result_format_2.json.gz").read_bytes()).decode()
    assert "Checked: 72 steps" in said(pp.from_json_string(text))
