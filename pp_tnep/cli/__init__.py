"""The command `pp-tnep`.

This module only declares it. The work is in `commands`, which is imported late, since pandapower takes seconds.
"""

import os
from collections.abc import Sequence
from importlib.metadata import version
from typing import Annotated, Any

import typer

from ..model.waiting import stoppable
from . import flags
from .terminal import Exit, Terminal

app = typer.Typer(
    help="Plan the cheapest expansion of a transmission grid.",
    epilog="Exit codes: 0 done, 1 internal error, 2 wrong usage, 3 bad input or output, 4 no plan serves the load, "
    "5 fails in AC, 130 interrupted.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"]},
)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run the command, and exit with its code."""
    app(arguments, prog_name="pp-tnep")


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"pp-tnep {version('pp_tnep')}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print the version.")] = False,
) -> None:
    pass


@app.command(epilog="Example: pp-tnep plan case.m --candidates list.xlsx --n-minus-1 --output plan.json")
def plan(
    context: typer.Context,
    case: flags.Case,
    losses: flags.Losses = None,
    two_phase: flags.TwoPhase = False,
    redispatch: flags.Redispatch = None,
    distributed_slack: flags.DistributedSlack = None,
    profiles: flags.ProfileFiles = None,
    stage_profiles: flags.StageProfileFiles = None,
    n_minus_1: flags.NMinus1 = None,
    exempt_incurable: flags.ExemptIncurable = False,
    ac: flags.Ac = None,
    shed_tolerance_mw: flags.ShedTolerance = None,
    settings: flags.Settings = None,
    adjust: flags.Adjust = False,
    start: flags.Start = None,
    method: flags.MethodFlag = None,
    seed: flags.Seed = None,
    time_limit: flags.TimeLimit = None,
    gap: flags.Gap = None,
    workers: flags.Workers = None,
    progress: flags.Progress = None,
    candidates: flags.Candidates = None,
    shunt_candidates: flags.ShuntCandidates = None,
    sheet: flags.Sheet = None,
    columns: flags.Columns = None,
    buses: flags.Buses = None,
    decimal: flags.Decimal = None,
    separator: flags.Separator = None,
    encoding: flags.Encoding = None,
    snapshot: flags.Snapshot = None,
    pick_snapshots: flags.PickSnapshots = None,
    outputs: flags.Outputs = None,
    report: flags.Report = None,
    cost_unit: flags.CostUnit = "",
    ac_check: flags.AcCheck = True,
    as_json: flags.Json = False,
) -> None:
    """Find the cheapest circuits to build, and check the plan in AC."""
    if two_phase and losses is False:
        context.fail("--two-phase and --no-losses contradict each other.")
    if exempt_incurable and n_minus_1 is False:
        context.fail("--exempt-incurable and --no-n-minus-1 contradict each other.")
    _run("plan", context.params)


@app.command(epilog="Example: pp-tnep suggest grid.json --cost-per-km 0.6 --cost-per-mva 0.012 --output list.xlsx")
def suggest(
    context: typer.Context,
    case: flags.Case,
    cost_per_km: flags.CostPerKm = None,
    cost_per_mva: flags.CostPerMva = None,
    limit: flags.Limit = None,
    max_circuits: flags.MaxCircuits = None,
    neighbours: flags.Neighbours = None,
    max_length_km: flags.MaxLength = None,
    losses: flags.Losses = None,
    redispatch: flags.Redispatch = None,
    distributed_slack: flags.DistributedSlack = None,
    profiles: flags.ProfileFiles = None,
    stage_profiles: flags.StageProfileFiles = None,
    n_minus_1: flags.NMinus1 = None,
    settings: flags.Settings = None,
    snapshot: flags.Snapshot = None,
    pick_snapshots: flags.PickSnapshots = None,
    outputs: flags.SuggestionOutputs = None,
    as_json: flags.Json = False,
) -> None:
    """Suggest candidates for a grid that has none, the most useful first."""
    _run("suggest", context.params)


@app.command(epilog="Example: pp-tnep appraise plan.json --price shed_per_mwh=3000 --output worth.xlsx")
def appraise(
    context: typer.Context,
    result: flags.Result,
    projects: flags.Projects = None,
    prices: flags.Prices = None,
    co2_per_t: flags.Co2Price = None,
    only: flags.Only = None,
    steps: flags.Steps = None,
    workers: flags.Workers = None,
    outputs: flags.AppraisalOutputs = None,
    report: flags.Report = None,
    cost_unit: flags.CostUnit = "",
    as_json: flags.Json = False,
) -> None:
    """Say what each project of a saved plan is worth: taken out of the plan, and put in alone."""
    _run("appraise", context.params)


@app.command(epilog="Example: pp-tnep compare 2030=old.json 2031=new.json --report differences.html")
def compare(
    context: typer.Context,
    results: flags.Results,
    stage: flags.ComparedStage = None,
    operation: flags.Operation = True,
    workers: flags.Workers = None,
    progress: flags.Progress = None,
    outputs: flags.ComparisonOutputs = None,
    report: flags.Report = None,
    cost_unit: flags.CostUnit = "",
    as_json: flags.Json = False,
) -> None:
    """Say how saved plans differ: in what they build, and in a year of operation."""
    _run("compare", context.params)


@app.command()
def validate(
    context: typer.Context,
    case: flags.Case,
    n_minus_1: flags.NMinus1 = None,
    adjust: flags.Adjust = False,
    settings: flags.Settings = None,
    snapshot: flags.Snapshot = None,
    as_json: flags.Json = False,
) -> None:
    """Check a grid, or a saved plan in all its stages, with the AC power flow."""
    _run("validate", context.params)


@app.command()
def convert(
    context: typer.Context,
    case: flags.Case,
    target: flags.Target,
    candidates: flags.Candidates = None,
    shunt_candidates: flags.ShuntCandidates = None,
    sheet: flags.Sheet = None,
    columns: flags.Columns = None,
    buses: flags.Buses = None,
    decimal: flags.Decimal = None,
    separator: flags.Separator = None,
    encoding: flags.Encoding = None,
    snapshot: flags.Snapshot = None,
    operation: flags.WithOperation = False,
    appraisal: flags.WithAppraisal = False,
    whole_grid: flags.WholeGrid = False,
    as_json: flags.Json = False,
) -> None:
    """Write a grid with its candidates, or a saved plan, in another format."""
    _run("convert", context.params)


@app.command()
def cases(context: typer.Context, as_json: flags.Json = False) -> None:
    """List the built-in cases."""
    _run("cases", context.params)


def _run(command: str, given: dict[str, Any]) -> None:
    """Run a command, and turn whatever stops it into a message and an exit code."""
    with Terminal(given["as_json"]) as terminal, stoppable():
        try:
            from . import commands

            code = commands.run(command, given, terminal)
        except KeyboardInterrupt:
            code = terminal.fail(Exit.INTERRUPTED, "interrupted")
        except BrokenPipeError:
            raise  # Typer ends quietly
        except MemoryError:
            code = terminal.fail(Exit.INTERNAL_ERROR, "out of memory")
        except Exception as error:
            if os.environ.get("PP_TNEP_DEBUG"):
                raise
            message = f"{type(error).__name__}: {error}\nThis is a fault in pp-tnep. PP_TNEP_DEBUG=1 shows where."
            code = terminal.fail(Exit.INTERNAL_ERROR, message)
        code = terminal.finish(code)
    raise typer.Exit(int(code))
