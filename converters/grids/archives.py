"""Gathers the files of a zip archive or a folder in one place, within limits."""

from __future__ import annotations

import shutil
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

from pp_tnep.errors import InputError

from ..files import MB, FilePath

MAX_UNPACKED_BYTES = 2000 * MB
MAX_FILES = 1000
_MAX_DEPTH = 2  # CGMES packs each profile, and then all of them


def unpack(source: FilePath, folder: Path) -> None:
    """Fill the new `folder` with the files, also those of inner archives. Their own paths are not used."""
    folder.mkdir()
    waiting, size, count = [(Path(source).expanduser(), 0)], 0, 0
    try:
        while waiting:
            place, depth = waiting.pop()
            for name, declared, open_member in _members(place):
                size, count = size + declared, count + 1
                if size > MAX_UNPACKED_BYTES or count > MAX_FILES:
                    limits = f"{MAX_UNPACKED_BYTES / MB:g} MB or {MAX_FILES} files"
                    raise InputError(f"{source} unpacks to more than the limit of {limits}; name the grid's own file")
                target = folder / (f"{count}-{name}" if (folder / name).exists() else name)
                with open_member() as member, target.open("wb") as copy:
                    shutil.copyfileobj(member, copy)  # zipfile gives no more than a member declares
                if name.lower().endswith(".zip") and depth < _MAX_DEPTH:
                    waiting.append((target, depth + 1))
            if depth:
                place.unlink()
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib and the file system each fail in their own way
        raise InputError(f"cannot unpack {source}: it is damaged, or needs a password ({error})") from error


def _members(place: Path) -> Iterator[tuple[str, int, Callable[[], IO[Any]]]]:
    """Hidden files, such as those that macOS adds, are passed over."""
    if place.is_dir():
        for file in place.rglob("*"):
            if file.is_file() and not any(part.startswith(".") for part in file.relative_to(place).parts):
                yield file.name, file.stat().st_size, partial(file.open, "rb")
        return
    with zipfile.ZipFile(place) as archive:
        for info in archive.infolist():
            name = PurePosixPath(info.filename.replace("\\", "/").replace(":", "_")).name
            if not info.is_dir() and name and not name.startswith("."):
                yield name, info.file_size, partial(archive.open, info)
