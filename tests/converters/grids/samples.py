"""Three buses in a row, as UCTE and as CGMES: a line, then a series element of 20 ohm that may carry 500 A."""

UCTE = """##C 2007.05.01
Zürich
##N
##ZCH
SAAAAA11 Zürich       0 3 400.00     0.0     0.0  -100.0     0.0
SBBBBB11              0 0            0.0     0.0   -50.0     0.0   -10.0  -120.0
SCCCCC11              0 0          450.0

##L
SAAAAA11 SBBBBB11 1 0 1.0000 10.000      0.0   2000
SBBBBB11 SCCCCC11 1 1 0.0000 20.000      0.0    500
"""

_HEAD = (
    '<?xml version="1.0" encoding="UTF-8"?><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#" '
    'xmlns:cim="http://iec.ch/TC57/2013/CIM-schema-cim16#" xmlns:md="http://iec.ch/TC57/61970-552/ModelDescription/1#">'
    '<md:FullModel rdf:about="urn:uuid:{0}"><md:Model.profile>http://entsoe.eu/CIM/{0}/3/1</md:Model.profile>'
    "</md:FullModel>"
)


def _object(kind, key, about=False, **values):
    cells = [
        f'<cim:{kind}.{name} rdf:resource="{value}"/>'
        if "#" in str(value)
        else f"<cim:{kind}.{name}>{value}</cim:{kind}.{name}>"
        for name, value in values.items()
    ]
    identity = f'about="#_{key}"' if about else f'ID="_{key}"'
    return f"<cim:{kind} rdf:{identity}>{''.join(cells)}</cim:{kind}>"


def cgmes_3():
    """The same in version 3, which says nothing here of what is in service."""
    changes = {"2013/CIM-schema-cim16": "CIM100", "CIM/EquipmentCore": "CIM/CoreEquipment-EU"}
    files = cgmes()
    for old, new in changes.items():
        files = {name: text.replace(old, new) for name, text in files.items()}
    limit, name = _object("CurrentLimit", "limit", True, value=500), "SteadyStateHypothesis.xml"
    return files | {name: files[name].replace("</rdf:RDF>", f"{limit}</rdf:RDF>")}


def cgmes():
    """The files by name."""
    kv = {"BaseVoltage": "#_kv"}
    eq = [
        _object("BaseVoltage", "kv", nominalVoltage=380),
        _object("Substation", "s", name="S"),
        _object("VoltageLevel", "v", name="V", Substation="#_s", **kv),
        _object("ACLineSegment", "line", name="line", r=1, x=10, bch=0, gch=0, length=1, **kv),
        _object("SeriesCompensator", "coil", name="coil", r=0, x=20, r0=0, x0=20, **kv),
        _object("EnergyConsumer", "town", name="town"),
        _object("GeneratingUnit", "unit", minOperatingP=10, maxOperatingP=120),
        _object("SynchronousMachine", "plant", name="plant", GeneratingUnit="#_unit", ratedS=150, ratedU=380),
        _object("ExternalNetworkInjection", "grid", name="grid", minP=0, maxP=0, RegulatingControl="#_hold"),
        _object("RegulatingControl", "hold", Terminal="#_grid1", mode="#RegulatingControlModeKind.voltage"),
        _object("OperationalLimitSet", "limits", Terminal="#_coil2"),
        _object("CurrentLimit", "limit", OperationalLimitSet="#_limits", value=500),
    ]
    ssh = [
        _object("EnergyConsumer", "town", True, p=450, q=0),
        _object("SynchronousMachine", "plant", True, p=-50, q=0, referencePriority=0, controlEnabled="false"),
        _object("ExternalNetworkInjection", "grid", True, p=-400, q=0, referencePriority=1, controlEnabled="true"),
        _object("RegulatingControl", "hold", True, enabled="true", targetValue=400),
    ]
    tp = [_object("TopologicalNode", node, name=node, ConnectivityNodeContainer="#_v", **kv) for node in "ABC"]
    for owner, nodes in {"line": "AB", "coil": "BC", "town": "C", "plant": "B", "grid": "A"}.items():
        for k, node in enumerate(nodes, 1):
            eq.append(_object("Terminal", f"{owner}{k}", ConductingEquipment=f"#_{owner}", sequenceNumber=k))
            ssh.append(_object("Terminal", f"{owner}{k}", True, connected="true"))
            tp.append(_object("Terminal", f"{owner}{k}", True, TopologicalNode=f"#_{node}"))
    profiles = {"EquipmentCore": eq, "SteadyStateHypothesis": ssh, "Topology": tp}
    return {f"{name}.xml": _HEAD.format(name) + "".join(objects) + "</rdf:RDF>" for name, objects in profiles.items()}
