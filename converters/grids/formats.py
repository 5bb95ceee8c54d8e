"""Tells the format of a grid file, a folder or an archive, by content and else by suffix."""

from __future__ import annotations

import re
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from pp_tnep.errors import InputError
from pp_tnep.tables.columns import listing

from ..files import MB, FilePath, read_head
from ..psse.raw import is_raw
from .archives import unpack

_KNOWN = "pandapower's JSON, Excel or SQLite, MATPOWER, PSS/E RAW or RAWX, CGMES, UCTE, PyPSA's netCDF or CSV folder"
_PICKLE = "a pickle can run any code and is not read: save the net with pandapower.to_json"
_SHEET = "a sheet holds candidates, not a grid: name the grid, and give the sheet as its candidates"
_SIGNATURES = {b"SQLite format 3\0": "sqlite", b"\x89HDF": "pypsa", b"CDF\x01": "pypsa", b"CDF\x02": "pypsa"}
_PATTERNS = {
    r'\s*\{(?s:.*?)"_(?:module|class)"': "json",
    r'\s*\{(?s:.*?)"(?:network|caseid)"\s*:\s*\{': "psse",
    r"\s*\{": "json",
    r"\s*##[CN]": "ucte",
    r"\s*<(?s:.*?)iec\.ch/TC57": "cgmes",
    r"MATLAB |(?s:.*?)(?m:^[ \t]*+(?:function\b[^\n=]*=|\w++\.(?:baseMVA|bus|version)[ \t]*=))": "matpower",
}
_BY_SUFFIX = {
    ".json": "json",
    ".m": "matpower",
    ".mat": "matpower",
    ".raw": "psse",
    ".rawx": "psse",
    ".uct": "ucte",
    ".ucte": "ucte",
    ".nc": "pypsa",
}
_REFUSED = {
    (".sav",): "PSS/E's saved cases are binary and closed: save it as RAW or RAWX",
    (".p", ".pkl", ".pickle"): _PICKLE,
    (".h5",): "PyPSA's HDF5 files can hold pickles and are not read: save the network with export_to_netcdf",
    (".csv", ".tsv", ".xlsx", ".xls", ".ods"): _SHEET,
}
_HEAD_BYTES = MB // 10


@contextmanager
def opened(source: FilePath) -> Iterator[tuple[str, FilePath]]:
    """Yield the format, and the path to read. An archive is unpacked for that long."""
    kind = _folder_format(Path(source).expanduser()) if Path(source).expanduser().is_dir() else _file_format(source)
    if kind not in ("archive", "folder"):
        yield kind, source
        return
    with tempfile.TemporaryDirectory(prefix="pp_tnep-") as scratch:
        unpack(source, folder := Path(scratch, Path(source).stem or "grid"))
        files = sorted(folder.iterdir())
        if (kind := _folder_format(folder)) != "folder" or any(_is_cgmes(file) for file in files):
            yield "cgmes" if kind == "folder" else kind, _Unpacked(folder, str(source))
        elif len(grids := [file for file in files if file.suffix.lower() in _BY_SUFFIX] or files) == 1:
            member = _Unpacked(grids[0], f"{source}/{grids[0].name}")
            if (kind := _file_format(member)) == "archive":
                raise InputError(f"{member} is an archive that lies too deep inside others: unpack it first")
            yield kind, member
        else:
            found = listing(file.name for file in files) or "nothing"
            raise InputError(f"{source} holds {found}, which is not one grid. These are read: {_KNOWN}")


@dataclass(frozen=True)
class _Unpacked:
    """A path that opens the copy, while messages name what the user gave."""

    copy: Path
    shown: str

    def __fspath__(self) -> str:
        return str(self.copy)

    def __str__(self) -> str:
        return self.shown


def _folder_format(folder: Path) -> str:
    return "pypsa" if (folder / "buses.csv").is_file() else "folder"


def _is_cgmes(file: Path) -> bool:
    return (
        file.suffix.lower() in (".xml", ".rdf") and file.stat().st_size > 0 and b"iec.ch/TC57" in read_head(file, 5000)
    )


def _file_format(source: FilePath) -> str:
    head, suffix = read_head(source, _HEAD_BYTES), Path(source).suffix.lower()
    if re.match(rb"\x80[\x02-\x05]", head):
        raise InputError(f"{source}: {_PICKLE}")
    if head.startswith(b"PK"):
        return _zip_format(source)
    # The marks are ASCII in every encoding, once UTF-16 and UTF-32 have lost their zeros.
    text = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").decode("latin-1").replace("\r", "\n")
    kinds = [kind for signature, kind in _SIGNATURES.items() if head.startswith(signature) and suffix != ".h5"]
    kinds += ["psse"] * is_raw(text) + [kind for pattern, kind in _PATTERNS.items() if re.match(pattern, text)]
    if kinds[:1] == ["json"] and suffix == ".rawx":
        return "psse"
    if kinds or suffix in _BY_SUFFIX:
        return kinds[0] if kinds else _BY_SUFFIX[suffix]
    cause = next((cause for suffixes, cause in _REFUSED.items() if suffix in suffixes), None)
    raise InputError(f"{source}: {cause or f'this is no grid in a known format. These are read: {_KNOWN}'}")


def _zip_format(source: FilePath) -> str:
    try:
        with zipfile.ZipFile(Path(source).expanduser()) as archive:
            names = archive.namelist()
    except (zipfile.BadZipFile, NotImplementedError, ValueError) as error:
        raise InputError(f"{source} is a damaged zip archive ({error})") from error
    if "content.xml" in names and "mimetype" in names:
        raise InputError(f"{source}: {_SHEET}")
    return "excel" if "[Content_Types].xml" in names else "archive"
