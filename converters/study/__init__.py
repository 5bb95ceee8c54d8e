"""The study file: a grid, its candidates and the keywords of `plan`, in TOML."""

from __future__ import annotations

import glob
import inspect
import re
import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any, get_type_hints

import pandapower as pp

from pp_tnep.errors import InputError, Problem
from pp_tnep.options import Criterion, Future, Profiles
from pp_tnep.planning import plan

from ..files import MB, FilePath, read_text
from ..grids import is_file_name, read_grid, read_grid_and_options
from ..results.reader import checked_result, read_built
from ..sheets import SheetOptions, read_candidates, read_shunt_candidates
from .edits import EDIT_KEYS, edit_grid
from .profile_files import FILE_KEYS, ProfileFiles, read_profile_files
from .rules import RULE_KEYS, apply_rules
from .schema import Schema

FORMAT_VERSION = 1
MAX_STUDY_BYTES = 20 * MB
MAX_NESTING = 20

SHEETS = {
    "candidates": ("tnep_candidate", read_candidates),
    "shunt_candidates": ("tnep_shunt_candidate", read_shunt_candidates),
}
_FUTURE_KEYS = {"futures": Sequence[Future], "criterion": Criterion, "max_nodes": int}
# tomllib recurses into brackets, and its time grows with the square of a dotted key's length.
_KEY_PART = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_DEEP_KEY = re.compile(rf"(?:^|[\[{{,])[ \t]*+(?:{_KEY_PART}[ \t]*+\.[ \t]*+){{{MAX_NESTING}}}", re.MULTILINE)


@dataclass(frozen=True, eq=False)
class Study:
    """A study, ready for `pp_tnep.plan(study.net, **study.options)`, or for `plan_futures` if it has `futures`.

    Attributes:
        net: the grid, which holds the candidates and the interfaces.
        options: the keywords of `plan` that the file gives.
    """

    net: pp.pandapowerNet
    options: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class _SheetFile(SheetOptions):
    file: str


def read_study(path: FilePath, folder: FilePath | None = None) -> Study:
    """Read a TOML study file with the grid, sheets and profiles that it names.

    Args:
        folder: what their paths are relative to, if not the study file's own folder.

    Raises:
        InputError: listing every unknown key and wrong value, or what is wrong in one of the named files.
    """
    return build_study(load_document(path, folder), str(path))


def load_document(path: FilePath, folder: FilePath | None = None) -> dict[str, Any]:
    """Return a study file's keys, with its paths made independent of the file."""
    document = parse_toml(read_text(path, MAX_STUDY_BYTES), str(path))
    version = document.pop("format_version", None)
    if version is None:
        raise InputError(f"{path}: a study file starts with the line format_version = {FORMAT_VERSION}")
    if type(version) is not int or version < 1:
        raise InputError(f"{path}: format_version must be a whole number, such as {FORMAT_VERSION}, not {version!r}")
    if version > FORMAT_VERSION:
        raise InputError(f"{path} has format_version {version}, and this release reads {FORMAT_VERSION}: upgrade it")

    folder = Path(path).parent if folder is None else Path(folder)
    if isinstance(grid := document.get("grid"), str) and is_file_name(grid):
        document["grid"] = _beside(folder, grid)
    for key in ("contingencies", "start"):
        if isinstance(document.get(key), str):
            document[key] = _beside(folder, document[key])
    for table in file_tables(document):
        for key in FILE_KEYS:
            if found := [file for name in _paths(table.get(key)) for file in _matching(_beside(folder, name))]:
                table[key] = found if len(found) > 1 else found[0]
    return document


def file_tables(document: dict[str, Any]) -> list[dict[str, Any]]:
    """Return the tables that name sheets, side tables and profiles. Bare paths become a table with a `file`."""
    futures = _tables(document, "futures")
    stages = [stage for owner in (document, *futures) for stage in _tables(owner, "stages")]
    owners = [(document, key) for key in (*SHEETS, "profiles", "side_tables")]
    found: list[dict[str, Any]] = []
    for owner, key in [*owners, *((owner, "profiles") for owner in (*stages, *futures))]:
        if key != "side_tables" and _paths(owner.get(key)):
            owner[key] = {"file": owner[key]}
        found += [owner[key]] if isinstance(owner.get(key), dict) else _tables(owner, key)
    return found


def named_files(document: dict[str, Any]) -> list[str]:
    return [path for table in file_tables(document) for key in FILE_KEYS for path in _paths(table.get(key))]


def _paths(value: Any) -> list[str]:
    paths = value if isinstance(value, list) else [value]
    return paths if all(isinstance(path, str) for path in paths) else []


def _tables(owner: dict[str, Any], key: str) -> list[dict[str, Any]]:
    return [table for table in owner[key] if isinstance(table, dict)] if isinstance(owner.get(key), list) else []


