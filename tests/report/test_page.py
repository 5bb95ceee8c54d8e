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
from pp_tnep.report.equipment import equipment_of
from pp_tnep.report.html import check_page_path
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


@pytest.fixture(scope="module")
def shared_tab(browser):
    return browser.new_page(offline=True, has_touch=True)


@pytest.fixture
def opened(shared_tab, page, tmp_path):
    """A report in the browser, which must fetch nothing and complain of nothing."""
    tab, address, requests, complaints = shared_tab, (tmp_path / "plan.html").as_uri(), set(), []
    listeners = {event: lambda complaint: complaints.append(complaint) for event in ("console", "pageerror", "dialog")}
    listeners["request"] = lambda request: requests.add(request.url.partition("#")[0])
    for event, listener in listeners.items():
        tab.on(event, listener)

    def open_report(expanded, **options):
        page(expanded, **options)
        tab.set_viewport_size({"width": 1280, "height": 720})
        tab.goto(address)
        tab.wait_for_selector("html.drawn")
        return tab

    yield open_report
    for event, listener in listeners.items():
        tab.remove_listener(event, listener)
    assert (requests, complaints) == ({address}, [])


def view(tab):
    """The map's left edge and its width, once it is drawn."""
    return tab.evaluate("""async () => {
        await new Promise(requestAnimationFrame);
        const [left, right] = document.getElementById("grid").layout.xaxis.range;
        return [left, right - left];
    }""")


def fits_a_phone(tab):
    tab.set_viewport_size({"width": 390, "height": 800})
    return tab.evaluate("[...document.querySelectorAll('.scroll')].every(box => box.scrollWidth <= box.clientWidth)")


def parsed(html):
    return lxml.html.fromstring(html[: html.index("<script")])


def data_of(html):
    return json.loads(re.search(r'id="data">(.*?)</script>', html)[1])


def test_a_browser_shows_the_plan_with_names_as_text(staged_plan, opened):
    tab = opened(staged_plan, cost_unit="<b>M$", explanation=pp_tnep.explain(staged_plan, time_limit=0), appraisal=True)
    built, labels = staged_plan.res_tnep_built, tab.locator("#grid .annotation-text")
    assert tab.inner_text("#answer").startswith(f"Build {built.circuits.sum()} new circuits")
    costs = tab.locator("#projects tbody td:nth-child(8)").all_inner_texts()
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

    tab.locator("#grid .annotation", has_text="#1").click()
    assert tab.evaluate("document.activeElement.closest('#reasons tr:target').id") == "reason-1"
    tab.go_back()
    tab.select_option("#map select", "0")
    assert badges() == {f"#{k + 1}" for k in range((built.stage == 0).sum())}
    tab.check("[value=before]")
    assert not badges()
    tab.locator("#projects .badge").last.click()
    tab.go_back()
    view(tab)
    assert (tab.input_value("#map select"), tab.is_checked("[value=after]")) == (str(built.stage.max()), True)
    assert f"#{len(built)}" in badges()

    links, sections = (
        tab.locator(selector).evaluate_all("all => all.map(each => each.hash ?? `#${each.id}`)")
        for selector in ("nav a", "section")
    )
    assert links == sections
    assert fits_a_phone(tab)


