"""From the command line to a study. Flags are keys of a study file, laid over those of CASE."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any

from pp_tnep.converters.grids import BUILT_IN
from pp_tnep.converters.study import SHEETS, file_tables, load_document, named_files, parse_toml

from ..errors import InputError
from ..options import Costs, Stage

_SAME_AS_KEYS = (
    *("losses", "redispatch", "distributed_slack", "n_minus_1", "ac", "shed_tolerance_mw"),
    *("start", "method", "seed", "time_limit", "gap", "workers", "progress", "snapshot", "pick_snapshots"),
)
_FOR_EVERY_TEXT = ("decimal", "separator", "encoding")
_FOR_EVERY_SHEET = ("buses", *_FOR_EVERY_TEXT)
_GRID_TABLES = ("bus", "line", "trafo", "trafo3w", "impedance", "dcline", "switch", "load", "gen", "sgen", "ext_grid")


def study_document(arguments: Mapping[str, Any]) -> dict[str, Any]:
    # Typer hands over an enum's member or its value, depending on the release.
    given = {name: getattr(value, "value", value) for name, value in arguments.items() if value not in (None, (), [])}
    case = given["case"]
    document = load_document(case) if Path(case).suffix.lower() == ".toml" else {"grid": case}
    for key in _SAME_AS_KEYS:
        # --ac and --n-minus-1 keep the options that a study file gives them.
        if key in given and not (given[key] is True and isinstance(document.get(key), dict)):
            document[key] = given[key]
    if given.get("two_phase"):
        document["losses"] = "two_phase"
    if given.get("exempt_incurable"):
        _set(document, ["n_minus_1", "exempt"], "incurable")
    _add_profiles(document, given)
    _add_sheets(document, given)
    for setting in given.get("settings", ()):
        key, equals, text = setting.partition("=")
        if not equals:
            raise InputError(f"--set needs KEY=VALUE, such as costs.losses_per_mwh=50, not {setting!r}")
        _set(document, key.strip().split("."), _value(text.strip()))
    file_tables(document)
    return document


def input_files(case: str, document: dict[str, Any]) -> list[str]:
    others = named_files(document)
    return [
        name for name in (case, document.get("grid"), document.get("contingencies"), *others) if isinstance(name, str)
    ]


def places(given: Mapping[str, Any], document: Mapping[str, Any]) -> dict[str, str]:
    """For messages: the file in which the user finds each of the library's tables and arguments."""
    found = {name: f"{document.get('grid')}, table {name}" for name in ("tnep_candidate", *_GRID_TABLES)}
    for key, tables in (("candidates", ("candidates", "tnep_candidate")), ("profiles", ("profiles",))):
        if isinstance(entry := document.get(key), dict) and isinstance(entry.get("file"), str):
            found |= dict.fromkeys(tables, str(entry["file"]))
    if Path(given["case"]).suffix.lower() == ".toml":
        found |= {key: f"{given['case']}, {key}" for key in document if key not in found and given.get(key) is None}
    return found


def suggestion_keywords(given: Mapping[str, Any]) -> dict[str, Any]:
    keywords = {
        key: given[key] for key in ("limit", "max_circuits", "neighbours", "max_length_km") if given[key] is not None
    }
    if keywords.get("limit") == 0:
        keywords["limit"] = None
    return keywords | {key: _unit_cost(key, given[key]) for key in ("cost_per_km", "cost_per_mva") if given[key]}


def appraisal_keywords(given: Mapping[str, Any], own_costs: Mapping[str, Any] | None) -> dict[str, Any]:
    """Prices are laid over `own_costs`, which are those of the saved plan."""
    keywords = {key: given[key] for key in ("co2_per_t", "workers") if given[key] is not None}
    keywords["method"] = getattr(given["only"], "value", given["only"]) or "both"
    if (steps := given["steps"]) is not None:
        keywords["steps"] = _value(steps)
    for text in given["projects"] or ():
        name, _, listed = text.rpartition("=")
        if not name or not re.fullmatch(r"\s*\d+([,\s]+\d+)*\s*", listed):
            raise InputError(f"--project needs NAME=CANDIDATES, such as North=3,7, not {text!r}")
        keywords.setdefault("projects", {}).setdefault(name, []).extend(map(int, re.findall(r"\d+", listed)))
    prices, known = {}, [field.name for field in fields(Costs)]
    for text in given["prices"] or ():
        key, equals, value = (part.strip() for part in text.removeprefix("costs.").partition("="))
        if not equals or key not in known:
            raise InputError(f"--price needs KEY=VALUE, where KEY is one of {', '.join(known)}; not {text!r}")
        prices[key] = _value(value)
    return keywords | ({"costs": Costs(**{**(own_costs or {}), **prices})} if prices else {})


