"""PSS/E's contingency description files (.con) as `OutageOptions`."""

from __future__ import annotations

import logging
import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

import pandapower as pp

from pp_tnep.errors import InputError, Problem
from pp_tnep.options import Element, OutageOptions
from pp_tnep.tables.columns import listing

from ..files import MB, FilePath, read_text
from .equipment import Equipment, NotFound
from .layout import ID_COLUMN
from .statements import bare, pattern, respelt, statements, words
from .subsystems import read_subsystems, select

logger = logging.getLogger(__name__)

MAX_CON_BYTES = 50 * MB

_OPEN = "(?:OPEN|TRIP|DISCONNECT|REMOVE)"
_CIRCUIT = "(?:FROM |AT )?(?:BUS )?@ TO (?:BUS )?@(?: TO (?:BUS )?@)?(?: (?:CIRCUITS?|CKT|CCT|CIR|CK|ID) @)?"
_BRANCH = pattern(f"{_OPEN} (?:BRANCH|LINE|TRANSFORMER) {_CIRCUIT}")
_WINDING = pattern(f"{_OPEN} THREEWINDING {_CIRCUIT}")
_MACHINE = pattern(f"{_OPEN} (?:MACHINE|UNIT|GENERATOR) @ (?:FROM|AT) BUS @")
_BUS = pattern(f"{_OPEN} BUS @")
_DEVICE = pattern(f"(?:BLOCK|{_OPEN}) (?:TWOTERMDC|VSCDC|DCLINE|FACTS) @")
_SKIPPED = pattern(_CIRCUIT)
_OUTAGE = pattern(rf"{_OPEN} (?:BRANCH|LINE|TRANSFORMER|THREEWINDING|MACHINE|UNIT|GENERATOR|BUS)\b")
_PART = "(SUBSYSTEM|SYSTEM|AREA|ZONE|OWNER|KV|BUS) @"
_EVERY = pattern(f"SINGLE (BRANCH|LINE|TIE|MACHINE|UNIT|BUS) (?:IN|FROM) {_PART}(?: TO {_PART})?( 3WLOWVOLTAGE)?")
_SOME = pattern(r"SINGLE (BRANCH|LINE|TIE|MACHINE|UNIT) \S.*")
_DISPATCH = pattern(r"DEFAULT DISPATCH\b.*|(?:.* )?DISPATCH")
_READABLE = (_BRANCH, _WINDING, _MACHINE, _BUS, _DEVICE, _SKIPPED, _EVERY)
_KEYWORDS = (
    *("OPEN", "TRIP", "DISCONNECT", "REMOVE", "BLOCK", "SINGLE", "FROM", "CIRCUIT", "BRANCH", "LINE", "TRANSFORMER"),
    *("THREEWINDING", "MACHINE", "UNIT", "GENERATOR", "SUBSYSTEM", "TWOTERMDC"),
)


def read_contingencies(path: FilePath, net: pp.pandapowerNet, subsystems: FilePath | None = None) -> OutageOptions:
    """Read a PSS/E .con file, for `plan(net, n_minus_1=...)`. Each contingency becomes a group of outages.

    A candidate that `net` holds joins a group if it replaces one of its branches, or ends at a bus that it
    disconnects. What cannot be modelled is logged as a warning.

    Args:
        subsystems: the .sub file that SINGLE statements refer to. By default that beside `path` with the same name,
            or else the only one there.

    Raises:
        InputError: with the line of each statement that cannot be read, or names what the net does not have.
    """
    if not isinstance(net, pp.pandapowerNet):
        raise InputError(f"net must be a pandapower net, not {type(net).__name__}")
    reader = _Reader(path, Equipment(net), read_text(path, MAX_CON_BYTES), subsystems)
    options = reader.read()
    for message, lines in reader.doubts.items():
        logger.warning("%s: %s: %s", path, message, listing(dict.fromkeys(lines)))
    return options


def _beside(path: FilePath) -> Path | None:
    place = Path(path).expanduser()
    files = [file for file in place.parent.iterdir() if file.suffix.lower() == ".sub"]
    files = [file for file in files if file.stem.lower() == place.stem.lower()] or files
    return files[0] if len(files) == 1 else None


