"""An infeed at node A and 300 MW of load at node B, as CGMES and as UCTE, with whatever a test puts between them."""

CIM = "http://iec.ch/TC57/2013/CIM-schema-cim16#"
_ENTSOE = "http://entsoe.eu/CIM/SchemaExtension/3/1#"
_PROFILES = {
    "EQ": "EquipmentCore/3/1",
    "SSH": "SteadyStateHypothesis/1/1",
    "TP": "Topology/4/1",
    "EQ_BD": "EquipmentBoundaryOperation/3/1",
    "TP_BD": "TopologyBoundary/3/1",
}
_LIMIT_TYPES = {"patl": {}, "tatl": {"acceptableDuration": 600}, "tatl60": {"acceptableDuration": 60}, "tc": {}}


class Cgmes:
    """Version 2.4.15, with buses and branches. A keyword is an attribute; `Owner__name` gives it another class."""

    def __init__(self, **kv):
        self.objects = {profile: [] for profile in _PROFILES}
        self.kv = {"A": 400, "B": 400} | kv
        self.add("GeographicalRegion", "land")
        self.add("SubGeographicalRegion", "shire", Region="#land")
        self.add("Substation", "site", Region="#shire")
        for key, duration in _LIMIT_TYPES.items():
            self.add("OperationalLimitType", key, limitType=f"{_ENTSOE}LimitTypeKind.{key[:4]}", **duration)
        for node, voltage in self.kv.items():
            self._add_node(node, voltage)
        self.control("avr", "grid_1", 404)
        limits = {"minP": 0, "maxP": 5000, "minQ": -5000, "maxQ": 5000}
        self.equipment("ExternalNetworkInjection", "grid", "A", RegulatingCondEq__RegulatingControl="#avr", **limits)
        self.state(
            "ExternalNetworkInjection",
            "grid",
            p=-300,
            q=0,
            referencePriority=1,
            RegulatingCondEq__controlEnabled="true",
        )
        self.equipment("EnergyConsumer", "town", "B")
        self.state("EnergyConsumer", "town", p=300, q=30)

    def _add_node(self, node, kv):
        """X is in the boundary set."""
        eq, tp = ("EQ_BD", "TP_BD") if node == "X" else ("EQ", "TP")
        self.add("BaseVoltage", f"kv{node}", eq, nominalVoltage=kv)
        if node == "X":
            self.add("Line", "inX", eq).add(
                "ConnectivityNode", "atX", eq, ConnectivityNodeContainer="#inX", boundaryPoint="true"
            )
            self.add("ConnectivityNode", "atX", tp, new=False, TopologicalNode="#X")
        else:
            self.add(
                "VoltageLevel", f"in{node}", BaseVoltage=f"#kv{node}", Substation="#site", lowVoltageLimit=0.9 * kv
            )
        marks = {"boundaryPoint": "true"} if node == "X" else {}
        self.add("TopologicalNode", node, tp, BaseVoltage=f"#kv{node}", ConnectivityNodeContainer=f"#in{node}", **marks)

    def add(self, kind, key, profile="EQ", *, new=True, **fields):
        cells = [f"<cim:IdentifiedObject.name>{key}</cim:IdentifiedObject.name>"] * new
        for name, value in fields.items():
            tag = "entsoe:" if name in ("limitType", "boundaryPoint") else "cim:"
            tag += name.replace("__", ".") if "__" in name else f"{kind}.{name}"
            cells.append(f'<{tag} rdf:resource="{value}"/>' if "#" in str(value) else f"<{tag}>{value}</{tag}>")
        identity = f'ID="{key}"' if new else f'about="#{key}"'
        self.objects[profile].append(f"<cim:{kind} rdf:{identity}>{''.join(cells)}</cim:{kind}>\n")
        return self

    def state(self, kind, key, **fields):
        return self.add(kind, key, "SSH", new=False, **fields)

    def equipment(self, kind, key, nodes, *, open_at="", **fields):
        self.add(
            kind,
            key,
            Equipment__EquipmentContainer="#site" if kind == "PowerTransformer" else f"#in{nodes[0]}",
            **fields,
        )
        for number, node in enumerate(nodes, 1):
            self.add("Terminal", f"{key}_{number}", ConductingEquipment=f"#{key}", ACDCTerminal__sequenceNumber=number)
            self.state("Terminal", f"{key}_{number}", ACDCTerminal__connected=str(node not in open_at).lower())
            self.add("Terminal", f"{key}_{number}", "TP", new=False, TopologicalNode=f"#{node}")
        return self

    def control(self, key, terminal, kv):
        self.add("RegulatingControl", key, Terminal=f"#{terminal}", mode=f"{CIM}RegulatingControlModeKind.voltage")
        unit = f"{CIM}UnitMultiplier.k"
        return self.state(
            "RegulatingControl", key, enabled="true", targetValue=kv, targetValueUnitMultiplier=unit, discrete="false"
        )

    def line(self, key, nodes="AB", x=20, km=50, **fields):
        return self.equipment(
            "ACLineSegment", key, nodes, **{"r": 1, "x": x, "bch": 1e-4, "Conductor__length": km} | fields
        )

    def transformer(self, key, nodes="AB", x=(40, 0), rated_kv=None, open_at="", **fields):
        self.equipment("PowerTransformer", key, nodes, open_at=open_at)
        for number, (node, ohm) in enumerate(zip(nodes, x, strict=True), 1):
            self.add(
                "PowerTransformerEnd",
                f"{key}_end{number}",
                PowerTransformer=f"#{key}",
                TransformerEnd__endNumber=number,
                TransformerEnd__Terminal=f"#{key}_{number}",
                ratedU=rated_kv[number - 1] if rated_kv else self.kv[node],
                **{"r": ohm / 50, "x": ohm, "b": -2e-6 * (number == 1), "g": 5e-7 * (number == 1)} | fields,
            )
        return self

    def tap(self, kind, end, step, **fields):
        steps = {"lowStep": -20, "highStep": 20, "neutralStep": 0, "normalStep": 0, "neutralU": 400, "ltcFlag": "true"}
        owner = {f"{kind.partition('TapChanger')[0]}TapChanger__TransformerEnd": f"#{end}"}
        self.add(
            kind, f"{end}{kind}", **{f"TapChanger__{name}": value for name, value in steps.items()}, **owner, **fields
        )
        return self.state(kind, f"{end}{kind}", TapChanger__step=step, TapChanger__controlEnabled="false")

    def limit(self, place, value, kind="CurrentLimit", duration="patl", group=""):
        """`place` is a terminal such as line_1, or equipment."""
        key = f"{place}{group}_limits"
        if not any(f'"{key}"' in text for text in self.objects["EQ"]):
            self.add("OperationalLimitSet", key, **{"Terminal" if "_" in place else "Equipment": f"#{place}"})
        links = {"OperationalLimitSet": f"#{key}", "OperationalLimitType": f"#{duration}"}
        return self.add(
            kind, f"{key}{kind}{duration}", value=value, **{f"OperationalLimit__{k}": v for k, v in links.items()}
        )

    def files(self):
        return {
            f"grid_{profile}_.xml": '<?xml version="1.0" encoding="UTF-8"?>\n'
            f'<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#" xmlns:cim="{CIM}" '
            f'xmlns:entsoe="{_ENTSOE}" xmlns:md="http://iec.ch/TC57/61970-552/ModelDescription/1#">\n'
            f'<md:FullModel rdf:about="urn:uuid:{profile}">'
            f"<md:Model.profile>http://entsoe.eu/CIM/{_PROFILES[profile]}</md:Model.profile>"
            "<md:Model.modelingAuthoritySet>tests</md:Model.modelingAuthoritySet></md:FullModel>\n"
            f"{''.join(objects)}</rdf:RDF>\n"
            for profile, objects in self.objects.items()
            if objects
        }


