"""The objects of a set of CGMES files, with what each profile says of them put together."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
from lxml import etree

from pp_tnep.errors import InputError
from pp_tnep.tables.columns import listing

from ...files import FilePath

RDF = "{http://www.w3.org/1999/02/22-rdf-syntax-ns#}"

_PROFILES = {  # the first that matches
    "EQ_BD": "EquipmentBoundary",
    "TP_BD": "TopologyBoundary",
    "EQ": "Equipment",
    "SSH": "SteadyStateHypothesis",
    "TP": "Topology",
    "SV": "StateVariables",
    "GL": "GeographicalLocation",
}
_ENUMERATED = re.compile(r"#\w*(?:Kind|Mode|Multiplier|Type|Style)\.\w+$")
_NEEDED = {"EQ": "equipment (EQ)", "SSH": "steady-state hypothesis (SSH)"}


class Item(dict[str, str]):
    """An object's attributes, by their names without the class. A reference is the other object's key."""

    __slots__ = ("key", "kind")

    def __init__(self, kind: str = "", key: str = "") -> None:
        self.kind, self.key = kind, key

    def __missing__(self, attribute: str) -> str:
        return ""

    def __str__(self) -> str:
        return f"{self.kind} {self['name'] or self.key}"

    def number(self, attribute: str) -> float:
        try:
            return float(self[attribute])
        except ValueError:
            return np.nan


@dataclass(eq=False)
class Model:
    """`files` has the profiles in each."""

    source: str
    files: dict[Path, list[str]] = field(default_factory=dict)
    items: dict[str, Item] = field(default_factory=dict)
    kinds: dict[str, list[Item]] = field(default_factory=lambda: defaultdict(list))
    terminals: dict[str, list[Item]] = field(default_factory=lambda: defaultdict(list))  # by equipment
    boundary: set[str] = field(default_factory=set)  # the keys that the boundary set defines

    def __getitem__(self, key: str) -> Item:
        """An empty one if there is none, so that references may be followed in a row."""
        return self.items.get(key, Item())

    def of(self, *kinds: str) -> list[Item]:
        return [item for kind in kinds for item in self.kinds.get(kind, ())]

    def node(self, terminal: Item) -> Item:
        """Its topological node, or else its connectivity node."""
        joint = self[terminal["ConnectivityNode"]]
        return self.items.get(terminal["TopologicalNode"] or joint["TopologicalNode"], joint)

    def is_at_boundary(self, terminal: Item) -> bool:
        return terminal["ConnectivityNode"] in self.boundary or self.node(terminal).key in self.boundary


def key_of(reference: str) -> str:
    return unquote(reference.rpartition("#")[2]).removeprefix("urn:uuid:").lstrip("_")


def local_name(element: Any) -> str:
    return element.tag.rpartition("}")[2]


def own_key(element: Any) -> str:
    return key_of(element.get(f"{RDF}ID") or element.get(f"{RDF}about") or "")


def parse(file: Path, source: str) -> Any:
    parser = etree.XMLParser(resolve_entities="internal", no_network=True, remove_comments=True, remove_pis=True)
    try:
        return etree.fromstring(file.read_bytes(), parser)
    except etree.XMLSyntaxError as error:
        raise InputError(f"{source}, {file.name}: this is not valid XML ({error.msg})") from None


def read_model(path: FilePath) -> Model:
    place, model = Path(path).expanduser(), Model(str(path))
    files = [file for file in place.iterdir() if file.suffix.lower() in (".xml", ".rdf")] if place.is_dir() else [place]
    defined, hypothesis = set[str](), dict[str, Path]()
    for file in sorted(files):
        root = parse(file, model.source)
        if root.find("{*}DifferenceModel") is not None:
            raise InputError(f"{path}, {file.name}: a difference model is not read; export the full model")
        stated = [each.text or "" for each in root.iterfind("{*}FullModel/{*}Model.profile")]
        profiles = [next((name for name, mark in _PROFILES.items() if mark in uri), "") for uri in stated]
        if not (profiles := [name for name in dict.fromkeys(profiles) if name]):
            continue  # diagrams and dynamics
        model.files[file] = profiles
        for element in root.iterchildren(etree.Element):
            if (kind := local_name(element)) == "FullModel":
                continue
            key = own_key(element)
            item = model.items.setdefault(key, Item(kind, key))
            if profiles != ["SSH"] and (element.get(f"{RDF}ID") or (profiles[0] in ("EQ", "EQ_BD"))):
                item.kind = kind
                item["about"] = element.get(f"{RDF}about") or f"#{element.get(f'{RDF}ID')}"
                defined.add(key)
                if profiles[0].endswith("_BD"):
                    model.boundary.add(key)
            elif profiles == ["SSH"] and kind == "Terminal" and hypothesis.setdefault(key, file) != file:
                both = f"{hypothesis[key].name} and {file.name}"
                raise InputError(f"{path}: {both} are two states (SSH) of the same equipment; keep one")
            _take_attributes(item, element, overrule="SSH" in profiles)
    found = {name for profiles in model.files.values() for name in profiles}
    if missing := [title for name, title in _NEEDED.items() if name not in found]:
        cure = "give the folder or zip archive with all of the model's files, and the boundary set"
        raise InputError(f"{path} is CGMES without the profile {listing(missing)}: {cure}")
    model.items = {key: item for key, item in model.items.items() if key in defined or item.kind == "TopologicalNode"}
    for item in model.items.values():
        model.kinds[item.kind].append(item)
    for terminal in sorted(model.of("Terminal"), key=lambda terminal: terminal["sequenceNumber"]):
        model.terminals[terminal["ConductingEquipment"]].append(terminal)
    _check_references(model)
    return model


def _take_attributes(item: Item, element: Any, overrule: bool) -> None:
    for child in element.iterchildren(etree.Element):
        name, link = child.tag.rpartition(".")[2], child.get(f"{RDF}resource")
        if link is None:
            value = (child.text or "").strip()
            value = value.lower() if value.lower() in ("true", "false") else value
        else:  # an enumeration's value is like #LimitKind.patl
            value = link.rpartition(".")[2] if _ENUMERATED.search(link) else key_of(link)
        if value and (overrule or name not in item):
            item[name] = value


def _check_references(model: Model) -> None:
    if not model.of("TopologicalNode", "ConnectivityNode"):
        raise InputError(f"{model.source} is CGMES without nodes: add the topology (TP) to it")

    def dangling(items: Iterable[Item], *attributes: str) -> list[Item]:
        return [item for item in items if any(item[name] and item[name] not in model.items for name in attributes)]

    ends = dangling(model.of("Terminal"), "TopologicalNode", "ConnectivityNode")
    for items, what in (
        ([model[end["ConductingEquipment"]] for end in ends if not model.node(end)], "end at nodes"),
        (dangling(model.of("TopologicalNode", "VoltageLevel"), "BaseVoltage"), "have base voltages"),
    ):
        if items:
            cure = "add the boundary set (EQ_BD and TP_BD)"
            raise InputError(f"{model.source}: {listing(items)} {what} that no file defines; {cure}")
