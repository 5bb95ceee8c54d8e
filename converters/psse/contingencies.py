"""PSS/E's contingency description files (.con) as `OutageOptions`."""

from __future__ import annotations

import logging
import re
from collections import defaultdict
from collections.abc import Iterator

import pandapower as pp

from pp_tnep.errors import InputError, Problem
from pp_tnep.options import Element, OutageOptions
from pp_tnep.tables.columns import listing

from ..files import MB, FilePath, read_text
from .equipment import Equipment, NotFound

logger = logging.getLogger(__name__)

MAX_CON_BYTES = 50 * MB


def _pattern(text: str) -> re.Pattern[str]:
    """`@` is a bus, an id or a name, with or without quotation marks."""
    return re.compile(text.replace("@", r"""('[^']*'|"[^"]*"|[^\s'"]+)"""), re.IGNORECASE)


_OPEN = "(?:OPEN|TRIP|DISCONNECT|REMOVE)"
_CIRCUIT = "(?:FROM |AT )?(?:BUS )?@ TO (?:BUS )?@(?: TO (?:BUS )?@)?(?: (?:CIRCUITS?|CKT) @)?"
_BRANCH = _pattern(f"{_OPEN} (?:BRANCH|LINE|THREEWINDING) {_CIRCUIT}")
_MACHINE = _pattern(f"{_OPEN} (?:MACHINE|UNIT) @ (?:FROM|AT) BUS @")
_BUS = _pattern(f"{_OPEN} BUS @")
_SKIPPED = _pattern(_CIRCUIT)
_OUTAGE = _pattern(rf"{_OPEN} (?:BRANCH|LINE|THREEWINDING|MACHINE|UNIT|BUS)\b")
_EVERY = _pattern(r"SINGLE (BRANCH|LINE|MACHINE|UNIT) (?:IN|FROM) \S.*")
_DISPATCH = _pattern(r"DEFAULT DISPATCH\b.*|(?:.* )?DISPATCH")
_COMMENT = _pattern(r"COM\b|[/!#]")
_WORD = re.compile(r"""'.*?'(?=[\s/,]|$)|".*?"(?=[\s/,]|$)|[^\s,]+""")
_LONGEST_LINE = 1000


def read_contingencies(path: FilePath, net: pp.pandapowerNet) -> OutageOptions:
    """Read a PSS/E .con file, for `plan(net, n_minus_1=...)`. Each contingency becomes a group of outages.

    A candidate that `net` holds joins a group if it replaces one of its branches, or ends at a bus that it
    disconnects. What cannot be modelled is logged as a warning.

    Raises:
        InputError: with the line of each statement that cannot be read, or names what the net does not have.
    """
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"net must be a pandapower net, not {type(net).__name__}")
    reader = _Reader(str(path), Equipment(net), read_text(path, MAX_CON_BYTES))
    options = reader.read()
    for message, lines in reader.doubts.items():
        logger.warning("%s: %s: %s", path, message, listing(lines))
    return options


def _statements(text: str) -> Iterator[tuple[int, str]]:
    """Each with its line's number, without comments, and with one space between words."""
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text.rstrip("\x1a")), 1):
        words = _WORD.findall(line[:_LONGEST_LINE])
        if words and not _COMMENT.match(words[0]):
            end = next((k for k, word in enumerate(words) if word[0] in "/!"), None)
            yield number, " ".join(words[:end])


def _bare(word: str) -> str:
    return (word[1:-1] if len(word) > 1 and word[0] == word[-1] and word[0] in "'\"" else word).strip()