def parse_toml(text: str, source: str) -> dict[str, Any]:
    try:
        if _DEEP_KEY.search(text):
            raise RecursionError
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{source} is nested too deeply to be a study") from None
    except ValueError as error:
        line = re.search(r"line (\d+)", str(error))
        shown = text.split("\n")[int(line[1]) - 1].strip()[:80] if line else ""
        raise InputError(f"{source} is not valid TOML: {error}{_toml_hint(shown)}") from None


def build_study(document: Mapping[str, Any], source: str, *, series: bool = True) -> Study:
    """Check every key, and only then read the files. `series` is whether the grid's own time series are wanted."""
    hints, parameters = get_type_hints(plan), inspect.signature(plan).parameters
    keywords = {name: hints[name] for name in parameters if parameters[name].kind is inspect.Parameter.KEYWORD_ONLY}
    keywords |= EDIT_KEYS | RULE_KEYS | _FUTURE_KEYS | {"start": str}
    del keywords["on_plan"]
    schema = Schema({Profiles: ProfileFiles | Sequence[ProfileFiles]})
    files = {"grid": str, "snapshot": str | int, "pick_snapshots": int, **dict.fromkeys(SHEETS, _SheetFile)}
    options = schema.table(document, files | keywords)
    if "grid" not in document:
        schema.faults.append(("grid", 'is missing: name a file or a built-in case, as in grid = "case.m"'))
    if "pick_snapshots" in document and document.keys() & {"snapshot", "scenarios", "profiles"}:
        message = "makes the scenarios, so it cannot go with snapshot or scenarios or profiles"
        schema.faults.append(("pick_snapshots", message))
    if "futures" not in document:
        schema.faults += [(key, "has no meaning without [[futures]]") for key in _FUTURE_KEYS if key in document]
    if schema.faults:
        raise InputError(
            Problem(source, None, None, f"{key}: {fault}{_misplaced(key, fault, files | keywords)}")
            for key, fault in schema.faults
        )

    grid, choices = options.pop("grid"), {key: options.pop(key, None) for key in ("snapshot", "pick_snapshots")}
    series = series and options.keys().isdisjoint(("profiles", "scenarios"))
    net, brought = read_grid_and_options(grid, **choices, series=series, redispatch=options.get("redispatch", True))
    own_stages = "stages" in options or any(future.stages for future in options.get("futures", ()))
    if own_stages and any(stage.profiles for stage in brought.get("stages", ())):
        raise InputError(f"{source}: stages: the investment periods of {grid} are the stages; leave these out")
    edit_grid(net, options, source)
    for key, (table, read) in SHEETS.items():
        if sheet := options.pop(key, None):
            net[table] = read(
                sheet.file, net, **{field.name: getattr(sheet, field.name) for field in fields(SheetOptions)}
            )
    apply_rules(net, options, source)
    if start := options.get("start"):
        built = read_built(start)
        options["start"] = checked_result(read_grid(start), start) if built is None else built
    return Study(net, brought | _with_profiles(options, net))


def _with_profiles(values: dict[str, Any], net: pp.pandapowerNet) -> dict[str, Any]:
    """The keys of the study, a future or a stage, with every file of profiles read. Those may name candidates."""
    read: dict[str, Any] = {}
    if values.get("profiles"):
        read["profiles"] = read_profile_files(values["profiles"], net)
    for key in ("stages", "futures"):
        if values.get(key):
            read[key] = [replace(each, **_with_profiles(vars(each), net)) for each in values[key]]
    return values | read


def _beside(folder: Path, name: str) -> str:
    """Backslashes are taken for folders, so that a study written on Windows runs anywhere."""
    path = Path(name.replace("\\", "/"))
    return str(path if name.startswith("~") else folder / path)


def _matching(name: str) -> list[str]:
    """A `*` in a file's name stands for any text."""
    folder, pattern = Path(name).expanduser().parent, Path(name).name
    found = folder.glob(glob.escape(pattern).replace("[*]", "*")) if "*" in pattern and "**" not in pattern else ()
    return sorted(map(str, found)) or [name]


def _misplaced(key: str, fault: str, top_level: Mapping[str, Any]) -> str:
    _, dot, name = key.rpartition(".")
    is_misplaced = dot and name in top_level and fault.startswith("unknown key")
    return f". As a key of the study, {name} must stand above the first [table]" if is_misplaced else ""


def _toml_hint(line: str) -> str:
    hints = {
        r'".*\\': "write a path with / or in single quotation marks",
        r"=\s*(True|False|TRUE|FALSE|yes|no)\b": "write true or false, in lower case",
        r"=\s*-?\d+,\d": "the decimal mark is a point",
        "[\u201c\u201d\u2018\u2019]": "use straight quotation marks",
        r"=\s*(?!true|false)[A-Za-z]": "text needs quotation marks",
    }
    hint = next((f"; {hint}" for pattern, hint in hints.items() if re.search(pattern, line)), "")
    return f", in {line!r}{hint}" if line else ""
