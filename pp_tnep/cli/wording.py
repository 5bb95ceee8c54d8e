"""The library's messages name Python's arguments. Here they are put in terms of the command's flags and files."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import replace

from ..errors import InputError, Problem

_FLAGS = {
    "shed_tolerance_mw": "--shed-tolerance",
    "max_length_km": "--max-length",
    **{
        name: "--" + name.replace("_", "-")
        for name in (
            *("co2_per_t", "steps"),
            *("time_limit", "workers", "seed", "method", "profiles", "distributed_slack", "n_minus_1", "snapshot"),
            *(
                "pick_snapshots",
                "cost_per_km",
                "cost_per_mva",
                "limit",
                "max_circuits",
                "neighbours",
                "buses",
                "decimal",
            ),
        )
    },
}
_NO_CANDIDATES = (
    "the grid has no candidates, so there is nothing to choose from. Give a sheet with --candidates FILE; "
    "'pp-tnep suggest' makes one. In a PyPSA network, the extendable branches are the candidates"
)


def _exempt(match: re.Match[str]) -> str:
    pairs = re.sub(r"\('(\w+)', (\d+)\)", r'["\1", \2]', match[1]).replace("...", '["line", 7]')
    return "--exempt-incurable" if "incurable" in pairs else f"--set 'n_minus_1.exempt={pairs}'"


_PHRASES: dict[str, str | Callable[[re.Match[str]], str]] = {
    r"^candidates: none were given.*": _NO_CANDIDATES,
    r"(?:n_minus_1=)?OutageOptions\(exempt=(\[.*?\]|'incurable')\)": _exempt,
    r"""\bexempt=['"]incurable['"]""": "--exempt-incurable",
    r"\bsuggest_candidates\(n_minus_1=True\)": "'pp-tnep suggest --n-minus-1'",
    r"\bsuggest_candidates\(\)": "'pp-tnep suggest'",
    r"\bwith create_plant_candidate": "in the sheet of candidates, with a column plant_mw",
    r"\b(ac|n_minus_1|distributed_slack)=True": lambda match: "--" + match[1].replace("_", "-"),
    r"\bconvert with redispatch=False": "add --no-redispatch",
    r"\b(losses|redispatch)=False": r"--no-\1",
    r"\bmethod='(\w+)'": r"--method \1",
    r"\braise max_circuits or neighbours": "raise --max-circuits or --neighbours",
    r"\b(?<![-=])(?:time_limit|shed_tolerance_mw|distributed_slack)\b(?![=:])": lambda match: _FLAGS[match[0]],
    r"^distributed_slack:": "--distributed-slack:",
    r"The error's `net` holds": "--output FILE saves",
    r"\bnet\.(\w+) has no row": r"the grid's \1 table has no row",
    r"with create_shunt_candidate": "in a sheet, with --shunt-candidates FILE",
    r"validate_ac\(adjust=True\)": "'pp-tnep validate --adjust'",
    r"\bplan\(\) will": "'pp-tnep plan' will",
    r"Give them with costs=Costs\(\.\.\.\)": "Give them with --price, as in --price generation=true",
    r"Give one with Costs\((\w+=\w+)\)": r"Give one with --price \1",
    r"; reset_index\(\) gives it one": "; number its rows from 0",
    r"\bis in \.net, and fails": "can be saved with --output FILE. It fails",
    r" without include_results=True": " without them",
    r"\bCosts\((\w+)=([^)]*)\)": r"--set costs.\1=\2",
    r"\bcosts\.shed_per_mwh prices": "--set costs.shed_per_mwh=PRICE prices",
    r"\bgive hours= if the steps": "give --set profiles.hours=1 if the steps",
    r"\bgive hours= ": "give --set profiles.hours=H ",
    r"\b(day_first|day_rows)=True or \1=False": r"--set profiles.\1=true or false",
    r'\belements="(\w+)"(?:( or )"(\w+)")?': r"--set profiles.elements=\1\2\3",
    r"\bgive scale=": "give --set profiles.scale=",
    r"\bcolumns=\{.*?\} or (?=--column)|\b(?:columns|sheet)= or (?=--)": "",
    r'\b(buses|decimal)=(".+?") or (".+?") \(--\1\)': r"--\1 \2 or \3",
    r"\bwith snapshot=$": "with --snapshot",
    r"\b(must be|or|not) (True|False)\b": lambda match: f"{match[1]} {match[2].lower()}",
    r"\bnet\.(\w+)\.(\w+)\b": r"the column \2 of the grid's \1 table",
    r"\b(of|in) net\.(\w+)\b(?!\.\w)": r"\1 the grid's \2 table",
}


def in_command_terms(message: str) -> str:
    for pattern, replacement in _PHRASES.items():
        message = re.sub(pattern, replacement, message)
    return message


def described(error: InputError, names: dict[str, str]) -> str:
    """`names` has the file that each table came from, and keeps the keys that a study file set as they are."""

    def placed(problem: Problem) -> Problem:
        table, dot, field = problem.table.partition(".")
        if table in names:
            return replace(problem, table=names[table] + (f" ({field})" if dot else ""))
        is_argument = problem.table in _FLAGS and problem.row is None and problem.column is None
        return replace(problem, table=_FLAGS[problem.table]) if is_argument and table != "buses" else problem

    return str(InputError(map(placed, error.problems))) if error.problems else str(error)
