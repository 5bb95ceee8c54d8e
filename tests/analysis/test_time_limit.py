"""The analyses keep their time limit, on a clock that only assessed steps move."""

import math
from types import SimpleNamespace

import numpy as np
import pandapower as pp
import pandas as pd
import pytest

import pp_tnep
from pp_tnep import Costs, InputError, Profiles
from pp_tnep.analysis import indicators, replacement, take_out
from pp_tnep.model import clock
from pp_tnep.model.operation.verification import assess
from tests.tables import nets

STEPS = 3360  # enough for a long study
STORE_STEPS = 240
LOAD_MW = 170 + 60 * np.sin(np.arange(STEPS) * 2 * np.pi / 24) + np.linspace(0, 1, STEPS)


def year(with_store=False):
    """Each of two towns has a cheap supply beyond a line that the plan doubles, and a dear one of its own."""
    net = nets.buses(3)
    pp.create_gen(net, 0, 0, slack=True, min_p_mw=0, max_p_mw=1000)
    pp.create_poly_cost(net, 0, "gen", 10)
    for town in (1, 2):
        nets.line(net, 0, town)
        nets.offer(net, 0, town, 10 * town)
        pp.create_load(net, town, 1)
        pp.create_poly_cost(net, pp.create_gen(net, town, 0, min_p_mw=0, max_p_mw=300), "gen", 30)
    load = pd.DataFrame({0: LOAD_MW, 1: LOAD_MW}, pd.date_range("2030-01-01", periods=STEPS, freq="h"))
    if with_store:
        pp.create_storage(net, 1, 0, 500, min_p_mw=-50, max_p_mw=50, controllable=True)
        load = load.head(STORE_STEPS)
    study = {"profiles": Profiles(load_mw=load), "costs": Costs(generation=True), "losses": False}
    return pp_tnep.evaluate(net, None, {0: 1, 1: 1}, **study)


@pytest.fixture(scope="module")
def expanded():
    return year()


@pytest.fixture
def watch(monkeypatch):
    watch = SimpleNamespace(now=0.0, per_step=1.0)
    monkeypatch.setattr(clock, "time", SimpleNamespace(perf_counter=lambda: watch.now))

    def timed(study, *arguments, **keywords):
        assessment = assess(study, *arguments, **keywords)
        watch.now += watch.per_step * len(study.conditions)
        return assessment

    for module in (indicators, replacement, take_out):
        monkeypatch.setattr(module, "assess", timed)
    return watch


def test_a_limit_that_is_never_reached_changes_nothing(watch):
    expanded = year(with_store=True)
    unlimited = pp_tnep.appraise(expanded, method="toot", time_limit=math.inf)
    limited = pp_tnep.appraise(expanded, method="toot", time_limit=4 * STORE_STEPS)
    pd.testing.assert_frame_equal(limited, unlimited)
    assert limited.attrs["notes"] == []


def test_appraise_samples_the_steps_to_fit(expanded, watch):
    table = pp_tnep.appraise(expanded, time_limit=1000)
    assert 500 < watch.now <= 1000
    saving = 20 * (np.minimum(LOAD_MW, 200) - 100).sum()
    assert table["toot_generation_cost"].tolist() == pytest.approx([-saving] * 2, rel=0.05)
    assert [note[:22] for note in table.attrs["notes"]] == ["TOOT is estimated from", "PINT is estimated from"]


def test_steps_that_were_asked_for_stand_and_the_dearest_project_comes_first(expanded, watch, caplog):
    table = pp_tnep.appraise(expanded, method="pint", steps=24, time_limit=45)
    assert table["pint_benefit"].isna().tolist() == [True, False]
    assert "takes about 72 s" in caplog.messages[0]
    assert "1 of 2 projects unexamined" in caplog.messages[-1]


def test_a_sample_with_a_store_keeps_whole_days(watch):
    expanded = year(with_store=True)
    table = pp_tnep.appraise(expanded, {"first": 0}, method="toot", time_limit=200)
    assert "estimated from 48 of" in table.attrs["notes"][0]
    whole = pp_tnep.appraise(expanded, {"first": 0}, method="toot", steps="all")
    assert table["toot_generation_cost"][0] == pytest.approx(whole["toot_generation_cost"][0], rel=1e-3)


def test_explain_samples_the_steps_and_says_so(expanded, watch):
    watch.per_step = 0.01
    reasons = pp_tnep.explain(expanded, time_limit=0)
    assert watch.now <= 20
    assert reasons["reason"].tolist() == ["operation"] * 2
    assert "are estimated from" in reasons.attrs["notes"][0] and "are estimated from" in repr(reasons)


def test_explain_warns_first_and_marks_what_it_leaves_out(expanded, watch, caplog, tmp_path):
    reasons = pp_tnep.explain(expanded, time_limit=15)
    assert "time_limit leaves" in caplog.messages[0]
    skipped = reasons.iloc[0]
    assert (skipped.reason, skipped.feasible_without, skipped.replacement) == ("unexamined", None, "Not looked for.")
    assert math.isnan(skipped.operating_saving)
    pp_tnep.write_report(expanded, tmp_path / "plan.html", ac_check=False, time_limit=15)
    assert "projects unexamined" in (tmp_path / "plan.html").read_text(encoding="utf-8")


def test_a_faulty_limit_is_refused(expanded, tmp_path):
    for call in (
        lambda: pp_tnep.appraise(expanded, time_limit="soon"),
        lambda: pp_tnep.write_report(expanded, tmp_path / "plan.html", time_limit=-1),
        lambda: pp_tnep.suggest_candidates(nets.feeder(), time_limit=0),
    ):
        with pytest.raises(InputError, match="time_limit"):
            call()