class _Reader:
    def __init__(self, source: str, equipment: Equipment, text: str) -> None:
        self._source, self._equipment, self._lines = source, equipment, _statements(text)
        self._problems: list[Problem] = []
        self.doubts: dict[str, list[str]] = defaultdict(list)

    def read(self) -> OutageOptions:
        groups: dict[str, list[Element]] = {}
        exempt: list[Element] = []
        every: set[str] = set()
        for number, text in self._lines:
            keyword, _, rest = text.partition(" ")
            if keyword.upper() == "CONTINGENCY":
                name = _bare(rest) or f"line {number}"
                members = [each for line in self._block(number, text) for each in self._action(name, *line)]
                if members:
                    groups[f"{name} (line {number})" if name in groups else name] = list(dict.fromkeys(members))
                else:
                    self._doubt("left out, as nothing in them fails that is modelled", number, name)
            elif text.upper() == "SKIP":
                exempt += [each for line in self._block(number, text) for each in self._skipped(*line)]
            elif match := _EVERY.fullmatch(text):
                every.add("branch" if match[1].upper() in ("BRANCH", "LINE") else "unit")
                self._doubt("subsystems are not read, so these hold for the whole grid", number, text)
            elif _OUTAGE.match(text):
                self._refuse(number, f"{text!r:.80} stands outside a CONTINGENCY ... END block")
            elif text.upper() not in ("END", "BUSNUMBERS", "BUSNAMES"):
                self._doubt("not modelled, and left out", number, text)
                if _DISPATCH.fullmatch(text):
                    self._block(number, text)
        if self._problems:
            raise InputError(self._problems)
        if not (groups or every):
            raise InputError(f"{self._source} lists no outage of a branch, a machine or a bus; is it a .con file?")
        outages: list[Element] | None = None if "branch" in every else []
        return OutageOptions(outages=outages, exempt=exempt, generators="unit" in every, groups=groups)

    def _block(self, start: int, opening: str) -> list[tuple[int, str]]:
        """The statements up to the block's END. A block of dispatch rules within it is passed over."""
        found, in_dispatch = list[tuple[int, str]](), False
        for number, text in self._lines:
            if text.upper().partition(" ")[0] == "CONTINGENCY":
                break
            if text.upper() == "END":
                if not in_dispatch:
                    return found
                in_dispatch = False
            elif not in_dispatch:
                if in_dispatch := bool(_DISPATCH.fullmatch(text)):
                    self._doubt("dispatch rules are left out; the study's own redispatch holds", number, text)
                found.append((number, text[: -len("DISPATCH")].strip() if in_dispatch else text))
        self._refuse(start, f"{opening!r:.80} has no END")
        raise InputError(self._problems)

    def _action(self, name: str, number: int, text: str) -> list[Element]:
        equipment = self._equipment
        try:
            if match := _BRANCH.fullmatch(text):
                members = self._branch(match)
                if equipment.has_parallel_circuits(members[0]):
                    self._doubt("the row has parallel circuits, and all of them fail", number, text)
                return members
            if match := _MACHINE.fullmatch(text):
                return equipment.element([equipment.bus(_bare(match[2]))], _bare(match[1]))
            if match := _BUS.fullmatch(text):
                if equipment.has_load(bus := equipment.bus(_bare(match[1]))):
                    message = "the load that these cut off counts as shed; see shed_tolerance_mw and exempt='incurable'"
                    self._doubt(message, number, text)
                return equipment.at(bus)
        except NotFound as error:
            self._refuse(number, f"in {name!r:.80}, {error}")
            return []
        if _OUTAGE.search(text):  # an outage is never passed over for stray marks before it
            forms = "OPEN BRANCH FROM BUS 1 TO BUS 2 CIRCUIT 1, REMOVE MACHINE 1 FROM BUS 3 or DISCONNECT BUS 4"
            self._refuse(number, f"cannot read {text!r:.80}; write it like {forms}")
        elif text:
            self._doubt("not modelled, so their contingencies go without them", number, text)
        return []

    def _skipped(self, number: int, text: str) -> list[Element]:
        try:
            if match := _SKIPPED.fullmatch(text):
                return self._branch(match)
            self._refuse(number, f"cannot read {text!r:.80}; a SKIP block lists branches like 1 TO 2 CIRCUIT 1")
        except NotFound as error:
            self._refuse(number, str(error))
        return []

    def _branch(self, match: re.Match[str]) -> list[Element]:
        *ends, circuit = match.groups()
        buses = [self._equipment.bus(_bare(end)) for end in ends if end]
        return self._equipment.element(buses, _bare(circuit or "") or "1")

    def _doubt(self, message: str, number: int, text: str) -> None:
        self.doubts[message].append(f"line {number} {text!r:.80}")

    def _refuse(self, number: int, message: str) -> None:
        self._problems.append(Problem(f"{self._source}, line {number}", None, None, message))
