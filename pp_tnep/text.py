"""Plain text for a terminal: no control characters, and widths counted in its cells."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from rich.cells import cell_len, set_cell_size

# Control characters steer a terminal, and directional marks reorder what stands around them.
_CONTROLS = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")
_GAP = "  "
_NARROWEST = 8  # to which a column of text is cut


def spelt_out(text: str) -> str:
    """With escapes in place of the characters that a terminal would obey."""
    return _CONTROLS.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def table_lines(
    headers: Sequence[str], rows: Iterable[Sequence[Any]], left: Collection[str] = (), width: int | None = None
) -> list[str]:
    """Columns that are not in `left` are aligned right. Only those in `left` are cut to fit `width`."""
    lines = [list(headers), *([spelt_out(str(cell)) for cell in row] for row in rows)]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    while width and sum(widths) + len(_GAP) * (len(widths) - 1) > width:
        size, widest = max((widths[k] * (header in left), k) for k, header in enumerate(headers))
        if size <= _NARROWEST:
            break
        widths[widest] -= 1
    lines.insert(1, ["-" * size for size in widths])
    return [_GAP.join(map(_padded, line, widths, (header in left for header in headers))).rstrip() for line in lines]


def wrapped(text: str, width: int, indent: str = "  ") -> list[str]:
    """Lines after the first are indented. A word that is longer than a line is cut."""
    first, *words = (_cut(word, width - len(indent)) for word in spelt_out(text).split(" "))
    lines = [first]
    for word in words:
        if cell_len(longer := f"{lines[-1]} {word}") <= width:
            lines[-1] = longer
        else:
            lines.append(indent + word)
    return lines


def _cut(text: str, width: int) -> str:
    return text if cell_len(text) <= width else set_cell_size(text, width - 3) + "..."


def _padded(cell: str, width: int, left: bool) -> str:
    cell = _cut(cell, width)
    gap = " " * (width - cell_len(cell))
    return cell + gap if left else gap + cell