def radial_year():
    """Sixteen loads, each on a line of 100 MW, in two days. Load k reaches 110 + k MW, at 18:00 of the second."""
    net = nets.buses(17, geodata=[(k % 5, k // 5) for k in range(17)])
    pp.create_ext_grid(net, 0)
    for bus in range(1, 17):
        pp.create_load(net, bus, 110 + bus)
        nets.line(net, 0, bus)
        nets.offer(net, 0, bus, bus, max_circuits=2)
    net.line.loc[4, "name"] = "Mühlbach West"
    factor = pd.Series(0.4, pd.date_range("2030-01-01", periods=48, freq="h"))
    factor.iloc[[7, 42]] = 0.8, 1.0
    return net, {"profiles": pp_tnep.Profiles(load_scale=factor), "redispatch": False, "losses": False}


def test_the_tables_and_the_map_follow_mouse_keys_and_fingers(opened):
    net, study = radial_year()
    tab = opened(pp_tnep.evaluate(net, None, dict.fromkeys(range(16), 1), **study), explanation=False, ac_check=False)
    assert tab.inner_text("#overloaded").startswith("Without the plan, some branch is overloaded in 2 hours.")
    assert (tab.locator("#calendar .hm").count(), tab.locator("#curves .js-plotly-plot").count()) == (1, 6)
    tab.click("#projects th:last-child button")
    costs = tab.locator("#projects tbody tr:visible td:last-child")
    assert costs.all_inner_texts() == [str(cost) for cost in range(16, 0, -1)]
    tab.focus("#plan [type=search]")
    for key in ("Tab", "Tab", "ArrowDown"):
        tab.keyboard.press(key)
    assert tab.inner_text(":focus") == "#15"
    tab.keyboard.press("Tab")
    assert not tab.locator("#plan :focus").count()

    tab.fill("#loading [type=search]", "west muhlbach")
    assert tab.locator("#branches tbody tr:visible small").all_inner_texts() == ["Mühlbach West"]
    for query, found in (("0-1", "1"), ("12 0", "12"), ("0\N{EN DASH}12 ", "12")):
        tab.fill("#plan [type=search]", query)
        assert costs.all_inner_texts() == [found]
    tab.emulate_media(media="print")
    assert tab.locator("#projects tfoot td").all_inner_texts() == ["Total of 1 of 16 rows", "12"]
    assert tab.locator("#plan .filter .note:visible").all_inner_texts() == [
        "Filtered by “0\N{EN DASH}12”: 1 of 16 rows"
    ]
    tab.emulate_media(media="null")

    whole = view(tab)[1]
    tab.click("#projects tr:visible .badge")
    tab.wait_for_selector("#grid:focus")
    left, width = view(tab)
    assert width < whole
    tab.keyboard.press("ArrowRight")
    assert view(tab) == pytest.approx([left + 0.2 * width, width], rel=0.01)
    tab.keyboard.press("+")
    assert view(tab)[1] == pytest.approx(width / 1.5, rel=0.01)
    tab.keyboard.press("0")
    tab.hover("#grid")
    top = tab.evaluate("scrollY")
    tab.mouse.wheel(0, 30)
    tab.wait_for_function("top => scrollY > top", arg=top)
    assert view(tab)[1] == pytest.approx(whole, rel=0.01)
    tab.locator("#grid .annotation", has_text="#16").click()  # its row is filtered away
    assert tab.is_visible("#project-16:target") and tab.inner_text("#projects tfoot td:last-child") == "136"

    assert fits_a_phone(tab)
    tab.locator("#grid").scroll_into_view_if_needed()
    width, middle = view(tab)[1], tab.locator("#grid").bounding_box()["y"] + 200
    fingers = tab.context.new_cdp_session(tab)
    for kind, spread in (("touchStart", 40), ("touchMove", 80), ("touchEnd", 0)):
        points = [{"x": 195 + side * spread, "y": middle} for side in (-1, 1) if spread]
        fingers.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})
    assert view(tab)[1] < 0.6 * width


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
    rows = parsed(html).xpath("//*[@id='branches']/tr")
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
    assert {"with it, worst outage", "without it"} <= set(parsed(html).xpath("id('outages')//text/text()"))


def test_a_priced_study_has_its_appraisal_and_costs_have_their_unit(page):
    net = nets.feeder()
    nets.offer(net, 0, 1, 10)
    costs = pp_tnep.Costs(shed_per_mwh=100, hours=1000, cost_unit=1e5)
    html = page(pp_tnep.plan(net, losses=False, costs=costs), cost_unit="M$", ac_check=False)
    (row,) = parsed(html).xpath("//*[@id='toot']/tr")
    assert [cell.text for cell in row[1:]] == ["no", "40.00", "5.00", "50.00", "10.00", "50,000", "1,000"]
    assert "the study's 1 year, without discounting" in parsed(html).get_element_by_id("worth").text_content()
    assert "Check the plan in the AC power flow." in html
    assert "It saves 50\xa0M$ in operation" in html and "For 40\xa0M$ more" in html


def test_the_answer_comes_first_and_the_result_is_unchanged(garver_plan, page):
    before = pp.to_json(garver_plan)
    html = page(garver_plan, title="Grid 2040", cost_unit="M$")
    assert pp.to_json(garver_plan) == before
    parts = [
        "Build 4 new circuits, for 110\xa0M$.",
        "proved",
        "Needs equipment",
        "cannot be approved as it stands",
        "Add capacitors: up to",
        "100 MVA",
        'id="map"',
        "MW are shed",
        'id="alternatives"',
    ]
    positions = [html.index(part) for part in (*parts, 'id="inputs"')]
    assert positions == sorted(positions)


def test_a_plan_for_ac(ac_plan, page):
    html = page(ac_plan)
    assert all(
        part in html
        for part in ("Build 1 new shunt", "capacitor", "Passes", "can be approved", "undervoltage at bus 1")
    )


def test_a_diverged_check_is_told_in_sentences_and_has_no_figure(page):
    net = nets.feeder(50)
    net.load["q_mvar"] = 5000.0
    expanded = pp_tnep.evaluate(net, None, {}, losses=False)
    root = parsed(page(expanded, explanation=False, ac_check=pp_tnep.validate_ac(expanded)))
    advice = root.get_element_by_id("approval").text_content()
    assert "has no solution" in advice and "other set points" in advice and not set("_=") & set(advice)
    assert not root.xpath("id('ac')//figure")


def test_a_candidate_of_a_standard_type_has_its_conductor_and_rating():
    net = nets.feeder()
    pp_tnep.create_candidate(net, 0, 1, cost=1, length_km=10, std_type="490-AL1/64-ST1A 220.0")
    equipment = equipment_of(pp_tnep.evaluate(net, None, {0: 1}, losses=False), 0, "line")
    assert equipment == (pytest.approx(3**0.5 * 230 * 0.96), "MVA", "490-AL1/64-ST1A 220.0")


def test_a_plan_that_fails_is_not_recommended(page):
    html = page(pp_tnep.evaluate(nets.feeder(150), None, {}, losses=False, n_minus_1=True), ac_check=False)
    assert all(part in html for part in ("does not meet", "50 MW shed", "Not checked", "Where the grid falls short"))
    assert "It fails already in the DC model." in html


def test_bad_input_leaves_no_file(garver_plan, ac_plan, page, tmp_path):
    with pytest.raises(pp_tnep.InputError, match="another plan"):
        page(garver_plan, explanation=pp_tnep.explain(ac_plan, time_limit=0), ac_check=False)
    with pytest.raises(pp_tnep.InputError, match="a table that appraise returned"):
        page(garver_plan, appraisal=garver_plan.res_tnep_built, ac_check=False)
    with pytest.raises(pp_tnep.InputError, match="ac_check"):
        page(garver_plan, ac_check="yes")
    with pytest.raises(pp_tnep.InputError, match="no folder"):
        pp_tnep.write_report(garver_plan, tmp_path / "nowhere" / "plan.html")
    with pytest.raises(pp_tnep.InputError, match="in a browser and print it"):
        pp_tnep.write_report(garver_plan, tmp_path / "plan.PDF")
    for name in ("plan.htm", "plan", "plan.v2"):
        check_page_path(tmp_path / name)
    assert not list(tmp_path.iterdir())
