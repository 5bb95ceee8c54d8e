"""One small grid in every RAW version, written out field by field, and its admittances by the manual's equations."""

import numpy as np

KV = {1: 400, 2: 400, 30: 132, 4: 132, 5: 20}
PAIRS = [0.002 + 0.08j, 0.004 + 0.1j, 0.003 + 0.15j]  # of the three windings, at buses 4, 2 and 5
TRANSFORMER = {"codes": "1,1,1,0.001,-0.004", "z": "0.002,0.05,100", "hv": "1.05,0", "lv": "0.98,0"}


def raw(version=33, *, status=1, more=(), **transformer):
    """`more` has further records by section."""
    old, new = version == 30, version >= 34
    rates = "200,220,240" + ",0" * 9 * new
    name, node, t = "'A/B, C'," * new, "0," * (version == 35), TRANSFORMER | transformer

    def bus(number, label, kind, shunt="0,0"):
        rest = f"{shunt},1,7,1.0,0.0,1" if old else "1,7,1,1.0,0.0"
        return f"{number},'{label}',{KV[number]},{kind},{rest}"

    def unit(at, mw, vs, most):
        return f"{at},'G1',{mw},0,300,-300,{vs},0,{node}100,0,1,0,0,1,1,100,{most},0"

    control = f"0,0,{node}1.1,0.9,1.1,0.9,33"
    switched = "1.05,0.95,0," + node + "100,' ',12.0"
    sections = {
        "bus": [bus(1, "O'NEIL ", 3), bus(2, "B / 2", 2), bus(30, "C", 1, "1,20"), bus(4, "D", 1), bus(5, "E", 1)],
        "load": ["30,'1',1,1,1,80,20,10,5,20,-4", "30,'2',1,,,30,10", "5 'X' 1 1 1 40 10", "4,'1',0,1,1,999,0"],
        "fixed shunt": None if old else ["30,'1',1,1,20"],
        "generator": [unit(1, 100, 1.02, 400), unit(2, 60, 1.01, 90)],
        "branch": [f"1,-2,'A1',0.003,0.03,0.2,{name}{rates},0,-0.1,0,0,1", f"30,4,'1',0.01,0.08,0,{name}{rates}"],
        "system switching device": [] if new else None,
        "transformer": [
            f"1,30,0,'T',{t['codes']},2,'MAIN',1",
            t["z"],
            f"{t['hv']},4.0,{rates},{control},{t.get('table', 0)}",
            t["lv"],
            f"4,2,5,'1',1,1,1,0,0,2,'',{status}",
            ",".join(f"{z.real},{z.imag},100" for z in PAIRS),
            *(f"{ratio},0,{angle},{rates}" for ratio, angle in ((1.02, 0), (0.97, 3), (1.01, -30))),
        ],
        "area": ["1,0,0,10,'NORTH'"],
        "two-terminal dc": [],
        "vsc dc line": [],
        "switched shunt ": [f"4,0,{switched}"] if old else None,
        "impedance correction": [],
        "multi-terminal dc": [],
        "multi-section line": [],
        "zone": ["7,'COAST'"],
        "inter-area transfer": [],
        "owner": [],
        "facts device": [],
        "switched shunt": None if old else [f"4,{'1,' * (version == 35)}0,{'0,1,' * (version > 31)}{switched}"],
    }
    lines = ["0, 100.0 / PSS/E-30.3" if old else f"0, 100.0, {version}, 0, 1, 50", "0 is no data in a title", ""]
    lines += ["GENERAL, THRSHZ=0.0001", "0 / END OF SYSTEM-WIDE DATA", "@! I, NAME"] * new
    for section, records in sections.items():
        if records is not None:
            lines += [*records, *dict(more).get(section, ()), f"0 / END OF {section.upper()} DATA"]
    return "\n".join([*lines, "Q", ""])


def small(**records):
    """Version 33, by default with three buses at 230 kV and a swing machine, and with these records by section."""
    records = {
        "bus": ["1,'A',230,3", "2,'B',230", "3,'C',230"],
        "generator": ["1,'1',0,0,900,-900,1,0,100,0,1,0,0,1,1,100,900,0"],
    } | records
    order = ["bus", "load", "shunt", "generator", "branch", "transformer", "area", "lcc", "vsc"]
    order += ["correction", "multi", "sections", "zone", "transfer", "owner", "facts"] * bool(
        {"multi", "sections", "facts"} & set(records)
    )
    return "\n".join(
        ["0, 100, 33, 0, 0, 60", "", "", *(line for name in order for line in (*records.get(name, ()), "0")), "Q", ""]
    )


def injections_mva(voltage, without=None, factor=1.0):
    """What flows from each bus into the branches and shunts. `without` is the position of a winding that is off."""
    at = {bus: k for k, bus in enumerate([*KV, "star"])}
    y = np.zeros((6, 6), dtype=complex)

    def branch(start, end, z, t1=1.0, t2=1.0):
        turns = np.array([1 / t1, -1 / t2])
        y[np.ix_([at[start], at[end]], [at[start], at[end]])] += np.outer(turns.conj(), turns) / z

    branch(1, 2, 0.003 + 0.03j)
    branch(30, 4, 0.01 + 0.08j)
    branch(1, 30, (0.002 + 0.05j) * factor, 1.05 * np.exp(1j * np.radians(4)), 0.98)
    for k, (bus, ratio, angle) in enumerate(((4, 1.02, 0), (2, 0.97, 3), (5, 1.01, -30))):
        if k != without:
            branch(bus, "star", (PAIRS[k] + PAIRS[k - 1] - PAIRS[k - 2]) / 2, ratio * np.exp(1j * np.radians(angle)))
    y += np.diag([0.1j - 0.1j + 0.001 - 0.004j, 0.1j, 0.01 + 0.2j, 0.12j, 0, 0])
    v = np.append(voltage, -y[5, :5] @ voltage / y[5, 5])
    return 100 * (v * np.conj(y @ v))[:5]
