"""How a study file names time series."""

from __future__ import annotations

import dataclasses
from typing import Any

import pandapower as pp

from pp_tnep.errors import InputError
from pp_tnep.options import PROFILE_TABLES, Profiles

from ..profiles import ProfileOptions, read_profiles

FILE_KEYS = ("file", *PROFILE_TABLES)

ProfileFiles: Any = dataclasses.make_dataclass(
    "ProfileFiles",
    [(key, str | None, None) for key in FILE_KEYS],
    bases=(ProfileOptions,),
    frozen=True,
    kw_only=True,
)
"""One file or folder that holds everything, or a file for each field of `Profiles`, and the reader's options."""


def read_profile_files(files: Any, net: pp.pandapowerNet) -> Profiles:
    named = {key: path for key in FILE_KEYS if (path := getattr(files, key)) is not None}
    if not named or ("file" in named and len(named) > 1):
        found = f"not both {' and '.join(list(named)[:2])}" if named else "but there is none"
        raise InputError(f"profiles: give one file for all, or a file for each field such as load_mw, {found}")
    options = {field.name: getattr(files, field.name) for field in dataclasses.fields(ProfileOptions)}
    return read_profiles(named.get("file", named), net, **options)
