"""Ctrl-C, the time limit, and searching on several workers."""

import logging
import os
import random
import signal
import threading
import time
import warnings
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import highspy
import joblib
import numpy as np
import pytest
import threadpoolctl

import pp_tnep
from benchmarks.reference.grid_case import classic
from benchmarks.reference.textbook_milp import shed_mw
from pp_tnep.model.clock import Clock, TimeUp
from pp_tnep.search import islands, record, sizes, solve, steps
from pp_tnep.search.settings import GeneticOptions, Settings
from tests.model.studies import from_cases

ON_ISLANDS = Settings(workers=2, genetic=GeneticOptions(population=6, stall_iterations=4))


@pytest.fixture
def handler():
    """Python's own for Ctrl-C. A test run in the background inherits one that ignores it."""
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield signal.default_int_handler
    signal.signal(signal.SIGINT, inherited)


@pytest.mark.parametrize("step", ["breeding", "recombining", "branching"])
def test_ctrl_c_returns_the_best_verified_plan(step, handler, monkeypatch):
    monkeypatch.setattr(record, "_REPORT_EVERY_S", 0)
    monkeypatch.setattr(sizes, "_FEW_CIRCUITS", 0)  # or a quick proof ends the run
    pressed = []

    def press(milestone):
        if milestone.step == step and not pressed:
            pressed.append(milestone)
            signal.raise_signal(signal.SIGINT)

    case = classic("ieee24")
    outcome = solve(from_cases([case]), Settings(method="milp", on_progress=press))
    assert outcome.stop_reason == "interrupted"
    assert outcome.best.feasible
    assert outcome.lower_bound <= 152 <= outcome.best.investment <= pressed[0].objective
    assert shed_mw(case, outcome.best.plan[0]) < 1e-4
    assert signal.getsignal(signal.SIGINT) is handler


def test_with_no_time_at_all_a_verified_plan_still_comes_back():
    case = classic("garver6")
    outcome = solve(from_cases([case]), Settings(seconds=0))
    assert outcome.stop_reason == "time_limit"
    assert outcome.best.feasible
    assert not outcome.optimal
    assert shed_mw(case, outcome.best.plan[0]) < 1e-4


def test_a_search_runs_outside_the_main_thread():
    found = []
    thread = threading.Thread(target=lambda: found.append(solve(from_cases([classic("garver6")]), Settings())))
    thread.start()
    thread.join()
    assert found[0].best.investment == 110


def test_a_small_case_starts_no_workers(monkeypatch):
    monkeypatch.setattr(joblib, "Parallel", None)
    assert solve(from_cases([classic("ieee24")]), ON_ISLANDS).best.investment == 152


@pytest.fixture
def study(monkeypatch):
    """A study that is sent to the islands although it is small."""
    monkeypatch.setattr(steps, "worth_workers", lambda _: True)
    monkeypatch.setattr(sizes, "_FEW_CIRCUITS", 0)
    return from_cases([classic("ieee24")])


def test_islands_give_the_same_plan_on_processes_and_on_a_dask_cluster(study):
    distributed = pytest.importorskip("distributed")
    on_processes = solve(study, ON_ISLANDS)
    cluster = distributed.LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, distributed.Client(cluster) as client, joblib.parallel_config(backend="dask"):
        on_cluster = solve(study, ON_ISLANDS)
        served = client.run(lambda dask_worker: dask_worker.state.executed_count)
    assert sum(served.values()) > 0
    assert on_cluster.best.investment == 152
    assert np.array_equal(on_cluster.best.plan, on_processes.best.plan)
    assert on_cluster.lp_solves == on_processes.lp_solves


def test_a_lost_worker_costs_only_time(study, monkeypatch, caplog):
    home, run_round = os.getpid(), islands.run_round

    def dying(*task):
        return run_round(*task) if os.getpid() == home else os._exit(1)

    monkeypatch.setattr(islands, "run_round", dying)
    assert solve(study, ON_ISLANDS).best.investment == 152
    assert "A worker was lost" in caplog.text


def test_ctrl_c_is_heard_in_a_round_that_runs_again_here(study, handler, monkeypatch):
    rounds, breed = [], islands.Hybrid.breed

    def lose_a_worker(*_):
        rounds.append("lost")
        raise OSError

    def press(search, *arguments):
        if rounds:
            rounds.append("pressed")
            signal.raise_signal(signal.SIGINT)
        return breed(search, *arguments)

    monkeypatch.setattr(islands, "on_workers", lose_a_worker)
    monkeypatch.setattr(islands.Hybrid, "breed", press)
    assert solve(study, ON_ISLANDS).stop_reason == "interrupted"
    assert rounds == ["lost", "pressed"]