UCTE = """##C 2007.05.01
Zürich
##N
##ZCH
SAAAAA11 Zürich       0 3 400.00     0.0     0.0  -100.0     0.0
SBBBBB11              0 0          300.0    20.0   -50.0     0.0   -10.0  -120.0
SBBBBB12              0 0           10.0
SBBBBB21              0 2 228.00    90.0    10.0   -20.0     0.0     0.0   -80.0   200.0  -200.0
##ZXX
XAAAAA11              0 0           40.0     5.0     0.0     0.0

##L
SAAAAA11 SBBBBB11 1 0 1.0000 20.000    100.0   1500
SAAAAA11 SBBBBB11 4 8 1.0000 20.000    100.0   1500
SBBBBB11 SBBBBB12 1 2 0.0000 0.0000      0.0   2000
SBBBBB12 XAAAAA11 1 0 0.5000 5.0000      0.0    500
##T
SAAAAA11 SBBBBB11 2 0 400.0 400.0 1000. 0.5000 40.000    0.000  0.000   1200
SAAAAA11 SBBBBB11 3 0 400.0 400.0       0.5000 60.000   -2.000  1.000
SBBBBB21 SBBBBB11 1 0 225.0 400.0 300.0 0.2000 15.000   -5.000  1.000
##R
SAAAAA11 SBBBBB11 2                     1.50  90.0 20   3       SYMM
SAAAAA11 SBBBBB11 3                     1.00  60.0 20  -2
SBBBBB21 SBBBBB11 1 1.250 10   2
"""
