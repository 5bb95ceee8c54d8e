"""Measurements on disk, one JSON file each, so that a long benchmark can be resumed."""

from __future__ import annotations

import json
import os
import resource
from typing import Any

from .rows import OUTPUT, Row

Record = dict[str, Any]


def keep_to_one_core() -> None:
    """So that neither side gains by threads. Only Linux offers it."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


def peak_mb() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def save(kind: str, row: Row, record: Record) -> None:
    (OUTPUT / kind).mkdir(parents=True, exist_ok=True)
    (OUTPUT / kind / f"{row.name}.json").write_text(json.dumps({"peak_mb": peak_mb(), **record}))


def load(kind: str, row: Row) -> Record | None:
    path = OUTPUT / kind / f"{row.name}.json"
    return json.loads(path.read_text()) if path.exists() else None
