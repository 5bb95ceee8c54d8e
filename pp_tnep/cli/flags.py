"""The command's arguments and options. One that is not given is None, and leaves a study file's value alone."""

from enum import StrEnum
from typing import Annotated, Any

import typer


class Method(StrEnum):
    auto = "auto"
    cbga = "cbga"
    vgch = "vgch"
    milp = "milp"


class AppraisalMethod(StrEnum):
    toot = "toot"
    pint = "pint"


class BusKey(StrEnum):
    by_index = "index"
    by_name = "name"


def _panel(title: str) -> Any:
    def option(*names: str, text: str, **settings: Any) -> Any:
        return typer.Option(*names, help=text, rich_help_panel=title, show_default=False, **settings)

    return option


_study, _search, _input, _output = map(_panel, ("Study", "Search", "Input", "Output"))
_offer, _worth = map(_panel, ("Suggestions", "Appraisal"))

Case = Annotated[
    str,
    typer.Argument(
        metavar="CASE",
        show_default=False,
        help="A built-in case (see 'pp-tnep cases'), a study .toml, simbench:CODE, or a grid file or folder: "
        "pandapower, MATPOWER, PSS/E, CGMES, UCTE or PyPSA.",
    ),
]
Target = Annotated[
    str,
    typer.Argument(
        metavar="TARGET",
        show_default=False,
        help="A .json, .m, .mat or .nc file for the grid, a .csv, .tsv or .xlsx file for its plan or candidates, "
        "or for a plan, a .geojson file or a .raw file of PSS/E changes.",
    ),
]

Losses = Annotated[bool | None, _study("--losses/--no-losses", text="Model losses. On by default.")]
TwoPhase = Annotated[bool, _study("--two-phase", text="Estimate losses in two phases, as the CBGA's paper does.")]
Redispatch = Annotated[
    bool | None, _study("--redispatch/--no-redispatch", text="Let generators leave their set points. On by default.")
]
DistributedSlack = Annotated[
    bool | None,
    _study("--distributed-slack/--no-distributed-slack", text="Without redispatch, units share the losses."),
]
ProfileFiles = Annotated[
    list[str] | None,
    _study(
        "--profiles",
        text="Time series in CSV, Excel or Parquet: a file or folder, or load_mw=FILE and so on. Repeatable.",
        metavar="[FIELD=]FILE",
    ),
]
StageProfileFiles = Annotated[
    list[str] | None,
    _study("--stage-profiles", text="The time series of one stage, by its name. Repeatable.", metavar="STAGE=FILE"),
]
NMinus1 = Annotated[bool | None, _study("--n-minus-1/--no-n-minus-1", text="Any one circuit may fail.")]
ExemptIncurable = Annotated[
    bool, _study("--exempt-incurable", text="N-1, but without the outages that no candidate can cure.")
]
Adjust = Annotated[
    bool, _study("--adjust", text="In the AC check, let the dispatch, voltage set points, taps and shunts move.")
]
Ac = Annotated[bool | None, _study("--ac/--no-ac", text="Find a plan that also passes the AC power flow.")]
ShedTolerance = Annotated[
    float | None, _study("--shed-tolerance", text="Shedding that still counts as feasible.", metavar="MW")
]
Settings = Annotated[
    list[str] | None,
    _study("--set", text="Any key of a study file, such as costs.losses_per_mwh=50. Repeatable.", metavar="KEY=VALUE"),
]

Start = Annotated[
    str | None, _search("--start", text="Go on from a saved plan (.json, .csv, .tsv, .xlsx).", metavar="FILE")
]
MethodFlag = Annotated[
    Method | None,
    _search("--method", text="auto (the default), cbga (the paper's), vgch (one quick plan) or milp (to a proof)."),
]
Seed = Annotated[int | None, _search("--seed", text="The same seed gives the same plan.", metavar="N")]
TimeLimit = Annotated[
    float | None, _search("--time-limit", text="Search until then, or until the plan is proved.", metavar="SECONDS")
]
Gap = Annotated[
    float | None,
    _search("--gap", text="Search until the plan is proved within this share of the best.", metavar="0.01"),
]
Workers = Annotated[int | None, _search("--workers", text="Processes that search side by side.", metavar="N")]
Progress = Annotated[
    bool | None, _search("--progress/--no-progress", text="Show progress. By default only on a terminal.")
]

