import shutil

import pandapower as pp
import pytest

import pp_tnep
from tests.conftest import HOSTILE
from tests.tables import nets

QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@pytest.fixture
def page(tmp_path):
    def write(expanded, **options):
        pp_tnep.write_report(expanded, tmp_path / "plan.html", **options)
        return (tmp_path / "plan.html").read_text(encoding="utf-8")

    return write


def test_a_browser_shows_the_plan_with_names_as_text_and_fetches_nothing(staged_plan, page, tmp_path):
    playwright = pytest.importorskip("playwright.sync_api", reason="playwright is not installed")
    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if chromium is None:
        pytest.skip("there is no Chromium on PATH")
    page(staged_plan, cost_unit="<b>M$", explanation=pp_tnep.explain(staged_plan, time_limit=0))
    address, requests, complaints = (tmp_path / "plan.html").as_uri(), [], []
    with playwright.sync_playwright() as driver:
        tab = driver.chromium.launch(executable_path=chromium, args=QUIET).new_page(offline=True)
        tab.on("request", lambda request: requests.append(request.url))
        for event in ("console", "pageerror", "dialog"):
            tab.on(event, lambda complaint: complaints.append(complaint))
        tab.goto(address)
        built = staged_plan.res_tnep_built
        assert tab.inner_text("#answer").startswith(f"Build {built.circuits.sum()} new circuits")
        costs = tab.locator("#projects tbody td:nth-child(6)").all_inner_texts()
        assert list(map(float, costs)) == built.cost.tolist()
        assert tab.title() == f"Expansion plan for {HOSTILE[0]}"
        assert tab.locator("script, img, b").count() == 0
        assert {HOSTILE[1], HOSTILE[3], HOSTILE[4]} <= set(tab.locator("#map svg text").all_text_contents())
        assert tab.pdf().startswith(b"%PDF")
    assert (requests, complaints) == ([address], [])


def test_the_answer_comes_first_and_the_result_is_unchanged(garver_plan, page):
    before = pp.to_json(garver_plan)
    html = page(garver_plan, title="Grid 2040", cost_unit="M$")
    assert pp.to_json(garver_plan) == before
    parts = ["Build 4 new circuits, for 110\xa0M$.", "proved", "Fails", 'id="map"', "MW are shed", 'id="alternatives"']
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
    with pytest.raises(pp_tnep.InputError, match="ac_check"):
        page(garver_plan, ac_check="yes")
    with pytest.raises(pp_tnep.InputError, match="no folder"):
        pp_tnep.write_report(garver_plan, tmp_path / "nowhere" / "plan.html")
    assert not list(tmp_path.iterdir())
