"""Blocks of steps and outages on other processes and on a Dask cluster."""

import json
import math
import os
import signal
import subprocess
import sys
import time
from dataclasses import replace

import joblib
import numpy as np
import pytest

from pp_tnep.model.operation import verification
from pp_tnep.model.operation.verification import assess
from pp_tnep.model.workers import on_workers, shared_out

from .years import random_year

PLAN = np.ones((1, 5), int)


def verdicts(study, workers):
    result = assess(study, PLAN, workers=workers)
    return result.ledger.secure.tolist(), sorted({outage.outage for outage in result.outages if not outage.feasible})


def test_workers_share_the_outages_of_one_step(monkeypatch):
    monkeypatch.setattr(verification, "_WORTH_WORKERS", 0)
    study = replace(random_year(0, fixed=True, n_step=3, strength=0.7), exhaustive=True)
    alone = verdicts(study, 1)
    with joblib.parallel_config(backend="threading"):
        assert verdicts(study, 3) == alone
    assert alone[1]


def test_after_a_process_is_lost_the_rest_runs_here(caplog):
    home = os.getpid()

    def square(number):
        return os._exit(1) if number == 3 and os.getpid() != home else number**2

    assert list(shared_out(square, lambda: range(6), 2)) == [0, 1, 4, 9, 16, 25]
    assert "A worker was lost" in caplog.text


@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential"])
def test_every_back_end_keeps_the_order_with_and_without_a_time_limit(backend):
    with joblib.parallel_config(backend=backend):
        for seconds in (math.inf, 600):
            assert list(on_workers(abs, range(0, -11, -1), 2, seconds)) == list(range(11))


KILLED_WITH_WORKERS = """
import os, signal
from pp_tnep.model.workers import on_workers
print(*on_workers(signal.getsignal, [signal.SIGINT] * 2, 2), flush=True)
os.kill(os.getpid(), signal.SIGKILL)
"""


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_workers_leave_ctrl_c_to_their_caller_and_end_when_it_is_killed():
    """The pipe stays open for as long as a worker lives."""
    run = subprocess.run([sys.executable, "-c", KILLED_WITH_WORKERS], capture_output=True, text=True, timeout=60)
    assert (run.returncode, run.stdout.split()) == (-signal.SIGKILL, [str(signal.SIG_IGN)] * 2)


@pytest.fixture
def cluster(tmp_path, monkeypatch):
    """The manual's two commands, on loopback."""
    distributed = pytest.importorskip("distributed")
    # Whoever is calling the worker that dies would otherwise keep trying for 30 s.
    monkeypatch.setenv("DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT", "4s")
    dask, file, started = [sys.executable, "-m", "dask"], tmp_path / "scheduler.json", []

    def start(*arguments):
        command = [*dask, *arguments, "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        started.append(subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.DEVNULL))

    try:
        start("scheduler", "--port", "0", "--scheduler-file", str(file))
        while not (file.exists() and file.read_text().rstrip().endswith("}")):
            assert started[0].poll() is None
            time.sleep(0.05)
        address = json.loads(file.read_text())["address"]
        start("worker", address, "--nworkers", "2", "--nthreads", "1")
        with distributed.Client(address, timeout=4) as client:
            client.wait_for_workers(2, timeout=120)
            yield client
    finally:
        for process in reversed(started):
            process.terminate()
            process.wait()


def test_a_dask_cluster_gives_the_same_verdicts_also_when_a_worker_dies(cluster, tmp_path):
    study, marker = random_year(0, fixed=True, n_step=40), tmp_path / "died"

    def square(number):
        if number == 2 and not marker.exists():
            marker.touch()
            os._exit(1)
        return number**2

    with joblib.parallel_config(backend="dask"):
        on_cluster = verdicts(study, 2)
        assert sum(cluster.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= 2
        assert list(shared_out(square, lambda: range(5), 2)) == [0, 1, 4, 9, 16]
    assert marker.exists()
    assert on_cluster == verdicts(study, 1)
    assert len(set(on_cluster[0])) == 2
