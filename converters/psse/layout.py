"""What a RAW file holds in each version: its sections, and the fields of each line, under their names in RAWX."""

from __future__ import annotations

VERSIONS = range(30, 36)
NO_LIMIT = 9999.0
"""PSS/E's default for a limit of power."""

CIRCUIT_COLUMN = "psse_ckt"
"""On lines and transformers: the circuit id."""
ID_COLUMN = "psse_id"
"""On loads, generators and shunts."""
DISTRIBUTED = "distributed"
"""The `type` of an `sgen` that is part of a load, and no machine."""
RECORD_COLUMN = "psse_record"
"""On lines and transformers: the section that each came from. A branch between two voltages is a `trafo` too."""
IDLE_BUS_COLUMN = "psse_idle_bus"
"""On a `trafo` that is two of three windings: the bus of the third."""
GROUPING_COLUMN = "psse_multi_section"
"""On the sections of a multi-section line: its two buses and its id, as "1 2 &1"."""
VERSION_KEY = "psse_version"
RATING_UNITS_KEY = "psse_rating_units"
"""XFRRAT and NXFRAT as text, which a change file must repeat."""

TITLES = {
    "bus": "bus",
    "load": "load",
    "fixshunt": "fixed shunt",
    "generator": "generator",
    "acline": "branch",
    "sysswd": "system switching device",
    "transformer": "transformer",
    "area": "area",
    "twotermdc": "two-terminal dc",
    "vscdc": "vsc dc line",
    "impcor": "impedance correction",
    "ntermdc": "multi-terminal dc",
    "msline": "multi-section line",
    "zone": "zone",
    "iatrans": "inter-area transfer",
    "owner": "owner",
    "facts": "facts device",
    "swshunt": "switched shunt",
    "gne": "gne",
    "indmach": "induction machine",
    "sub": "substation",
}
"""In the order of version 34."""

DUMMY_BUSES = [f"dum{k}" for k in range(1, 10)]

_SINCE = {"fixshunt": 31, "gne": 32, "indmach": 33, "sysswd": 34, "sub": 34}
_OWNERS = "o1 f1 o2 f2 o3 f3 o4 f4"


def sections(version: int) -> list[str]:
    names = [name for name in TITLES if version >= _SINCE.get(name, 0)]
    if version == 30:
        names.insert(names.index("impcor"), names.pop(names.index("swshunt")))
    return names


def record_lines(section: str, version: int) -> list[list[str]]:
    """The fields on each line of a record."""

    def since(first: int, fields: str) -> str:
        return fields if version >= first else ""

    def rates(prefix: str = "") -> str:
        return " ".join(f"{prefix}rate{k}" for k in range(1, 13 if version >= 34 else 4))

    def regulated(bus: str, node: str, rest: str) -> str:
        """Version 34 has the node at the end of the line, and 35 after its bus."""
        return f"{bus} {node} {rest}" if version >= 35 else f"{bus} {rest} {since(34, node)}"

    def winding(k: int) -> str:
        limits = f"rma{k} rmi{k} vma{k} vmi{k} ntp{k} tab{k} cr{k} cx{k} {since(32, f'cnxa{k}')}"
        return f"windv{k} nomv{k} ang{k} {rates(f'wdg{k}')} cod{k} {regulated(f'cont{k}', f'node{k}', limits)}"

    def converter(e: str) -> str:
        taps = f"tr{e} tap{e} tmx{e} tmn{e} stp{e}"
        measured = regulated(f"ic{e}", f"nd{e}", f"if{e} it{e} id{e} xcap{e}")
        return f"ip{e} nb{e} anmx{e} anmn{e} rc{e} xc{e} ebas{e} {taps} {measured}"

    bus = "area zone owner vm va nvhi nvlo evhi evlo" if version > 30 else "gl bl area zone vm va owner"
    machine = f"mbase zr zx rt xt gtap stat rmpct pt pb {since(35, 'baslod')} {_OWNERS} wmod wpf"
    blocks = " ".join(f"{since(35, f's{k}')} n{k} b{k}" for k in range(1, 9))
    lines = {
        "bus": [f"ibus name baskv ide {bus}"],
        "load": [
            f"ibus loadid stat area zone pl ql ip iq yp yq owner {since(32, 'scale')} {since(33, 'intrpt')} "
            f"{since(34, 'dgenp dgenq dgenm')} {since(35, 'loadtype')}"
        ],
        "fixshunt": ["ibus shntid stat gl bl"],
        "generator": [f"ibus machid pg qg qt qb vs {regulated('ireg', 'nreg', machine)}"],
        "acline": [
            f"ibus jbus ckt rpu xpu bpu {since(34, 'name')} {rates()} gi bi gj bj stat {since(31, 'met')} len {_OWNERS}"
        ],
        "sysswd": [f"ibus jbus ckt xpu {rates()} stat nstat met stype name"],
        "transformer": [
            f"ibus jbus kbus ckt cw cz cm mag1 mag2 nmet name stat {_OWNERS} {since(33, 'vecgrp')} {since(34, 'zcod')}",
            "r1_2 x1_2 sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1 vmstar anstar",
            *map(winding, (1, 2, 3)),
        ],
        "area": ["iarea isw pdes ptol arname"],
        "twotermdc": ["name mdc rdc setvl vschd vcmod rcomp delti met dcvmin cccitmx cccacc", *map(converter, "ri")],
        "vscdc": [
            f"name mdc rdc {_OWNERS}",
            *(
                f"ibus{k} type{k} mode{k} dcset{k} acset{k} aloss{k} bloss{k} minloss{k} smax{k} imax{k} pwf{k} "
                f"maxq{k} minq{k} {regulated(f'vsreg{k}', f'nreg{k}', f'rmpct{k}')}"
                for k in (1, 2)
            ),
        ],
        "ntermdc": ["name nconv ndcbs ndcln mdc vconv vcmod vconvn"],
        "ntermdcconv": ["ib nbrdg angmx angmn rc xc ebas tr tap tpmx tpmn tstp setvl dcpf marg cnvcod"],
        "msline": [f"ibus jbus mslid {since(31, 'met')} {' '.join(DUMMY_BUSES)}"],
        "zone": ["izone zoname"],
        "iatrans": ["arfrom arto trid ptran"],
        "facts": [
            "name ibus jbus mode pdes qdes vset shmx trmx vtmn vtmx vsmx imx linx rmpct owner set1 set2 vsref "
            + since(31, regulated("fcreg", "nreg", "mname"))
        ],
        "swshunt": [
            f"ibus {since(35, 'shntid')} modsw {since(32, 'adjm stat')} vswhi vswlo "
            + regulated("swreg", "nreg", f"rmpct rmidnt binit {blocks}")
        ],
        "indmach": [
            "ibus imid stat scode dcode area zone owner tcode bcode mbase ratekv pcode pset hconst aconst bconst "
            "dconst econst ra xa xm r1 x1 r2 x2 x3 e1 se1 e2 se2 ia1 ia2 xamult"
        ],
    }
    return [line.split() for line in lines.get(section, ["name"])]
