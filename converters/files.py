"""Reading users' files: a limit on their size, and text in whatever encoding it was saved."""

from __future__ import annotations

import codecs
import io
import json
import logging
import os
import re
from contextlib import suppress
from importlib import import_module
from pathlib import Path
from typing import Any

from pp_tnep.errors import InputError

logger = logging.getLogger(__name__)

FilePath = str | os.PathLike[str]

MB = 1_000_000
MAX_FILE_BYTES = 500 * MB

# UTF-32 goes first, since its little-endian mark starts with UTF-16's.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_BINARY_FORMATS = {
    b"PK\x03\x04": "a zip archive or a workbook",
    b"\xd0\xcf\x11\xe0": "an old or password-protected Office file",
    b"\x1f\x8b": "a gzip archive",
    b"%PDF-": "a PDF document",
    b"\x89HDF": "an HDF5 or netCDF file",
    b"MATLAB 5.0 MAT": "a MAT-file",
    b"MATLAB 7.3 MAT": "a MAT-file",
}
_PACKERS = {".gz": (b"\x1f\x8b", "gzip"), ".bz2": (b"BZh[1-9]1AY", "bz2"), ".xz": (b"\xfd7zXZ", "lzma")}
_WESTERN_CODE_PAGES = ("cp1252", "cp850", "mac_roman")  # what Excel's CSV, MS-DOS CSV and Macintosh CSV write
_WESTERN_TEXT = re.compile(
    r"(?<![a-z])[ÁÀÂÃÄÅÇÉÊÍÑÓÔÕÖØÚÜ](?=\w)|(?<=[A-Z])[ÁÃÉÍÓÚ]|(?<=[A-Za-z])[áàâãäåæçéèêëíîïñóôõöøúüß]"
    r"|[çú](?=[^\W\d])|[áéíó](?=[a-z])|\b[àé]\b|(?<=[çÇ])[ãõÃÕ]|[€£°ºªµ²\xa0]|(?<![A-Za-z])[\u2013\u2014]"
)
_SAMPLE_BYTES = 100_000


def read_bytes(path: FilePath, max_bytes: int = MAX_FILE_BYTES) -> bytes:
    """Return a file's content, or raise an `InputError` if it is missing, unreadable, empty or too large."""
    too_large = f"{path} is larger than the limit of {max_bytes / MB:g} MB"
    try:
        file = Path(path).expanduser()
        if file.is_dir():
            raise InputError(f"cannot read {path}: it is a folder")
        if file.stat().st_size > max_bytes:
            raise InputError(too_large)
        data = bytearray()
        with file.open("rb") as stream:
            while len(data) <= max_bytes and (block := stream.read(MB)):  # a pipe does not tell its size
                data += block
    except FileNotFoundError:
        raise InputError(f"cannot read {path}: there is no such file") from None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from error
    if len(data) > max_bytes:
        raise InputError(too_large)
    if not data:
        raise InputError(f"{path} is empty")
    return bytes(data)


def read_unpacked(path: FilePath, max_bytes: int = MAX_FILE_BYTES) -> bytes:
    """As `read_bytes`, but a file packed by gzip, bzip2 or xz gives what it holds."""
    data = read_bytes(path, max_bytes)
    module = next((module for signature, module in _PACKERS.values() if re.match(signature, data)), None)
    if module is None:
        return data
    try:
        with import_module(module).open(io.BytesIO(data)) as stream:
            unpacked = bytearray()
            while len(unpacked) <= max_bytes and (block := stream.read(MB)):
                unpacked += block
    except Exception as error:  # each has its own kinds, and Python may be built without it
        raise InputError(f"{path} cannot be unpacked ({error})") from error
    if len(unpacked) > max_bytes:
        raise InputError(f"{path} unpacks to more than the limit of {max_bytes / MB:g} MB")
    if not unpacked:
        raise InputError(f"{path} is empty")
    return bytes(unpacked)


def unpacked_name(path: FilePath) -> Path:
    """load.csv for load.csv.gz."""
    return Path(path).with_suffix("") if Path(path).suffix.lower() in _PACKERS else Path(path)


