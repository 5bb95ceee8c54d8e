import lxml.html
import pandapower as pp
import pytest

import pp_tnep
from tests.conftest import HOSTILE
from tests.tables import nets

from .test_appraisal import PRICES, windy_coast


@pytest.fixture(scope="module")
def plans():
    net = windy_coast()
    net.bus["name"] = HOSTILE[:2]
    built = {HOSTILE[0]: {0: 1}, HOSTILE[1]: {0: 1, 1: 1}, "none": {}}
    return {name: pp_tnep.evaluate(net, None, each, losses=False, costs=PRICES) for name, each in built.items()}


def rows_of(page, table):
    return {
        row[0].text_content(): [cell.text_content() for cell in row[1:]] for row in page.xpath(f"id('{table}')//tr")
    }


def test_totals_and_projects_worked_out_by_hand(plans, tmp_path):
    comparison = pp_tnep.compare(plans)
    assert comparison.projects.to_numpy().tolist() == [[1, 1, 0], [0, 1, 0]]
    assert list(comparison.totals) == list(comparison.projects) == list(plans)
    for figure, values in {
        "investment_cost": [10, 14, 0],
        "generation_cost": [4, 1.5, 6],
        "shed_mwh": [0, 0, 6e4],
    }.items():
        assert comparison.totals.loc[figure].tolist() == pytest.approx(values)
    assert "\x1b" not in repr(comparison)
    pp_tnep.write_comparison(comparison, tmp_path / "plans.html", cost_unit="M$")
    page = lxml.html.parse(tmp_path / "plans.html").getroot()
    assert rows_of(page, "year")["Generation cost, M$"] == ["4.00", "1.50", "6.00"]
    assert rows_of(page, "projects")["Candidate"][1:] == list(plans)
    assert len(page.xpath("id('differences')//svg")) == 2 and not page.xpath("//script")


def test_without_operation_and_with_equal_plans(plans):
    comparison = pp_tnep.compare(dict.fromkeys("ab", plans["none"]), operation=False)
    assert comparison.totals.index.tolist() == ["investment_cost", "objective", "circuits"]
    assert comparison.differences.empty and "the same circuits" in repr(comparison)


def test_what_cannot_be_compared(plans):
    other = windy_coast()
    other.tnep_candidate.loc[0, "to_bus"] = pp.create_bus(other, 230)
    renumbered = pp_tnep.evaluate(other, None, {}, losses=False)
    for given, message in (
        ({"a": plans["none"]}, "two results or more"),
        (plans["none"], "two results or more"),
        ({"a": plans["none"], "b": nets.feeder()}, "row b: this is not a result"),
        ({"a": plans[HOSTILE[0]], "b": renumbered}, "row b: candidate 0 is"),
    ):
        with pytest.raises(pp_tnep.InputError, match=message):
            pp_tnep.compare(given)


def test_the_report_of_a_priced_study_has_its_year_with_and_without_the_plan(plans, tmp_path):
    path, parts = tmp_path / "plan.html", {"explanation": False, "ac_check": False, "appraisal": False}
    pp_tnep.write_report(plans[HOSTILE[0]], path, **parts)
    page = lxml.html.parse(path).getroot()
    assert rows_of(page, "totals")["Load shed, MWh"] == ["60,000", "0", "-60,000"]
    assert float(rows_of(page, "gains")["Total"][0]) == 62
    assert len(page.xpath("id('operation')//svg")) == 2 and not page.xpath("id('operation')//script")
    with pytest.raises(pp_tnep.InputError, match="another plan"):
        pp_tnep.write_report(plans["none"], path, operation=pp_tnep.operate(plans[HOSTILE[0]]), **parts)
