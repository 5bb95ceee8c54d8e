"""The lines of PSS/E's contingency and subsystem files, as words."""

from __future__ import annotations

import re
from collections.abc import Iterator, Sequence
from difflib import get_close_matches

_COMMENT = re.compile(r"COM\b|[/!#]", re.IGNORECASE)
_WORD = re.compile(r"""'.*?'(?=[\s/,]|$)|".*?"(?=[\s/,]|$)|[^\s,]+""")
_LONGEST_LINE = 1000
_SHORTEST_KEYWORD = 4


def pattern(text: str) -> re.Pattern[str]:
    """`@` is a bus, an id or a name, with or without quotation marks."""
    return re.compile(text.replace("@", r"""('[^']*'|"[^"]*"|[^\s'"]+)"""), re.IGNORECASE)


def statements(text: str) -> Iterator[tuple[int, str]]:
    """Each with its line's number, without comments, and with one space between words."""
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text.rstrip("\x1a")), 1):
        found = words(line[:_LONGEST_LINE])
        if found and not _COMMENT.match(found[0]):
            end = next((k for k, word in enumerate(found) if word[0] in "/!"), None)
            yield number, " ".join(found[:end])


def words(text: str) -> list[str]:
    return _WORD.findall(text)


def bare(word: str) -> str:
    return (word[1:-1] if len(word) > 1 and word[0] == word[-1] and word[0] in "'\"" else word).strip()


def respelt(word: str, keywords: Sequence[str]) -> str:
    """The keyword that a word abbreviates or nearly is, or else the word.

    The first letter must be right, since CONNECT is nearly DISCONNECT.
    """
    upper = word.upper()
    if len(word) < _SHORTEST_KEYWORD or not word.isalpha() or upper in keywords:
        return word
    alike = [keyword for keyword in keywords if keyword[0] == upper[0]]
    whole = [keyword for keyword in alike if keyword.startswith(upper) or sorted(keyword) == sorted(upper)]
    return next(iter(whole or get_close_matches(upper, alike, 1, 0.8)), word)
