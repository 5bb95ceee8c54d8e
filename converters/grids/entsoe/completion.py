"""Copies of CGMES files that pypowsybl reads in full.

It passes over an object that lacks any attribute which the standard demands, also one without bearing on a power flow,
and over a whole profile whose header names no authority. So those are filled in, and the others are insisted on.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from lxml import etree

from pp_tnep.errors import InputError, Problem

from .cim import RDF, Item, Model, local_name, own_key, parse
from .verdicts import CONSUMERS, FLOW_LIMITS, SHUNTS, SWITCHES, TAP_CHANGERS, UNITS

_MOST_NAMED = 20
_ANYWHERE = "pp_tnep"  # in the keys of the region, the substation and the unit of what has none
_NO_LIMIT = "1e9"

Defaults = dict[str, str | None]
"""By attribute. None must be a number in the file, `@` names another attribute, and `#` starts a reference."""


def _each(kinds: tuple[str, ...], defaults: Defaults) -> list[tuple[str, Defaults]]:
    return [(kind, defaults) for kind in kinds]


def _by_kind(*entries: tuple[str, Defaults]) -> dict[str, Defaults]:
    merged: dict[str, Defaults] = {}
    for kind, defaults in entries:
        merged[kind] = merged.get(kind, {}) | defaults
    return merged


_EQUIPMENT = _by_kind(
    ("Substation", {"Substation.Region": f"#_{_ANYWHERE}_subregion"}),
    ("SubGeographicalRegion", {"SubGeographicalRegion.Region": f"#_{_ANYWHERE}_region"}),
    ("VoltageLevel", {"VoltageLevel.Substation": f"#_{_ANYWHERE}_substation"}),
    ("BaseVoltage", {"BaseVoltage.nominalVoltage": None}),
    ("ACLineSegment", {"ACLineSegment.x": None, "ACLineSegment.r": "0", "ACLineSegment.bch": "0"}),
    ("SeriesCompensator", {"SeriesCompensator.x": None, "SeriesCompensator.r": "0"}),
    (
        "EquivalentBranch",
        {"EquivalentBranch.x": None, "EquivalentBranch.r": "0", "ConductingEquipment.BaseVoltage": "#"},
    ),
    ("PowerTransformerEnd", {"PowerTransformerEnd.ratedU": None, "TransformerEnd.endNumber": None}),
    ("PowerTransformerEnd", {f"PowerTransformerEnd.{name}": "0" for name in "rxb"}),
    *_each(TAP_CHANGERS, {f"TapChanger.{name}Step": None for name in ("low", "high", "neutral")}),
    *_each(TAP_CHANGERS, {"TapChanger.normalStep": "@neutralStep", "TapChanger.neutralU": "0"}),
    *_each(TAP_CHANGERS, {"TapChanger.ltcFlag": "false"}),
    ("RatioTapChanger", {"RatioTapChanger.stepVoltageIncrement": "0"}),
    # A largest reactance of 0 leaves the winding's own at every step.
    (
        "PhaseTapChangerLinear",
        {"PhaseTapChangerLinear.stepPhaseShiftIncrement": None, "PhaseTapChangerLinear.xMax": "0"},
    ),
    *_each(
        ("PhaseTapChangerSymmetrical", "PhaseTapChangerAsymmetrical"),
        {"PhaseTapChangerNonLinear.voltageStepIncrement": None, "PhaseTapChangerNonLinear.xMax": "0"},
    ),
    ("PhaseTapChangerAsymmetrical", {"PhaseTapChangerAsymmetrical.windingConnectionAngle": None}),
    ("PhaseTapChangerTablePoint", {"PhaseTapChangerTablePoint.angle": "0"}),
    *_each(SHUNTS, {"ShuntCompensator.normalSections": "@sections", "ShuntCompensator.nomU": "0"}),
    *_each(SHUNTS, {"ShuntCompensator.maximumSections": "@sections"}),
    ("EquivalentShunt", {"EquivalentShunt.b": "0", "EquivalentShunt.g": "0"}),
    ("SynchronousMachine", {"SynchronousMachine.type": "SynchronousMachineKind.generator"}),
    ("SynchronousMachine", {"RotatingMachine.GeneratingUnit": f"#_{_ANYWHERE}_unit"}),
    *_each(UNITS, {f"GeneratingUnit.{name}P": "0" for name in ("minOperating", "maxOperating", "initial")}),
    ("ExternalNetworkInjection", {"ExternalNetworkInjection.minP": "0", "ExternalNetworkInjection.maxP": "0"}),
    ("ExternalNetworkInjection", {"ExternalNetworkInjection.minQ": f"-{_NO_LIMIT}"}),
    ("ExternalNetworkInjection", {"ExternalNetworkInjection.maxQ": _NO_LIMIT}),
    ("StaticVarCompensator", {"StaticVarCompensator.slope": "0", "StaticVarCompensator.voltageSetPoint": "0"}),
    ("StaticVarCompensator", {"StaticVarCompensator.sVCControlMode": "SVCControlMode.voltage"}),
    ("Terminal", {"ACDCTerminal.sequenceNumber": "@sequenceNumber"}),
)
_UNCONTROLLED: Defaults = {"RegulatingCondEq.controlEnabled": "false"}
_ROTATING: Defaults = {"RotatingMachine.p": "0", "RotatingMachine.q": "0"} | _UNCONTROLLED
_STATE = _by_kind(
    ("Terminal", {"ACDCTerminal.connected": "true"}),
    *_each(SWITCHES, {"Switch.open": "@normalOpen"}),
    *_each(CONSUMERS, {"EnergyConsumer.p": "@pfixed", "EnergyConsumer.q": "@qfixed"}),
    ("EnergySource", {"EnergySource.activePower": "0", "EnergySource.reactivePower": "0"}),
    ("EquivalentInjection", {"EquivalentInjection.p": "0", "EquivalentInjection.q": "0"}),
    ("ExternalNetworkInjection", {f"ExternalNetworkInjection.{name}": "0" for name in ("p", "q", "referencePriority")}),
    ("ExternalNetworkInjection", _UNCONTROLLED),
    ("SynchronousMachine", _ROTATING | {"SynchronousMachine.referencePriority": "0"}),
    ("SynchronousMachine", {"SynchronousMachine.operatingMode": "SynchronousMachineOperatingMode.generator"}),
    (
        "AsynchronousMachine",
        _ROTATING | {"AsynchronousMachine.asynchronousMachineType": "AsynchronousMachineKind.motor"},
    ),
    ("StaticVarCompensator", _UNCONTROLLED | {"StaticVarCompensator.q": "0"}),
    *_each(SHUNTS, _UNCONTROLLED | {"ShuntCompensator.sections": "@normalSections"}),
    *_each(TAP_CHANGERS, {"TapChanger.step": "@normalStep", "TapChanger.controlEnabled": "false"}),
    *_each(
        ("RegulatingControl", "TapChangerControl"),
        {
            "RegulatingControl.enabled": "false",
            "RegulatingControl.targetValue": "0",
            "RegulatingControl.targetValueUnitMultiplier": "UnitMultiplier.k",
            "RegulatingControl.discrete": "false",
        },
    ),
)
_LAST_RESORT = {"normalOpen": "false", "normalStep": "@neutralStep"}
_STANDS_IN = {"PowerElectronicsConnection": "EnergySource"}  # it does not know version 3's wind, sun and batteries


def write_completed(model: Model, folder: Path) -> None:
    _settle_items(model)
    _check_numbers(model)
    unstated = {item.key for item in model.items.values() if _STANDS_IN.get(item.kind, item.kind) in _STATE}
    last_state = [file for file, profiles in model.files.items() if "SSH" in profiles][-1]
    first_equipment = next(file for file, profiles in model.files.items() if "EQ" in profiles)
    for number, (file, profiles) in enumerate(model.files.items()):
        if profiles == ["GL"]:
            continue
        root = parse(file, model.source)
        cim = next((uri for uri in root.nsmap.values() if "iec.ch/TC57" in uri and "CIM" in uri), "")
        for element in list(root.iterchildren(etree.Element)):
            item = model[own_key(element)]
            if (kind := local_name(element)) == "FullModel":
                if element.find("{*}Model.modelingAuthoritySet") is None:
                    etree.SubElement(element, element.tag.replace("FullModel", "Model.modelingAuthoritySet")).text = "-"
            elif kind in FLOW_LIMITS or (profiles == ["SSH"] and not item.kind):
                root.remove(element)  # limits are read apart, since it drops some
            else:
                if kind == "EquivalentBranch":  # it drops one that is not the same both ways
                    etree.strip_elements(element, "{*}EquivalentBranch.r21", "{*}EquivalentBranch.x21")
                kind = _STANDS_IN.get(kind, kind)
                element.tag = element.tag.replace(local_name(element), kind)
                if kind == _STANDS_IN.get(item.kind, item.kind):
                    if "EQ" in profiles or "EQ_BD" in profiles:
                        _fill(model, element, item, _EQUIPMENT.get(kind, {}), cim)
                    if "SSH" in profiles:
                        _fill(model, element, item, _STATE.get(kind, {}), cim)
                        unstated.discard(item.key)
                    if element.get(f"{RDF}ID"):
                        _fill(model, element, item, {"IdentifiedObject.name": item.key}, cim)
        if file == last_state:
            _add_states(root, model, unstated, cim)
        if file == first_equipment:
            _add_containers(root, model, cim)
        # It tells the boundary set by the file's name.
        (folder / f"{folder.name}_{number}_{profiles[0]}_.xml").write_bytes(etree.tostring(root, encoding="UTF-8"))


def _settle_items(model: Model) -> None:
    """Say in the terms that pypowsybl knows what the files say in others."""
    for key, terminals in model.terminals.items():
        owner = model[key]
        for number, terminal in enumerate(terminals, 1):
            terminal.setdefault("sequenceNumber", str(number))
            if "false" in (owner["inService"], model[owner["GeneratingUnit"]]["inService"]):
                terminal["connected"] = "false"
    for item in model.of("EquivalentBranch"):
        for node in map(model.node, model.terminals.get(item.key, ())):
            item.setdefault(
                "BaseVoltage", node["BaseVoltage"] or model[node["ConnectivityNodeContainer"]]["BaseVoltage"]
            )
    for item in model.of("PowerElectronicsConnection"):
        item.update(activePower=item["p"], reactivePower=item["q"])
    for kind, link, name, stated in (
        ("SvTapStep", "TapChanger", "step", "position"),
        ("SvShuntCompensatorSections", "ShuntCompensator", "sections", "sections"),
    ):
        for result in model.of(kind):
            model[result[link]].setdefault(name, result[stated])


def _check_numbers(model: Model) -> None:
    problems = []
    for kind in dict.fromkeys([*_EQUIPMENT, *_STATE]):
        for attribute, default in (_EQUIPMENT.get(kind, {}) | _STATE.get(kind, {})).items():
            name = attribute.partition(".")[2]
            if default is None or default == "0" or name in ("p", "q", "step", "sections"):
                for item in model.of(kind):
                    if not np.isfinite(item.number(name)) and (item[name] or default is None):
                        fault = f"= {item[name]!r:.40} is not a number" if item[name] else "is missing"
                        problems.append(Problem(model.source, None, None, f"{item}: {name} {fault}"))
    if problems:
        raise InputError(problems[:_MOST_NAMED])


def _fill(model: Model, element: Any, item: Item, defaults: Defaults, cim: str) -> None:
    for attribute, default in defaults.items():
        name, child = attribute.partition(".")[2], element.find(f"{{{cim}}}{attribute}")
        if child is not None and child.get(f"{RDF}resource"):
            continue
        child = etree.SubElement(element, f"{{{cim}}}{attribute}") if child is None else child
        value = default or ""
        if value.startswith("#"):
            child.set(f"{RDF}resource", model[item[name]]["about"] or value)
        elif value[:1].isupper() and "." in value and name != "name":
            child.set(f"{RDF}resource", f"{cim}{value.partition('.')[0]}.{item[name] or value.partition('.')[2]}")
        else:
            while value.startswith("@"):
                value = item[value[1:]] or _LAST_RESORT.get(value[1:], "0")
            child.text = item[name] or value


def _add_states(root: Any, model: Model, keys: set[str], cim: str) -> None:
    for key in sorted(keys):
        kind = _STANDS_IN.get(model[key].kind, model[key].kind)
        element = etree.SubElement(root, f"{{{cim}}}{kind}", {f"{RDF}about": model[key]["about"]})
        _fill(model, element, model[key], _STATE[kind], cim)


def _add_containers(root: Any, model: Model, cim: str) -> None:
    for kind, key in (
        ("GeographicalRegion", "region"),
        ("SubGeographicalRegion", "subregion"),
        ("Substation", "substation"),
        ("GeneratingUnit", "unit"),
    ):
        element = etree.SubElement(root, f"{{{cim}}}{kind}", {f"{RDF}ID": f"_{_ANYWHERE}_{key}"})
        _fill(model, element, Item(), _EQUIPMENT.get(kind, {}) | {"IdentifiedObject.name": "-"}, cim)
