"""A search that has a plan keeps it, whatever ends the job or fills the disk."""

import json
import os
import subprocess
import sys

import pytest
from typer.testing import CliRunner

import pp_tnep
from pp_tnep.cli import app

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends signals, and limits the size of files")

# One process runs all cases, since starting it takes longer than they do.
JOBS = """
import gc
gc.disable()
import json, pickle, resource, signal, sys
import pp_tnep, pp_tnep.cli, pp_tnep.planning
from pp_tnep.cli import commands

signal.signal(signal.SIGINT, signal.SIG_IGN)  # as in a batch job
signal.signal(signal.SIGHUP, signal.SIG_DFL)
codes, garver = {}, pickle.dumps(pp_tnep.cases.garver6())
commands.BUILT_IN["garver6"] = (lambda: pickle.loads(garver), None)

def job(name, *more):
    try:
        pp_tnep.cli.main([*"plan garver6 --no-losses --no-ac-check --method vgch".split(), *more, "-o", name + ".csv"])
    except SystemExit as end:
        codes[name] = end.code

def terminated_in(name, module, function, number=signal.SIGTERM):
    real = getattr(module, function)
    def signalled(*arguments, **keywords):
        for _ in range(2):  # as `timeout` sends it
            signal.raise_signal(number)
        return real(*arguments, **keywords)
    setattr(module, function, signalled)
    job(name)
    setattr(module, function, real)

terminated_in("reading", commands, "build_study")
terminated_in("searching", pp_tnep.search.driver, "take")
terminated_in("checking", pp_tnep.search.driver, "conclude", signal.SIGHUP)
terminated_in("building", pp_tnep.planning, "expanded_net")
terminated_in("writing", commands, "write_output")

take = pp_tnep.search.driver.take
pp_tnep.search.driver.take = lambda *arguments: (signal.raise_signal(signal.SIGTERM), take(*arguments))
codes["library"] = pp_tnep.plan(pickle.loads(garver), losses=False).res_tnep["stop_reason"]
codes["restored"] = signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
signal.signal(signal.SIGTERM, lambda *_: codes.update(own_handler=True))
codes["with own handler"] = pp_tnep.plan(pickle.loads(garver), losses=False).res_tnep["stop_reason"]
pp_tnep.search.driver.take = take

signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
job("full", "-o", "full.xlsx", "-o", "full.json")
with open("log", "w") as sys.stdout:
    print("x" * 2000, end="", flush=True)
    job("full log")
gc.collect()  # what a failed writer left open would complain now
print(json.dumps(codes), file=sys.__stdout__)
"""


def test_signals_and_full_disks_lose_no_plan(tmp_path):
    (scratch := tmp_path / "scratch").mkdir()
    environment = os.environ | {"TMPDIR": str(scratch), "PYTHONDONTWRITEBYTECODE": "1"}
    run = subprocess.run([sys.executable, "-c", JOBS], cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert json.loads(run.stdout.splitlines()[-1]) == {
        **dict.fromkeys(("reading", "searching", "checking", "building", "writing"), 130),
        **{"library": "interrupted", "restored": True, "own_handler": True, "with own handler": "proved"},
        **{"full": 3, "full log": 3},
    }
    saved = {f"{name}.csv" for name in ("searching", "checking", "building", "writing", "full", "full log")}
    assert {path.name for path in tmp_path.rglob("*")} == {*saved, "log", "scratch"}
    for words in ("full.xlsx: File too large", "full.json: File too large", "the standard output: File too large"):
        assert words in run.stderr
    assert "Traceback" not in run.stderr


def test_an_output_that_fails_in_a_library_does_not_stop_the_others(garver_plan, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(pp_tnep, "plan", lambda net, **_: garver_plan)
    monkeypatch.setattr("pp_tnep.cli.outputs.write_grid", lambda *_: 1 / 0)
    monkeypatch.setattr(pp_tnep, "write_report", lambda *_, **__: 1 / 0)
    line = "plan garver6 --no-ac-check -o plan.m -o plan.csv --report plan.html --json"
    record = json.loads(CliRunner().invoke(app, line.split()).stdout)
    assert (record["exit_code"], record["written"], record["investment_cost"]) == (3, ["plan.csv"], 110)
    assert [line.split(":")[0] for line in record["error"]["message"].splitlines()] == [
        "cannot write plan.m",
        "cannot write plan.html",
    ]
