"""The fields of a case in a `.mat` file."""

from __future__ import annotations

import io
import math
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.io

from pp_tnep.errors import InputError

from ..files import MB
from .layout import Field
from .m_syntax import MAX_NESTING

MAX_UNPACKED_BYTES = 500 * MB
COLUMN_NAMES = "column_names"
"""A struct in the case, which holds by table what `%column_names%` holds in a `.m` file."""

_HEADER_BYTES = 128
_ARRAY, _COMPRESSED = 14, 15
_DATA_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_TEXT_CLASS, _SPARSE_CLASS, _LAST_NUMERIC_CLASS, _OPAQUE_CLASS = 4, 5, 15, 17


def load_mat(data: bytes, source: str) -> dict[str, Field]:
    """The file's variables, with the fields of a struct under names such as `mpc.bus`."""
    if data.startswith(b"MATLAB 7.3"):
        raise InputError(f"{source} is a version 7.3 MAT-file, which cannot be read: save it with the option '-v7'")
    order = {b"IM": "<", b"MI": ">"}.get(data[_HEADER_BYTES - 2 : _HEADER_BYTES])
    if order is None:
        raise InputError(f"{source} is not a MAT-file of version 5 to 7: save it in MATLAB with the option '-v7'")
    try:
        _Inspection(order).check(memoryview(data)[_HEADER_BYTES:], depth=0)
        content = scipy.io.loadmat(io.BytesIO(data))
    except Exception as error:  # SciPy has no one exception for a damaged file
        raise InputError(f"cannot read the MAT-file {source}: {error}") from None
    fields = {
        name: Field(values) for key, value in content.items() if key[:1] != "_" for name, values in _flat(key, value)
    }
    for name in [name for name in fields if f".{COLUMN_NAMES}." in name]:
        names, table = fields.pop(name), name.replace(f".{COLUMN_NAMES}.", ".")
        if table in fields:
            fields[table].column_names = tuple(map(str, names.values.ravel()))
    return fields


def _flat(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if not isinstance(value, np.ndarray) or value.ndim > 2:
        yield name, np.array([[None]])
    elif value.dtype.names and value.size == 1:
        for key in value.dtype.names:
            yield from _flat(f"{name}.{key}", value[key].item())
    elif value.dtype.kind in "biuf":
        yield name, np.atleast_2d(value).astype(float)
    elif value.dtype.kind == "U":
        yield name, value.astype(object).reshape(-1, 1)
    else:
        cells = [cell.item() if isinstance(cell, np.ndarray) and cell.size == 1 else None for cell in value.ravel()]
        yield name, np.fromiter(cells, dtype=object, count=len(cells)).reshape(np.atleast_2d(value).shape)


class _Inspection:
    """Walks the file's elements first, since SciPy trusts their types and sizes and can crash on a damaged one."""

    def __init__(self, byte_order: str) -> None:
        self._order = byte_order
        self._room = MAX_UNPACKED_BYTES

    def check(self, data: memoryview, depth: int) -> None:
        if depth > MAX_NESTING:
            raise ValueError(f"it is nested more than {MAX_NESTING} deep, which is the limit")
        for kind, body in self._elements(data):
            if kind == _COMPRESSED and depth == 0:
                unpacked = zlib.decompressobj().decompress(body, self._room + 1)
                self._room -= len(unpacked)
                if self._room < 0:
                    raise ValueError(f"it unpacks to more than the limit of {MAX_UNPACKED_BYTES / MB:g} MB")
                self.check(memoryview(unpacked), depth + 1)
            elif kind == _ARRAY and len(body):
                self._check_array(body)
                self.check(body, depth + 1)
            elif kind != _ARRAY and kind not in _DATA_TYPES:
                raise ValueError("it is damaged: an element has an unknown type")

    def _check_array(self, body: memoryview) -> None:
        elements = self._elements(body)
        flags = struct.unpack_from(f"{self._order}I", next(elements)[1])[0]
        array_class, is_complex = flags & 0xFF, bool(flags & 0x800)
        if array_class == _OPAQUE_CLASS:
            return
        shape = np.frombuffer(next(elements)[1], dtype=f"{self._order}u4").tolist()
        if not 2 <= len(shape) <= MAX_NESTING or (array_class != _SPARSE_CLASS and math.prod(shape) > len(body)):
            raise ValueError("it is damaged: an array does not have the size that it states")
        if _TEXT_CLASS <= array_class <= _LAST_NUMERIC_CLASS:
            kinds = [kind for kind, _ in elements]
            if len(kinds) != (4 if array_class == _SPARSE_CLASS else 2) + is_complex or not set(kinds) <= _DATA_TYPES:
                raise ValueError("it is damaged: an array lacks its values")

    def _elements(self, data: memoryview) -> Iterator[tuple[int, memoryview]]:
        at = 0
        while at + 8 <= len(data):
            kind, size = struct.unpack_from(f"{self._order}II", data, at)
            if kind >> 16:  # up to four bytes share the tag
                yield kind & 0xFFFF, data[at + 4 : at + 4 + min(kind >> 16, 4)]
                at += 8
                continue
            if at + 8 + size > len(data):
                raise ValueError("it is cut short")
            yield kind, data[at + 8 : at + 8 + size]
            at += 8 + size + (0 if kind == _COMPRESSED else -size % 8)