Candidates = Annotated[
    str | None, _input("--candidates", "-c", text="A CSV or Excel sheet, in place of the case's own.", metavar="FILE")
]
ShuntCandidates = Annotated[
    str | None, _input("--shunt-candidates", text="A sheet of capacitors and reactors, for --ac.", metavar="FILE")
]
Sheet = Annotated[str | None, _input("--sheet", text="The workbook's sheet with the candidates.", metavar="NAME")]
Columns = Annotated[
    list[str] | None,
    _input("--column", text="What a header holds, such as Von=from_bus; Von= drops it.", metavar="HEADER=COLUMN"),
]
Buses = Annotated[BusKey | None, _input("--buses", text="How sheets name buses, where both ways fit.")]
Decimal = Annotated[str | None, _input("--decimal", text="The sheets' decimal mark: . or ,", metavar="MARK")]
Separator = Annotated[str | None, _input("--separator", text="A CSV file's separator, or tab.", metavar="MARK")]
Encoding = Annotated[str | None, _input("--encoding", text="A CSV file's encoding, such as cp1252.", metavar="NAME")]
Snapshot = Annotated[
    str | None, _input("--snapshot", text="One snapshot of a PyPSA network, in place of all.", metavar="LABEL")
]
PickSnapshots = Annotated[
    int | None, _input("--pick-snapshots", text="Plan for N snapshots that stand for all of them.", metavar="N")
]

CostPerKm = Annotated[
    list[str] | None,
    _offer("--cost-per-km", text="Of a line circuit, such as 0.6, or 220=0.6 for each voltage.", metavar="[KV=]COST"),
]
CostPerMva = Annotated[
    list[str] | None, _offer("--cost-per-mva", text="Of a transformer, in the same forms.", metavar="[KV=]COST")
]
Limit = Annotated[int | None, _offer("--limit", text="The most candidates: 100 by default, 0 for all.", metavar="N")]
MaxCircuits = Annotated[int | None, _offer("--max-circuits", text="Of each candidate: 3 by default.", metavar="N")]
Neighbours = Annotated[
    int | None, _offer("--neighbours", text="New corridors from each bus with coordinates: 3 by default.", metavar="N")
]
MaxLength = Annotated[float | None, _offer("--max-length", text="The longest new corridor.", metavar="KM")]
SuggestionOutputs = Annotated[
    list[str] | None,
    _output(
        "--output",
        "-o",
        text="Write the candidates (.csv, .tsv, .xlsx), or the grid with them (.json, .m, .mat, .nc). Repeatable.",
        metavar="FILE",
    ),
]

Result = Annotated[
    str, typer.Argument(metavar="PLAN", show_default=False, help="A plan that was saved with --output plan.json.")
]
Projects = Annotated[
    list[str] | None,
    _worth("--project", text="Candidates that are one project, such as North=3,7. Repeatable.", metavar="NAME=LIST"),
]
Prices = Annotated[
    list[str] | None,
    _worth("--price", text="A key of the study's costs, such as shed_per_mwh=3000. Repeatable.", metavar="KEY=VALUE"),
]
Co2Price = Annotated[float | None, _worth("--co2-per-t", text="What a tonne of CO2 costs.", metavar="PRICE")]
Only = Annotated[AppraisalMethod | None, _worth("--only", text="One of the two methods alone.")]
Steps = Annotated[
    str | None, _worth("--steps", text="Typical steps of long profiles to solve: a number, all or auto.", metavar="N")
]
AppraisalOutputs = Annotated[
    list[str] | None, _output("--output", "-o", text="Write the table (.csv, .tsv, .xlsx). Repeatable.", metavar="FILE")
]
Results = Annotated[
    list[str],
    typer.Argument(
        metavar="[NAME=]PLAN...", show_default=False, help="Two or more plans that were saved with --output plan.json."
    ),
]
ComparedStage = Annotated[
    str | None, _study("--stage", text="Whose year is compared, by name. The default is the last.", metavar="NAME")
]
Operation = Annotated[bool, _study("--operation/--no-operation", text="Operate each plan for a year. On by default.")]
ComparisonOutputs = Annotated[
    list[str] | None,
    _output(
        "--output", "-o", text="Write both tables (.xlsx), or the totals (.csv, .tsv). Repeatable.", metavar="FILE"
    ),
]
WithOperation = Annotated[
    bool, _output("--operation", text="Add a year's totals, congestion and mean prices to a plan's .xlsx or .geojson.")
]
WithAppraisal = Annotated[bool, _output("--appraisal", text="Add what each project is worth to a plan's .xlsx.")]
WholeGrid = Annotated[bool, _output("--whole-grid", text="Add every bus and branch to a plan's .geojson.")]

Outputs = Annotated[
    list[str] | None,
    _output(
        "--output",
        "-o",
        text="Write the expanded net (.json, .m, .mat, .nc), the plan (.csv, .tsv, .xlsx, .geojson) "
        "or PSS/E changes (.raw). Repeatable. A long search saves its best plan as it goes.",
        metavar="FILE",
    ),
]
Report = Annotated[
    str | None, _output("--report", text="Write the plan, its map and its reasons as one HTML page.", metavar="FILE")
]
CostUnit = Annotated[
    str, _output("--cost-unit", text="What the report calls the costs' unit, such as M$.", metavar="TEXT")
]
AcCheck = Annotated[bool, _output("--ac-check/--no-ac-check", text="Check the plan in AC. On by default.")]
Json = Annotated[bool, _output("--json", text="Print one JSON object, and nothing else, on standard output.")]
