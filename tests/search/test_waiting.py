"""Ctrl-C while HiGHS or the final check keeps the caller waiting."""

import signal
import threading
from types import SimpleNamespace

import pytest

import pp_tnep
from benchmarks.reference.grid_case import classic
from pp_tnep.model import solver
from pp_tnep.model.clock import Clock, TimeUp
from pp_tnep.model.waiting import Run
from pp_tnep.search import finalists, solve
from pp_tnep.search.interrupt import FinalCheck
from pp_tnep.search.settings import Settings
from tests.model.studies import from_cases


@pytest.fixture(autouse=True)
def _usual_handler():
    """A test run in the background inherits one that ignores Ctrl-C."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, inherited)


def press_in_final_check(monkeypatch, times):
    assess, left = finalists.assess, [signal.SIGINT] * times

    def pressed(*arguments):
        while left:
            signal.raise_signal(left.pop())
        return assess(*arguments)

    monkeypatch.setattr(finalists, "assess", pressed)


def test_the_first_ctrl_c_says_what_is_awaited_and_the_second_aborts(monkeypatch, caplog):
    press_in_final_check(monkeypatch, 1)
    assert pp_tnep.plan(pp_tnep.cases.garver6(), losses=False).res_tnep["investment_cost"] == 110
    assert "Waiting for the final check" in caplog.text and "A second Ctrl-C aborts" in caplog.text
    press_in_final_check(monkeypatch, 2)
    with pytest.raises(KeyboardInterrupt):
        pp_tnep.plan(pp_tnep.cases.garver6(), losses=False)


def test_one_ctrl_c_ends_the_search_within_another_call(monkeypatch, garver_plan):
    for call in (lambda: pp_tnep.suggest_candidates(pp_tnep.cases.garver6()), lambda: pp_tnep.explain(garver_plan)):
        press_in_final_check(monkeypatch, 1)
        with pytest.raises(KeyboardInterrupt):
            call()


def test_a_final_check_that_will_overrun_gives_one_estimate(caplog):
    clock = SimpleNamespace(elapsed=50.0, interrupted=False)
    check = FinalCheck(clock, 60)
    check.begin()
    for clock.elapsed, share in ((55.0, 0.1), (60.0, 0.2)):
        check.advance(share)
    assert caplog.messages == ["The final check needs about 45 s more, and will overrun the time limit."]


def test_ctrl_c_is_heard_while_native_code_is_silent():
    run, released = Run(), threading.Event()

    def silent():
        signal.raise_signal(signal.SIGINT)
        released.wait(60)

    with pytest.raises(KeyboardInterrupt):
        run.aside(silent, lambda: False)
    assert run.failed
    released.set()


def test_an_error_in_a_callback_is_raised_only_once_the_run_has_ended():
    run, seen = Run(), []

    def work():
        run.call(Clock(0).check)
        seen.append(run.failed)

    with pytest.raises(TimeUp):
        run.aside(work, lambda: False)
    assert seen == [True]


def test_listening_to_the_solver_changes_no_result(monkeypatch):
    study, threads = from_cases([classic("ieee24")]), set()
    usual = solve(study, Settings(method="milp"))
    monkeypatch.setattr(solver, "_LONG_MIP_ROWS", 0)
    monkeypatch.setattr(solver, "_LONG_LP_ENTRIES", 0)
    heard = solve(study, Settings(method="milp", on_progress=lambda _: threads.add(threading.current_thread())))
    assert (heard.best.investment, heard.optimal, heard.lp_solves) == (152, True, usual.lp_solves)
    assert threads <= {threading.current_thread()}