def read_head(path: FilePath, size: int) -> bytes:
    """Return the first bytes of a file, or raise the `InputError` that `read_bytes` would."""
    file = Path(path).expanduser()
    with suppress(OSError):
        if file.is_file() and 0 < file.stat().st_size <= MAX_FILE_BYTES:
            with file.open("rb") as stream:
                return stream.read(size)
    return read_bytes(path)[:size]


def read_text(path: FilePath, max_bytes: int = MAX_FILE_BYTES, encoding: str | None = None) -> str:
    """Return a text file's content, as `decode` gives it."""
    return decode(read_bytes(path, max_bytes), str(path), encoding)


def parse_json(text: str, source: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        place = f"line {error.lineno}, column {error.colno}"
        raise InputError(f"{source}, {place}: this is not valid JSON ({error.msg})") from None
    except (RecursionError, ValueError):
        raise InputError(f"{source} is nested too deeply, or holds a number that is too long") from None


def decode(data: bytes, source: str, encoding: str | None = None) -> str:
    """Return text with plain line feeds and no byte-order mark. `source` names the file in messages.

    Without `encoding`, Unicode is recognised. A legacy code page can only be guessed, which a warning says.
    """
    for signature, description in _BINARY_FORMATS.items():
        if data.startswith(signature):
            raise InputError(f"{source} is not a text file: it is {description}")
    encoding = encoding or _unicode_encoding(data)
    if encoding is None:
        _refuse_nul(data.decode("latin-1"), source)
        if (repaired := _repaired_utf8(data)) is not None:
            logger.warning("%s mixes UTF-8 with other bytes, which were read as cp1252", source)
            return decode(repaired, source, "utf-8")
        encoding = _guess_code_page(data)
        logger.warning("%s is not in UTF-8 and was read as %s: check names with accents", source, encoding)
    try:
        text = data.decode(encoding)
    except LookupError:
        raise InputError(f"unknown encoding {encoding!r}: try utf-8, cp1252 or utf-16") from None
    except UnicodeError as error:
        line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
        raise InputError(f"{source}, line {line}: the text is not valid {encoding}; save it as UTF-8") from None
    text = text.lstrip("\ufeff").rstrip("\x1a\0")  # DOS programs end a file with Ctrl-Z
    _refuse_nul(text, source)
    return re.sub(r"\r\r\n|\r\n?", "\n", text)


def _refuse_nul(text: str, source: str) -> None:
    if (position := text.find("\0")) >= 0:
        line = text.count("\n", 0, position) + 1
        raise InputError(f"{source} is not a text file, or is damaged: line {line} holds a NUL character")


def _repaired_utf8(data: bytes) -> bytes | None:
    """Return valid UTF-8 for a file that is mostly so, as after pasting from a legacy file."""
    text = data.decode("utf-8", "surrogateescape")
    strays = len(data) - len(text.encode("utf-8", "ignore"))
    if len(text) - len(text.encode("ascii", "ignore")) < 2 * strays:
        return None
    return text.translate(
        {0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)}
    ).encode()


def _unicode_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # Digits and separators leave every other byte of UTF-16 at zero.
    head = data[:4096]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < len(head) / 40:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8" if _decoded(data, "utf-8") is not None else None


def _guess_code_page(data: bytes) -> str:
    """Prefer a western code page that explains the accents: tables hold too few words for statistics."""
    sample = b"\n".join(line for line in data.splitlines() if not line.isascii())[:_SAMPLE_BYTES]
    accents = sum(byte > 127 for byte in sample)
    explained = {
        page: len(_WESTERN_TEXT.findall(sample.decode(page, "replace")))
        for page in _WESTERN_CODE_PAGES
        if _decoded(data, page) is not None
    }
    western = max(explained, key=explained.__getitem__)
    if explained[western] >= 0.75 * accents:
        return western

    from charset_normalizer import from_bytes

    match = from_bytes(sample, cp_exclusion=["utf_16", "utf_16_be", "utf_16_le", "utf_32"]).best()
    return match.encoding if match and _decoded(data, match.encoding) is not None else western


def _decoded(data: bytes, encoding: str) -> str | None:
    try:
        return data.decode(encoding)
    except UnicodeError:
        return None
