import json
import re
import shutil

import lxml.html
import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_tnep
from pp_tnep.report.ac_verdict import checked_in_ac
from tests.conftest import HOSTILE
from tests.tables import nets

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture
def page(tmp_path):
    def write(expanded, **options):
        pp_tnep.write_report(expanded, tmp_path / "plan.html", **options)
        return (tmp_path / "plan.html").read_text(encoding="utf-8")

    return write


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if chromium is None:
        pytest.skip("there is no Chromium on PATH")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=chromium, args=QUIET)


@pytest.fixture
def opened(browser, page, tmp_path):
    """A report in the browser, which must fetch nothing and complain of nothing."""
    tab, address, requests, complaints = browser.new_page(offline=True), (tmp_path / "plan.html").as_uri(), [], []
    tab.on("request", lambda request: requests.append(request.url))
    for event in ("console", "pageerror", "dialog"):
        tab.on(event, lambda complaint: complaints.append(complaint))

    def open_report(expanded, **options):
        page(expanded, **options)
        tab.goto(address)
        tab.wait_for_selector("html.drawn")
        return tab

    yield open_report
    tab.close()
    assert (requests, complaints) == ([address], [])


def data_of(html):
    return json.loads(re.search(r'id="data">(.*?)</script>', html)[1])


def test_a_browser_shows_the_plan_with_names_as_text(staged_plan, opened):
    tab = opened(staged_plan, cost_unit="<b>M$", explanation=pp_tnep.explain(staged_plan, time_limit=0), appraisal=True)
    built, labels = staged_plan.res_tnep_built, tab.locator("#grid .annotation-text")
    assert tab.inner_text("#answer").startswith(f"Build {built.circuits.sum()} new circuits")
    costs = tab.locator("#projects tbody td:nth-child(6)").all_inner_texts()
    assert list(map(float, costs)) == built.cost.tolist()
    assert tab.title() == f"Expansion plan for {HOSTILE[0]}"
    assert (tab.locator("img, b").count(), tab.locator("script").count()) == (0, 3)
    for texts in (tab.locator("#map .still text"), labels):
        assert {HOSTILE[1], HOSTILE[3], HOSTILE[4]} <= set(texts.all_text_contents())

    tab.locator("#grid").scroll_into_view_if_needed()
    dot = tab.locator("#grid .trace:has(.point)").last.locator(".point").first.bounding_box()
    tab.mouse.move(dot["x"] + dot["width"] / 2, dot["y"] + dot["height"] / 2)
    assert tab.text_content("#grid .hovertext") == HOSTILE[0]

    def badges():
        return {text for text in labels.all_text_contents() if text.startswith("#")}

    tab.select_option("#map select", "0")
    assert badges() == {f"#{k + 1}" for k in range((built.stage == 0).sum())}
    tab.check("[value=before]")
    assert not badges()
    assert tab.pdf().startswith(b"%PDF")


