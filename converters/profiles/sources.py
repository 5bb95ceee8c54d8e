"""The tables in files, folders and workbooks, each with the field that its name or its place gives it."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

from pp_tnep.errors import InputError
from pp_tnep.tables.columns import listing, nearest

from ..files import FilePath, unpacked_name
from .headers import FIELDS, field_named
from .tables import SUFFIXES, RawTable, raw_tables

logger = logging.getLogger(__name__)

Files: TypeAlias = FilePath | Sequence[FilePath]
Source: TypeAlias = Files | Mapping[str, Files]


def tables_in(
    source: Source, separator: str | None, encoding: str | None, decimal: str | None
) -> Iterator[tuple[str | None, RawTable]]:
    if isinstance(source, Mapping) and (unknown := [key for key in source if key not in FIELDS]):
        hint = nearest(unknown[0], FIELDS) or f"; they are {', '.join(FIELDS)}"
        raise InputError(f"{unknown[0]!r} is no field of profiles{hint}")
    for field, files in source.items() if isinstance(source, Mapping) else [(None, source)]:
        for path in _paths(files, field):
            loaders, stem = raw_tables(path, separator, encoding, decimal), unpacked_name(path).stem
            for table in _sheets(path, loaders, field, field_named(stem)):
                table.title = f"{stem} {table.name}"
                yield field or field_named(table.name) or field_named(stem), table


def _sheets(
    path: FilePath, loaders: list[tuple[str, Callable[[], RawTable]]], field: str | None, of_file: str | None
) -> Iterator[RawTable]:
    """Those named after `field`, or after any. Failing that, the only one that holds numbers."""
    named = [load for name, load in loaders if field_named(name) and field in (None, field_named(name))]
    if len(loaders) == 1 or (field and named):
        yield from (load() for load in named or [loaders[0][1]])
    elif named or not (field or of_file):
        yield from (load() for load in _of_fields(path, loaders))
    else:
        tables = []
        for load in (load for name, load in loaders if not field_named(name)):
            with suppress(InputError):
                tables += [table for table in [load()] if any(dtype.kind in "fiuM" for dtype in table.cells.dtypes)]
        if len(tables) != 1:
            raise InputError(f"{path} has several sheets: name the one that is meant {field or of_file!r}")
        others = [repr(name) for name, _ in loaders if name != tables[0].name]
        tables[0].notes.append(f"left out the sheets {listing(others)}")
        yield tables[0]


def _paths(files: Any, field: str | None) -> Iterator[FilePath]:
    for path in files if isinstance(files, list | tuple) else [files]:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"profiles are read from files, a folder or a dict of files, not {type(path).__name__}")
        if field is None and (folder := Path(path).expanduser()).is_dir():
            found = [file for file in sorted(folder.iterdir()) if unpacked_name(file).suffix.lower() in SUFFIXES]
            yield from _of_fields(path, [(unpacked_name(file).stem, file) for file in found])
        else:
            yield path


def _of_fields(place: FilePath, named: list[tuple[str, Any]]) -> list[Any]:
    """Of several files or sheets, those that are named after a field."""
    others = [repr(name) for name, _ in named if field_named(name) is None]
    if len(others) == len(named):
        found = f"it holds {listing(others)}" if others else "it holds no tables"
        raise InputError(f"{place}: {found}. Name each table after what it gives: {', '.join(FIELDS)}")
    if others:
        logger.warning("%s: left out %s, as only tables named like load_mw are read", place, listing(others))
    return [item for name, item in named if field_named(name)]
