"""What becomes of each class of CGMES, and the warnings for the classes and attributes that are not followed."""

from __future__ import annotations

from collections.abc import Callable, Iterator

from pp_tnep.tables.columns import listing

from .cim import Item, Model

SWITCHES = ("Switch", "Breaker", "Disconnector", "LoadBreakSwitch", "ProtectedSwitch", "GroundDisconnector", "Jumper")
BRANCHES = ("ACLineSegment", "SeriesCompensator", "EquivalentBranch", "PowerTransformer")
CONSUMERS = ("EnergyConsumer", "ConformLoad", "NonConformLoad", "StationSupply")
SOURCES = ("EnergySource", "PowerElectronicsConnection")
MACHINES = ("SynchronousMachine", "AsynchronousMachine", "ExternalNetworkInjection", "EquivalentInjection")
SHUNTS = ("LinearShuntCompensator", "NonlinearShuntCompensator")
UNITS = tuple(f"{kind}GeneratingUnit" for kind in ("", "Thermal", "Hydro", "Nuclear", "Wind", "Solar"))
TAP_CHANGERS = (
    "RatioTapChanger",
    *(f"PhaseTapChanger{kind}" for kind in ("Linear", "Symmetrical", "Asymmetrical", "Tabular")),
)
FLOW_LIMITS = ("CurrentLimit", "ApparentPowerLimit", "ActivePowerLimit")

_TABLED = ("RatioTapChanger", "PhaseTapChanger")
_IDLE = ("BusbarSection", "Junction", "Ground", "GroundingImpedance", "PetersenCoil", "SurgeArrester", "Clamp")
"""Equipment that carries no power of its own in a balanced grid."""


def _differs(item: Item, first: str, second: str) -> bool:
    return abs(item.number(first) - item.number(second)) > 0


def _depends_on_voltage(response: Item) -> bool:
    if response["exponentModel"] == "true":
        return any(abs(response.number(f"{power}VoltageExponent")) > 0 for power in "pq")
    return any(
        abs(response.number(f"{power}Constant{part}")) > 0 for power in "pq" for part in ("Current", "Impedance")
    )


def _regulates(model: Model, item: Item, control: str = "RegulatingControl") -> bool:
    return item["controlEnabled"] == "true" and model[item[control]]["enabled"] == "true"


_WARNED: list[tuple[tuple[str, ...], Callable[[Model, Item], bool], str]] = [
    (TAP_CHANGERS, lambda model, item: _regulates(model, item, "TapChangerControl"), "regulate; here their steps stay"),
    (TAP_CHANGERS, lambda _, item: not item["step"], "have no step in SSH or SV, and are at their normalStep"),
    (
        TAP_CHANGERS,
        lambda _, item: item.number("step") < item.number("lowStep") or item.number("step") > item.number("highStep"),
        "are outside their range, and were set to their neutralStep",
    ),
    (TAP_CHANGERS, lambda _, item: item.number("step") % 1 > 0, "stand between two steps, and were set to the nearest"),
    (SHUNTS, lambda _, item: item.number("sections") % 1 > 0, "have part of a section, which was rounded"),
    (SHUNTS, _regulates, "regulate; here their sections stay"),
    (
        (*CONSUMERS, *MACHINES, *SOURCES),
        lambda _, item: not (item["p"] or item["activePower"] or item["pfixed"]),
        "have no power in SSH, and are taken to have none",
    ),
    (
        CONSUMERS,
        lambda model, item: _depends_on_voltage(model[item["LoadResponse"]]),
        "depend on the voltage by their LoadResponse; here their power is constant",
    ),
    (("NonConformLoad",), lambda *_: True, "do not conform, but a factor on all loads scales them too"),
    (
        ("SynchronousMachine", "ExternalNetworkInjection", "StaticVarCompensator"),
        lambda model, item: _regulates(model, item) and model[item["RegulatingControl"]]["mode"] != "voltage",
        "regulate something else than a voltage; here they keep their power",
    ),
    (
        ("SynchronousMachine",),
        lambda _, item: bool(item["InitialReactiveCapabilityCurve"]),
        "have a capability curve, which is read at their present power",
    ),
    (("StaticVarCompensator",), lambda _, item: item.number("slope") > 0, "hold their voltage without their slope"),
    (
        ("PowerElectronicsConnection",),
        lambda *_: True,
        "keep their power, without voltage control, a range or stored energy",
    ),
    (
        ("EquivalentBranch",),
        lambda _, item: _differs(item, "r", "r21") or _differs(item, "x", "x21"),
        "have another impedance from end 2 to end 1, which is not used",
    ),
    (
        ("PowerTransformerEnd",),
        lambda _, item: item.number("phaseAngleClock") % 12 > 0,
        "have a phaseAngleClock, which is left out, as is usual in a power flow",
    ),
    (
        ("ControlArea",),
        lambda _, item: abs(item.number("netInterchange")) > 0,
        "have a netInterchange that is not held",
    ),
    (
        ("SvInjection",),
        lambda _, item: abs(item.number("pInjection")) > 0 or abs(item.number("qInjection")) > 0,
        "are a mismatch of the file's power flow, and are left out",
    ),
    (("VoltageAngleLimit",), lambda *_: True, "are not applied"),
]


def not_followed(model: Model, imported: set[str]) -> Iterator[str]:
    """`imported` has the keys of all that pypowsybl made something of."""
    for kinds, applies, message in _WARNED:
        if items := [item for item in model.of(*kinds) if applies(model, item)]:
            yield f"{listing(items)} {message}"
    points = {
        (point[f"{kind}Table"], point.number("step")) for kind in _TABLED for point in model.of(f"{kind}TablePoint")
    }
    if untabled := [item for item in model.of(*TAP_CHANGERS) if _lacks_point(item, points)]:
        yield f"{listing(untabled)} have no row for their step in a table, so their ratio and angle are not the file's"
    equipment = [model[key] for key in model.terminals if model[key].kind not in ("", *_IDLE)]
    lost = [item for item in equipment if item.key not in imported and _matters(model, item)]
    lost += [item for item in model.of(*TAP_CHANGERS) if item.key not in imported and not _at_boundary(model, item)]
    if lost:
        yield f"LEFT OUT, as pypowsybl does not know the class or finds the data incomplete: {listing(lost)}"


def _lacks_point(changer: Item, points: set[tuple[str, float]]) -> bool:
    table = "".join(changer[f"{kind}Table"] for kind in _TABLED)
    step = changer.number("step" if changer["step"] else "normalStep")
    return bool(table or changer.kind == "PhaseTapChangerTabular") and (table, round(step, 0)) not in points


def _matters(model: Model, item: Item) -> bool:
    """Not what lies within the boundary, whose injections come with its lines, or between a node and itself."""
    terminals = model.terminals[item.key]
    if all(terminal["connected"] == "false" for terminal in terminals):
        return False
    nodes = {model.node(terminal).key for terminal in terminals}
    if len(terminals) > 1 and len(nodes) == 1 and "" not in nodes:
        return False
    return not all(map(model.is_at_boundary, terminals))


def _at_boundary(model: Model, changer: Item) -> bool:
    """The tap changers of a transformer at the boundary go into its impedance, and leave no trace."""
    owner = model[changer["TransformerEnd"]]["PowerTransformer"]
    return any(map(model.is_at_boundary, model.terminals.get(owner, ())))
