"""Writing a file so that it is either whole or untouched."""

from __future__ import annotations

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .errors import InputError


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a scratch path with the same file name, which takes the place of `path` if the block ends well.

    Raises:
        InputError: if the file cannot be written.
    """
    with _scratch_folder(path) as (folder, target):
        draft = folder / Path(path).name
        yield draft
        with draft.open("rb+") as stream:
            os.fsync(stream.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise now the `InputError` that `atomic_write` would raise after a long computation."""
    with _scratch_folder(path) as (folder, _):
        (folder / Path(path).name).touch()


@contextmanager
def _scratch_folder(path: str | os.PathLike[str]) -> Iterator[tuple[Path, Path]]:
    """Yield a temporary folder on the target's file system, and the target behind any symbolic link."""
    try:
        target = Path(os.path.realpath(Path(path).expanduser()))
        if target.exists() and not target.is_file():
            raise InputError(f"cannot write {path}: it is {'a folder' if target.is_dir() else 'not a regular file'}")
        if not target.parent.is_dir():
            raise InputError(f"cannot write {path}: there is no folder {Path(path).parent}")
        if target.exists() and not os.access(target, os.W_OK):
            raise InputError(f"cannot write {path}: it is read-only")
        with tempfile.TemporaryDirectory(prefix=".pp_tnep-", dir=target.parent) as folder:
            yield Path(folder), target
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