def _is_chosen(buses: list[int], inside: set[int], beyond: set[int] | None, by_low_voltage: bool) -> bool:
    """A branch within a subsystem, or a tie from it to `beyond`. A third bus is that of the lowest voltage."""
    if beyond is not None:
        return not inside.isdisjoint(buses) and not beyond.isdisjoint(buses)
    return inside.issuperset(buses[2:] if by_low_voltage and len(buses) > 2 else buses)


class _Reader:
    def __init__(self, path: FilePath, equipment: Equipment, text: str, subsystems: FilePath | None) -> None:
        self._path, self._equipment, self._lines = path, equipment, self._respelt(text)
        self._subsystem_file = subsystems
        self._subsystems = None if subsystems is None else read_subsystems(subsystems, equipment)
        self._problems: list[Problem] = []
        self._groups: dict[str, list[Element]] = {}
        self._singles: list[Element] = []
        self._every: set[str] = set()
        self._spares_all = False  # a statement was understood, but has no outage here
        self.doubts: dict[str, list[str]] = defaultdict(list)

    def read(self) -> OutageOptions:
        exempt: list[Element] = []
        for number, text in self._lines:
            keyword, _, rest = text.partition(" ")
            if keyword.upper() == "CONTINGENCY":
                name = bare(rest) or f"line {number}"
                members = [each for line in self._block(number, text) for each in self._action(name, *line)]
                self._add_group(name, members, number)
            elif text.upper() == "SKIP":
                exempt += [each for line in self._block(number, text) for each in self._skipped(*line)]
            elif match := _EVERY.fullmatch(text):
                try:
                    self._add_singles(match, number)
                except NotFound as error:
                    self._refuse(number, str(error))
            elif match := _SOME.fullmatch(text):
                self._every.add("unit" if match[1].upper() in ("MACHINE", "UNIT") else "branch")
                self._doubt("their selection cannot be read, so these hold for the whole grid", number, text)
            elif _OUTAGE.match(text):
                self._refuse(number, f"{text!r:.80} stands outside a CONTINGENCY ... END block")
            elif text.upper() not in ("END", "BUSNUMBERS", "BUSNAMES"):
                self._doubt("not modelled, and left out", number, text)
                if _DISPATCH.fullmatch(text):
                    self._block(number, text)
        if self._problems:
            raise InputError(self._problems)
        if not (self._groups or self._singles or self._every or self._spares_all):
            raise InputError(f"{self._path} lists no outage of a branch, a machine or a bus; is it a .con file?")
        singles, outages = list(dict.fromkeys(self._singles)), None
        if "branch" in self._every:  # that leaves no list for the machines
            alone = (each for each in singles if each in self._equipment.machines)
            self._groups |= {f"{name} {index}": [(name, index)] for name, index in alone}
        else:
            outages = singles
        return OutageOptions(outages=outages, exempt=exempt, generators="unit" in self._every, groups=self._groups)

    def _respelt(self, content: str) -> Iterator[tuple[int, str]]:
        """The statements. One that cannot be read has its keywords set right, if that makes it readable."""
        for number, text in statements(content):
            first, *rest = words(text) or [""]
            mended = text
            if respelt(first, ("CONTINGENCY",)).upper() == "CONTINGENCY":
                mended = " ".join([respelt(first, ("CONTINGENCY",)), *rest])
            elif not any(form.fullmatch(text) for form in _READABLE):
                guess = " ".join(respelt(word, _KEYWORDS) for word in (first, *rest))
                mended = guess if any(form.fullmatch(guess) for form in _READABLE) else text
            if mended != text:
                self._doubt("misspelt, and read as", number, mended)
            yield number, mended

    def _add_group(self, name: str, members: list[Element], number: int) -> None:
        if members:
            self._groups[f"{name} (line {number})" if name in self._groups else name] = list(dict.fromkeys(members))
        else:
            self._doubt("left out, as nothing in them fails that is modelled", number, name)

    def _add_singles(self, match: re.Match[str], number: int) -> None:
        what, kind, label, other_kind, other_label, by_low_voltage = match.groups()
        what, equipment, text = what.upper(), self._equipment, match[0]
        everywhere = set(equipment.net.bus.index.tolist())
        inside = self._buses(kind, label, number, text)
        outside = self._buses(other_kind, other_label, number, text) if other_kind else everywhere
        if what == "BUS":
            for bus in sorted(everywhere if inside is None else inside):
                self._add_group(f"bus {bus}", self._disconnected(bus, number, text), number)
        elif what in ("MACHINE", "UNIT") and (inside is None or inside >= everywhere):
            self._every.add("unit")
            if ID_COLUMN in equipment.net.ext_grid:  # the swing machine, which `generators` leaves out
                self._singles += [each for each in equipment.machines if each[0] == "ext_grid"]
        elif inside is None or outside is None or (inside >= everywhere and what != "TIE"):
            self._every.add("branch")
        else:
            if what in ("MACHINE", "UNIT"):
                found = [each for each, bus in equipment.machines.items() if bus in inside]
            else:
                beyond = outside - inside if what == "TIE" or kind.upper() == "BUS" else None
                found = [
                    each
                    for each, buses in equipment.branches.items()
                    if _is_chosen(buses, inside, beyond, bool(by_low_voltage))
                ]
                if not len(equipment.net.get("tnep_candidate", ())):
                    self._doubt("the net holds no candidates yet, so no new circuit fails under these", number, text)
            self._singles += found
            if not found:
                self._spares_all = True
                self._doubt("these select nothing", number, text)

    def _buses(self, kind: str, label: str, number: int, text: str) -> set[int] | None:
        """None for a subsystem that is not known."""
        if kind.upper() not in ("SUBSYSTEM", "SYSTEM"):
            return select(self._equipment, kind.upper(), label)
        if self._subsystems is None:
            file = _beside(self._path)
            self._subsystems = read_subsystems(file, self._equipment) if file else {}
            if file:
                logger.info("%s: its subsystems are those of %s", self._path, file)
        if (buses := self._subsystems.get(bare(label).upper())) is None:
            if self._subsystem_file is not None:
                raise NotFound(f"{self._subsystem_file} has no subsystem {label}, only {listing(self._subsystems)}")
            self._doubt(
                "no .sub file beside it defines their subsystem, so these hold for the whole grid", number, text
            )
        return buses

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
                return equipment.element([equipment.bus(bare(match[2]))], bare(match[1]))
            if match := _WINDING.fullmatch(text):
                return self._one_winding(self._branch(match), equipment.bus(bare(match[1])), number, text)
            if match := _BUS.fullmatch(text):
                return self._disconnected(equipment.bus(bare(match[1])), number, text)
            if match := _DEVICE.fullmatch(text):
                return equipment.device(bare(match[1]))
        except NotFound as error:
            self._refuse(number, f"in {name!r:.80}, {error}")
            return []
        if _OUTAGE.search(text):  # an outage is never passed over for stray marks before it
            forms = "OPEN BRANCH FROM BUS 1 TO BUS 2 CIRCUIT 1, REMOVE MACHINE 1 FROM BUS 3 or DISCONNECT BUS 4"
            self._refuse(number, f"cannot read {text!r:.80}; write it like {forms}")
        elif text:
            self._doubt("not modelled, so their contingencies go without them", number, text)
        return []

    def _disconnected(self, bus: int, number: int, text: str) -> list[Element]:
        if self._equipment.has_load(bus):
            message = "the load that these cut off counts as shed; see shed_tolerance_mw and exempt='incurable'"
            self._doubt(message, number, text)
        members = self._equipment.at(bus)
        return [
            each
            for member in members
            for each in (self._one_winding([member], bus, number, text) if member[0] == "trafo3w" else [member])
        ]

    def _one_winding(self, members: list[Element], bus: int, number: int, text: str) -> list[Element]:
        """PSS/E opens the winding at this bus, and leaves the other two connected."""
        equipment = self._equipment
        if members[0] not in equipment.at(bus):  # that winding is out of service already
            return []
        if members[0][0] != "trafo3w":
            return members
        if equipment.at(bus) == members[:1] and not equipment.has_load(bus):
            self._doubt("these open a winding that carries no active power, which is passed over", number, text)
            self._spares_all = True
            return []
        self._doubt("one winding cannot fail alone, so the whole transformer does", number, text)
        return members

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
        buses = [self._equipment.bus(bare(end)) for end in ends if end]
        return self._equipment.element(buses, bare(circuit or "") or "1")

    def _doubt(self, message: str, number: int, text: str) -> None:
        self.doubts[message].append(f"line {number} {text!r:.80}")

    def _refuse(self, number: int, message: str) -> None:
        self._problems.append(Problem(f"{self._path}, line {number}", None, None, message))
