"""The tables in files, folders and workbooks, each with the field that its name or its place gives it."""

from __future__ import annotations

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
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
            loaders = raw_tables(path, separator, encoding, decimal)
            if len(loaders) > 1 and field is not None:
                loaders = [pair for pair in loaders if field_named(pair[0]) == field]
                if not loaders:
                    raise InputError(f"{path} has several sheets: name the one that is meant {field!r}")
            for load in _of_fields(path, loaders) if len(loaders) > 1 else [loaders[0][1]]:
                table = load()
                table.title = f"{unpacked_name(path).stem} {table.name}"
                yield field or field_named(table.name) or field_named(unpacked_name(path).stem), table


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
