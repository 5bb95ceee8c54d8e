"""How a study file names time series."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

import pandapower as pp

from pp_tnep.errors import InputError
from pp_tnep.options import PROFILE_TABLES, Profiles

from ..profiles import ProfileOptions, read_together
from ..profiles.headers import AVAILABLE

FILE_KEYS = ("file", AVAILABLE, *PROFILE_TABLES)

ProfileFiles: Any = dataclasses.make_dataclass(
    "ProfileFiles",
    [(key, str | Sequence[str] | None, None) for key in FILE_KEYS],
    bases=(ProfileOptions,),
    frozen=True,
    kw_only=True,
)
"""Files or folders that say what they hold, files for each field of `Profiles`, and the reader's options."""


def read_profile_files(files: Any, net: pp.pandapowerNet) -> Profiles:
    """`files` are `ProfileFiles`, or a list of them."""
    parts: list[tuple[Any, ProfileOptions]] = []
    for each in files if isinstance(files, list) else [files]:
        named = {key: paths for key in FILE_KEYS if (paths := getattr(each, key))}
        if not named:
            raise InputError("profiles: give a file for all, or a file for each field such as load_mw")
        parts += [(source, each) for source in (named.pop("file", None), named) if source]
    return read_together(parts, net)
