"""From the command line to a study. Flags are keys of a study file, laid over those of CASE."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from pp_tnep.converters.study import SHEETS, load_document, parse_toml

from ..errors import InputError

_SAME_AS_KEYS = (
    *("losses", "redispatch", "n_minus_1", "ac", "shed_tolerance_mw"),
    *("method", "seed", "time_limit", "workers", "progress", "snapshot", "pick_snapshots"),
)
_FOR_EVERY_SHEET = ("buses", "decimal", "separator", "encoding")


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
    _add_sheets(document, given)
    for setting in given.get("settings", ()):
        key, equals, text = setting.partition("=")
        if not equals:
            raise InputError(f"--set needs KEY=VALUE, such as costs.losses_per_mwh=50, not {setting!r}")
        _set(document, key.strip().split("."), _value(text.strip()))
    return document


def input_files(case: str, document: Mapping[str, Any]) -> list[str]:
    sheets = [document[key].get("file") for key in SHEETS if isinstance(document.get(key), dict)]
    return [name for name in (case, document.get("grid"), *sheets) if isinstance(name, str)]


def suggestion_keywords(given: Mapping[str, Any]) -> dict[str, Any]:
    keywords = {
        key: given[key] for key in ("limit", "max_circuits", "neighbours", "max_length_km") if given[key] is not None
    }
    if keywords.get("limit") == 0:
        keywords["limit"] = None
    return keywords | {key: _unit_cost(key, given[key]) for key in ("cost_per_km", "cost_per_mva") if given[key]}


def _unit_cost(key: str, texts: Sequence[str]) -> float | dict[float, float]:
    try:
        if len(texts) == 1 and "=" not in texts[0]:
            return float(texts[0])
        return {float(kv): float(cost) for kv, cost in (text.split("=") for text in texts)}
    except ValueError:
        flag = "--" + key.replace("_", "-")
        raise InputError(f"{flag} needs one number, or KV=COST for each voltage, not {' '.join(texts)!r}") from None


def _add_sheets(document: dict[str, Any], given: Mapping[str, Any]) -> None:
    document.update({key: {"file": given[key]} for key in SHEETS if key in given})
    sheets = [document[key] for key in SHEETS if isinstance(document.get(key), dict)]
    if not sheets:
        if given.keys() & {"sheet", "columns", *_FOR_EVERY_SHEET}:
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