def test_ctrl_c_ends_the_rounds_on_threads_too(study, handler, monkeypatch):
    breed, began, ended = islands.Hybrid.breed, [], []

    def until_told(search, *arguments):
        if threading.current_thread() is threading.main_thread():
            return breed(search, *arguments)
        began.append(search)
        if search is began[0]:
            signal.raise_signal(signal.SIGINT)
        while search.cbga.evaluator.clock.remaining:
            time.sleep(0.01)
        ended.append(search)
        raise TimeUp

    monkeypatch.setattr(islands.Hybrid, "breed", until_told)
    with joblib.parallel_config(backend="threading"):
        assert solve(study, ON_ISLANDS).stop_reason == "interrupted"
    assert len(ended) == len(began) > 0


def test_rounds_that_queue_share_one_allowance(study, monkeypatch):
    """On a clock that only the rounds move: the first uses up its time, so the others may not start."""
    now, granted = [time.time()], []
    monkeypatch.setattr("pp_tnep.search.allowance.time", SimpleNamespace(time=lambda: now[0]))

    def spend_it_all(seconds):
        granted.append(seconds)
        now[0] += 2 * seconds
        return Clock(seconds)

    monkeypatch.setattr(islands, "Clock", spend_it_all)
    with joblib.parallel_config(backend="sequential"):
        outcome = solve(study, replace(ON_ISLANDS, workers=4, seconds=1000))
    assert granted[0] > 0
    assert granted[1:4] == [0, 0, 0]
    assert outcome.best.feasible


def test_the_time_limit_ends_a_wait_for_workers_that_never_come_free(study, monkeypatch):
    released, real_round = threading.Event(), islands.Archipelago.round

    def with_little_time_left(archipelago, *arguments):
        clock = archipelago._home.cbga.evaluator.clock
        clock.seconds = clock.elapsed + 0.3
        real_round(archipelago, *arguments)

    monkeypatch.setattr(islands.Archipelago, "round", with_little_time_left)
    monkeypatch.setattr(islands, "run_round", lambda *_: released.wait(120))
    with joblib.parallel_config(backend="threading"):
        outcome = solve(study, ON_ISLANDS)
    released.set()
    assert outcome.stop_reason == "time_limit"
    assert outcome.best.feasible


def test_highs_may_use_any_number_of_threads_before_and_after():
    def runs_on(threads):
        highs = highspy.Highs()
        highs.setOptionValue("output_flag", False)
        highs.setOptionValue("threads", threads)
        highs.addVar(0, 1)
        return highs.run() == highspy.HighsStatus.kOk

    for threads in (3, 2):
        assert runs_on(threads)
        assert solve(from_cases([classic("garver6")]), Settings()).optimal


def test_a_call_leaves_no_threads_or_settings_behind():
    def process():
        threads = {task.name for task in Path("/proc/self/task").glob("*")}
        loggers = [(log.level, log.handlers[:]) for log in (logging.root, logging.getLogger("pp_tnep"))]
        settings = (np.geterr(), np.get_printoptions(), warnings.filters[:], random.getstate(), dict(os.environ))
        return threads, (loggers, settings, signal.getsignal(signal.SIGINT))

    net = pp_tnep.cases.garver6()
    threads, settings = process()
    pp_tnep.validate_ac(pp_tnep.plan(net, losses=False))
    assert process()[0] <= threads
    assert process()[1] == settings


def test_the_search_ends_at_the_gap_that_is_asked_for_and_no_sooner():
    net, results = pp_tnep.cases.ieee24(), {}
    for gap in (0.6, 0.0):
        results[gap] = pp_tnep.plan(net, losses=False, gap=gap).res_tnep
        assert results[gap]["gap"] <= gap
    assert (results[0.6]["status"], results[0.6]["stop_reason"]) == ("feasible", "gap")
    assert results[0.0]["status"] == "optimal" and results[0.0]["lp_solves"] > results[0.6]["lp_solves"]
    with pytest.raises(pp_tnep.InputError, match="gap: must be a number from 0 to 1"):
        pp_tnep.plan(net, gap=5)


def test_with_a_time_limit_a_search_that_has_stalled_goes_on_to_a_proof(monkeypatch):
    for name in ("try_proof", "close_in"):
        monkeypatch.setattr(f"pp_tnep.search.bounding.Bounding.{name}", lambda *_: None)
    net, genetic = pp_tnep.cases.ieee24(), pp_tnep.GeneticOptions(population=3, stall_iterations=1)
    assert pp_tnep.plan(net, losses=False, genetic=genetic).res_tnep["stop_reason"] == "stalled"
    assert pp_tnep.plan(net, losses=False, genetic=genetic, time_limit=600).res_tnep["stop_reason"] == "proved"


def test_one_worker_keeps_the_linear_algebra_to_one_thread_and_gives_the_others_back(monkeypatch):
    def threads():
        return {each["num_threads"] for each in threadpoolctl.threadpool_info() if each["user_api"] == "blas"}

    seen = []
    monkeypatch.setattr(record.Record, "tick", lambda *_: seen or seen.append(threads()))
    with threadpoolctl.threadpool_limits(2, "blas"):
        pp_tnep.plan(pp_tnep.cases.garver6(), losses=False, method="vgch")
        assert (seen, threads()) == ([{1}], {2})