def radial_year():
    """Sixteen loads, each on a line of 100 MW, in two days. Load k reaches 110 + k MW, at 18:00 of the second."""
    net = nets.buses(17, geodata=[(k % 5, k // 5) for k in range(17)])
    pp.create_ext_grid(net, 0)
    for bus in range(1, 17):
        pp.create_load(net, bus, 110 + bus)
        nets.line(net, 0, bus)
        nets.offer(net, 0, bus, bus, max_circuits=2)
    factor = pd.Series(0.4, pd.date_range("2030-01-01", periods=48, freq="h"))
    factor.iloc[[7, 42]] = 0.8, 1.0
    return net, {"profiles": pp_tnep.Profiles(load_scale=factor), "redispatch": False, "losses": False}


def test_the_tables_sort_and_filter_and_a_number_leads_to_its_project(opened):
    net, study = radial_year()
    tab = opened(pp_tnep.evaluate(net, None, dict.fromkeys(range(16), 1), **study), explanation=False, ac_check=False)
    assert tab.inner_text("#overloaded").startswith("Without the plan, some branch is overloaded in 2 hours.")
    assert (tab.locator("#calendar .hm").count(), tab.locator("#curves .js-plotly-plot").count()) == (1, 6)
    tab.click("#projects th:last-child button")
    costs = tab.locator("#projects tbody tr:visible td:last-child")
    assert costs.all_inner_texts() == [str(cost) for cost in range(16, 0, -1)]
    tab.fill("#plan [type=search]", "0-12")
    assert costs.all_inner_texts() == ["12"]
    tab.click("#projects tr:visible .badge")
    assert tab.evaluate("d => d.layout.yaxis.range[1] - d.layout.yaxis.range[0]", tab.query_selector("#grid")) < 0.9


def test_curves_and_calendar_follow_the_load(page):
    net, study = radial_year()
    html = page(pp_tnep.evaluate(net, None, dict.fromkeys(range(1, 16), 1), **study), explanation=False, ac_check=False)
    (stage,) = data_of(html)["stages"]
    before, after = (np.array(stage["calendar"][key]) for key in ("before", "after"))
    assert stage["calendar"]["days"] == ["2030-01-01", "2030-01-02"]
    assert (before[7, 0], before[18, 1], before.sum(), after[18, 1], after.sum()) == (1, 16, 17, 1, 1)
    worst = stage["curves"][0]
    assert worst["name"] == "line 0\N{EN DASH}16"
    at = np.searchsorted(worst["hours"], [0.5, 1.5, 30])
    assert np.array([worst["before"], worst["after"]])[:, at] == pytest.approx(np.outer([126, 63], [1, 0.8, 0.4]))


def test_of_long_profiles_the_ac_check_runs_the_extreme_steps_under_their_own_numbers(monkeypatch):
    monkeypatch.setattr("pp_tnep.report.ac_verdict._WHOLE_WORK", 0)
    monkeypatch.setattr("pp_tnep.report.ac_verdict._MOST_LOADED", 1)
    profiles = pp_tnep.Profiles(load_mw=pd.DataFrame({0: [50.0, 10, 40, 20, 60, 99, 70]}))
    report, _ = checked_in_ac(pp_tnep.evaluate(nets.feeder(), None, {}, profiles=profiles, losses=False), True)
    assert report.states["scenario"].tolist() == [1, 3, 5, 6]
    assert report.states["verdict"].tolist() == ["holds", "holds", "holds_adjusted", "holds"]
    assert report.notes[0].startswith("Only 4 of 7 steps")


def test_loadings_without_the_plan_are_pandapowers_after_the_worst_outage(page):
    net = nets.feeder(90)
    pp.create_load(net, pp.create_bus(net, 230), 50)
    for ends in ((0, 1), (1, 2), (0, 2)):
        nets.line(net, *ends, rating_mw=80)
    nets.offer(net, 0, 2, 1)
    expanded = pp_tnep.evaluate(net, None, {0: 1}, redispatch=False, n_minus_1=True, losses=False)
    html = page(expanded, explanation=False, ac_check=False)
    rows = lxml.html.fromstring(html[: html.index("<script")]).xpath("//*[@id='branches']/tr")
    worst = np.zeros(len(net.line))
    for failed in net.line.index:
        net.line["in_service"] = net.line.index != failed
        pp.rundcpp(net)
        worst = np.fmax(worst, net.res_line.loading_percent)
    names = [
        name.replace("-", "\N{EN DASH}")
        for name in ("line 0-1 [index 0]", "line 0-1 [index 1]", "line 1-2", "line 0-2")
    ]
    assert {row[0].text: float(row[2].text) for row in rows if row[2].text} == pytest.approx(
        dict(zip(names, worst, strict=True)), abs=0.06
    )


def test_a_priced_study_has_its_appraisal_and_costs_have_their_unit(page):
    net = nets.feeder()
    nets.offer(net, 0, 1, 10)
    costs = pp_tnep.Costs(shed_per_mwh=100, hours=1000, cost_unit=1e5)
    html = page(pp_tnep.plan(net, losses=False, costs=costs), cost_unit="M$", ac_check=False)
    (row,) = lxml.html.fromstring(html[: html.index("<script")]).xpath("//*[@id='toot']/tr")
    assert [cell.text for cell in row[1:]] == ["no", "10.00", "-50,000", "-1,000", "50.00", "40.00", "5.00"]
    assert "It saves 50\xa0M$ in operation" in html and "For 40\xa0M$ more" in html


def test_the_answer_comes_first_and_the_result_is_unchanged(garver_plan, page):
    before = pp.to_json(garver_plan)
    html = page(garver_plan, title="Grid 2040", cost_unit="M$")
    assert pp.to_json(garver_plan) == before
    parts = [
        "Build 4 new circuits, for 110\xa0M$.",
        "proved",
        "Needs equipment",
        'id="map"',
        "MW are shed",
        'id="alternatives"',
    ]
    positions = [html.index(part) for part in (*parts, 'id="inputs"')]
    assert positions == sorted(positions)


def test_a_plan_for_ac(ac_plan, page):
    html = page(ac_plan)
    assert all(part in html for part in ("Build 1 new shunt", "capacitor", "Passes", "undervoltage at bus 1"))


def test_a_plan_that_fails_is_not_recommended(page):
    html = page(pp_tnep.evaluate(nets.feeder(150), None, {}, losses=False, n_minus_1=True), ac_check=False)
    assert all(part in html for part in ("does not meet", "50 MW shed", "Not checked", "Where the grid falls short"))


def test_bad_input_leaves_no_file(garver_plan, ac_plan, page, tmp_path):
    with pytest.raises(pp_tnep.InputError, match="another plan"):
        page(garver_plan, explanation=pp_tnep.explain(ac_plan), ac_check=False)
    with pytest.raises(pp_tnep.InputError, match="a table that appraise returned"):
        page(garver_plan, appraisal=garver_plan.res_tnep_built)
    with pytest.raises(pp_tnep.InputError, match="ac_check"):
        page(garver_plan, ac_check="yes")
    with pytest.raises(pp_tnep.InputError, match="no folder"):
        pp_tnep.write_report(garver_plan, tmp_path / "nowhere" / "plan.html")
    assert not list(tmp_path.iterdir())