def named_plans(texts: Sequence[str]) -> dict[str, str]:
    """The file of each plan. One without a name goes by its file's, or by its path where files share that."""
    pairs = [("", text) if "=" not in text or Path(text).exists() else text.split("=", 1) for text in texts]
    stems = [Path(source).stem for _, source in pairs]
    plans = {
        name or (stem if stems.count(stem) == 1 else source): source
        for (name, source), stem in zip(pairs, stems, strict=True)
    }
    if len(plans) < max(len(texts), 2):
        raise InputError("compare needs two plans or more, each with a name of its own, as in old=a.json new=b.json")
    return plans


def _unit_cost(key: str, texts: Sequence[str]) -> float | dict[float, float]:
    try:
        if len(texts) == 1 and "=" not in texts[0]:
            return float(texts[0])
        return {float(kv): float(cost) for kv, cost in (text.split("=") for text in texts)}
    except ValueError:
        flag = "--" + key.replace("_", "-")
        raise InputError(f"{flag} needs one number, or KV=COST for each voltage, not {' '.join(texts)!r}") from None


def _add_profiles(document: dict[str, Any], given: Mapping[str, Any]) -> None:
    if "profiles" in given:
        document["profiles"] = _profile_files(given["profiles"])
    by_stage: dict[str, list[str]] = {}
    for pair in given.get("stage_profiles", ()):
        name, _, file = pair.partition("=")
        by_stage.setdefault(name, []).append(file)
    if by_stage and (built_in := BUILT_IN.get(str(document.get("grid")), (None, None))[1]):
        document.setdefault("stages", [_as_table(stage) for stage in built_in()])
    listed = document["stages"] if isinstance(document.get("stages"), list) else []
    stages = {str(stage.get("name")): stage for stage in listed if isinstance(stage, dict)}
    for name, files in by_stage.items():
        if name not in stages or not all(files):
            known = f"the stages are {', '.join(stages)}" if stages else "name the stages in a study file first"
            raise InputError(f"--stage-profiles needs STAGE=FILE, and {name!r} is no stage with a file; {known}")
        stages[name]["profiles"] = _profile_files(files)
    for table in file_tables(document):
        table.update({option: given[option] for option in _FOR_EVERY_TEXT if option in given})


def _as_table(stage: Stage) -> dict[str, Any]:
    values = {key: value for key, value in vars(stage).items() if value is not None}
    return {
        key: {str(index): float(mw) for index, mw in value.items()} if hasattr(value, "items") else value
        for key, value in values.items()
    }


def _profile_files(texts: Sequence[str]) -> dict[str, Any]:
    files: dict[str, list[str]] = {}
    for text in texts:
        field, _, path = text.partition("=") if re.match(r"\w+=", text) else ("file", "", text)
        files.setdefault(field, []).append(path)
    return {field: paths if len(paths) > 1 else paths[0] for field, paths in files.items()}


def _add_sheets(document: dict[str, Any], given: Mapping[str, Any]) -> None:
    document.update({key: {"file": given[key]} for key in SHEETS if key in given})
    sheets = [document[key] for key in SHEETS if isinstance(document.get(key), dict)]
    if not sheets:
        if given.keys() & {"sheet", "columns", "buses", *(() if file_tables(document) else _FOR_EVERY_TEXT)}:
            raise InputError("options for reading a sheet were given, but no sheet: add --candidates FILE")
        return
    for sheet in sheets:
        sheet.update({option: given[option] for option in _FOR_EVERY_SHEET if option in given})
    if "sheet" in given:
        sheets[0]["sheet"] = given["sheet"]
    for pair in given.get("columns", ()):
        header, equals, column = pair.rpartition("=")
        if not equals:
            raise InputError(f"--column needs HEADER=COLUMN, such as Von=from_bus, not {pair!r}")
        _set(sheets[0], ["columns", header.strip()], column.strip())


def _set(document: dict[str, Any], keys: list[str], value: Any) -> None:
    for key in keys[:-1]:
        if isinstance(document.get(key), list):
            raise InputError(f"--set cannot change one of the {key}: edit the study file, or set the whole list")
        if not isinstance(document.get(key), dict):
            document[key] = {}
        document = document[key]
    document[keys[-1]] = value


def _value(text: str) -> Any:
    """Read a TOML value. Text needs no quotation marks here, since the shell takes them away."""
    try:
        return parse_toml(f"value = {text}", "--set")["value"]
    except InputError:
        if text.startswith(("[", "{")):
            raise
        return text
