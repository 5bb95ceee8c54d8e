"""The elements that headers name: by index or name, or all those at a bus, in an area or in a zone."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
import pandas as pd

from pp_tnep.tables.columns import flags, listing, nearest, numbers

from ..sheets.cells import as_text, fold, quoted

ElementKey = Literal["index", "name", "bus", "bus_index", "bus_name", "area", "zone"]

OWN_KEYS, GROUP_KEYS = ("index", "name"), ("bus_index", "bus_name", "area", "zone")
_KEYS_OF = {"bus": GROUP_KEYS[:2], "node": GROUP_KEYS[:2], "region": GROUP_KEYS[2:]}
_PREFIX = re.compile(r"(bus|node|area|region|zone)(?:[ _.:#-]+|(?=\d))(.+)", re.IGNORECASE | re.DOTALL)
_MOST_HINTS = 5


class Match(NamedTuple):
    """What one header stands for. With a `fault`, that is nothing."""

    key: str
    indices: Sequence[int] = ()
    fault: str = ""


class Elements:
    """One table of the net."""

    def __init__(self, net: Any, name: str) -> None:
        self.name, self.table, self._bus = name, net.get(name, pd.DataFrame()), net.bus
        self._known: dict[str, dict[str, list[int]]] = {}
        self.live = pd.Series(flags(self.table, "in_service", True), self.table.index)
        if "bus" in self.table:
            self.live &= self.table["bus"].isin(net.bus.index[flags(net.bus, "in_service", True)])

    def find(self, label: str, key: str) -> list[int]:
        known = self._labels(key)
        return known.get(label) or known.get(_normal(label), [])

    def own(self, label: str) -> list[int]:
        return self.find(label, "index") or self.find(label, "name")

    def knows(self, label: str) -> bool:
        return any(self.find(label, key) for key in (*OWN_KEYS, *GROUP_KEYS))

    def size_mw(self, column: str) -> pd.Series:
        """Of a generator, its capacity."""
        size = numbers(self.table, column, 0)
        if self.name != "load":
            largest = numbers(self.table, "max_p_mw")
            size = np.where(np.isfinite(largest), largest, np.abs(size))
        return pd.Series(size, self.table.index)

    def match(self, peaks: dict[str, float], key: str | None, notes: list[str]) -> dict[str, Match]:
        """`peaks` has each header's highest MW, or NaN. All headers of one form are read in one way."""
        stated = _KEYS_OF.get(key or "", (key,) if key else ())
        forms: dict[tuple[str, ...], dict[str, str]] = defaultdict(dict)
        for label in peaks:
            is_name = not is_number(label) and self.find(label, "name") and key != "index"
            if any(self.find(label, each) for each in stated) or (not key and is_name):
                forms[stated][label] = label
            elif is_name:
                forms["name",][label] = label
            elif (prefixed := _PREFIX.fullmatch(label)) and not self.knows(label):
                forms[_KEYS_OF.get(prefixed[1].lower(), (prefixed[1].lower(),))][label] = prefixed[2]
            else:
                forms[stated][label] = label
        found: dict[str, Match] = {}
        for keys, labels in forms.items():
            bare = list(labels.values())
            matches = self._by(bare, keys) if keys else self._guess(bare, [peaks[label] for label in labels], notes)
            found |= dict(zip(labels, matches, strict=True))
        return found

    def match_own(self, labels: list[str], notes: list[str]) -> dict[str, Match]:
        """For headers that say that they name single elements."""
        return dict(zip(labels, self._by(labels, OWN_KEYS, notes), strict=True))

    def _guess(self, labels: list[str], peaks: list[float], notes: list[str]) -> list[Match]:
        """Indices and names come first. Numbers that suit buses or areas better are refused."""
        groups = self._readings(labels, GROUP_KEYS)
        if all(map(self.own, labels)):
            own = self._by(labels, OWN_KEYS, notes)
            meant = [list(match.indices) for match in own]
            rivals = {key: sets for key, sets in groups.items() if sets != meant and all(map(is_number, labels))}
            for key, sets in rivals.items():
                is_fuller = len(sets) > 1 and self._covers(sets) and not self._covers(meant)
                ratios = self._ratios(sets, peaks)
                is_nearer = ((ratios > 0.2) & (ratios < 2)).all() and (self._ratios(meant, peaks) > 3).any()
                if is_fuller or (is_nearer and (len(sets) > 1 or len(sets[0]) > 1)):
                    cause = f"the headers may be those of single {self.name}s, or of {_words(key)}"
                    return _refused(labels, f'{cause}: say which with elements="{own[0].key}" or "{_option(key)}"')
            if rivals and not self._covers(meant):
                key = next(iter(rivals))
                notes.append(f'if the headers are {_words(key)} instead, give elements="{_option(key)}"')
            return own
        if any(not is_number(label) for label in labels):
            return self._by(labels, tuple(groups) or OWN_KEYS)
        if covering := tuple(key for key, sets in groups.items() if self._covers(sets)):
            return self._by(labels, covering)
        hint = "".join(
            f'; if the headers are {_words(key)}, give elements="{_option(key)}"' for key in list(groups)[:1]
        )
        return [match._replace(fault=match.fault and match.fault + hint) for match in self._by(labels, OWN_KEYS)]

    def _by(self, labels: list[str], keys: tuple[str, ...], notes: list[str] | None = None) -> list[Match]:
        """By the one of `keys` that fits, or by any of them where they do not disagree."""
        sets = {key: [self.find(label, key) for label in labels] for key in keys}
        rows = zip(labels, *sets.values(), strict=True)
        clash = next((label for label, *each in rows if _disagree(each, keys == OWN_KEYS)), None)
        if clash is not None:
            fitting = self._readings(labels, keys)
            if keys != OWN_KEYS:
                fitting = {key: each for key, each in fitting.items() if self._covers(each)} or fitting
            first, second, *_ = (key for key in keys if self.find(clash, key))
            doubt = f"{quoted(clash)} is the {first} of one element and the {second} of another".replace("_", " ")
            if len(fitting) != 1:
                return _refused(labels, f'{doubt}: say which is meant with elements="{first}" or "{second}"')
            keys = tuple(fitting)
            if notes is not None:
                notes.append(f"{doubt}; took the {keys[0]}, which alone fits all columns")
        matches, hints = [], iter(range(_MOST_HINTS))
        for k, label in enumerate(labels):
            key = next((key for key in keys if sets[key][k]), "")
            if key == "name" and len(sets[key][k]) > 1:
                fault = f"{self.name}s {listing(sets[key][k])} all have this name: give the index instead"
                matches.append(Match(key, fault=fault))
            elif key:
                matches.append(Match(key, sets[key][k]))
            else:
                suggests = not is_number(label) and next(hints, None) is not None
                names = [as_text(name) for name in self.table.get("name", ())] if suggests else []
                words = " or ".join(keys).replace("_", " ")
                fault = f"the net has no {self.name} with the {words} {quoted(label)}{nearest(label[:100], names, 0.8)}"
                matches.append(Match("", fault=fault))
        return matches

    def _readings(self, labels: list[str], keys: Sequence[str]) -> dict[str, list[list[int]]]:
        """The different ways in which all labels name something."""
        found: dict[str, list[list[int]]] = {}
        for key in keys:
            if all(sets := [self.find(label, key) for label in labels]) and sets not in found.values():
                found[key] = sets
        return found

    def _covers(self, sets: list[list[int]]) -> bool:
        return set(self.live.index[self.live]) <= {index for each in sets for index in each}

    def _ratios(self, sets: list[list[int]], peaks: list[float]) -> np.ndarray:
        """Of each series' peak to the size of what it would stand for. NaN where that has none."""
        size = self.size_mw("p_mw").to_dict()
        return np.array(peaks) / [sum(size[index] for index in each) or np.nan for each in sets]

    def _labels(self, key: str) -> dict[str, list[int]]:
        if key not in self._known:
            known: dict[str, dict[int, None]] = defaultdict(dict)
            for values in self._columns(key):
                for index, value in values.dropna().items():
                    if text := as_text(value).strip():
                        known[text][index] = known[_normal(text)][index] = None
            self._known[key] = {label: list(indices) for label, indices in known.items()}
        return self._known[key]

    def _columns(self, key: str) -> list[pd.Series]:
        table = self.table
        if key in OWN_KEYS:
            return [table.index.to_series() if key == "index" else table.get("name", pd.Series())]
        if "bus" not in table or key == "bus_index":
            return [table.get("bus", pd.Series())]
        columns = [
            column for column in (("name",) if key == "bus_name" else (key, f"{key}_name")) if column in self._bus
        ]
        of_bus = [table["bus"].map(self._bus[column]) for column in columns]
        # In PSS/E, a load may belong to another area than its bus.
        if key not in table:
            return of_bus
        has_own = table[key].notna()
        moved = has_own & (table[key] != table["bus"].map(self._bus.get(key, {})))
        return [table[key], *(values[~moved] for values in of_bus)]


def is_number(label: str) -> bool:
    return bool(re.fullmatch(r"[-+]?\d[-+\d.,eE]*", label))


def _normal(label: str) -> str:
    whole = re.fullmatch(r"(\d{1,18})(?:[.,]00?)?", label)
    return f"\n{int(whole[1]) if whole else fold(label)}"  # apart from the labels as they are spelt


def _disagree(sets: list[list[int]], overlap_will_do: bool) -> bool:
    found = [each for each in sets if each]
    return any(found[0][0] not in each if overlap_will_do else found[0] != each for each in found[1:])


def _words(key: str) -> str:
    return {"bus_index": "buses", "bus_name": "bus names"}.get(key, f"{key}s")


def _option(key: str) -> str:
    return key.removesuffix("_index")


def _refused(labels: list[str], fault: str) -> list[Match]:
    return [Match("", fault=fault)] * len(labels)
