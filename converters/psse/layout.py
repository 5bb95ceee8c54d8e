"""What a RAW file holds in each version: its sections, and the fields of each line, under their names in RAWX."""

from __future__ import annotations

VERSIONS = range(30, 36)

CIRCUIT_COLUMN = "psse_ckt"
"""On lines and transformers: the circuit id."""
ID_COLUMN = "psse_id"
"""On loads, generators and shunts."""
VERSION_KEY = "psse_version"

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

_SINCE = {"fixshunt": 31, "gne": 32, "indmach": 33, "sysswd": 34, "sub": 34}
_OWNERS = "o1 f1 o2 f2 o3 f3 o4 f4"


def sections(version: int) -> list[str]:
    names = [name for name in TITLES if version >= _SINCE.get(name, 0)]
    if version == 30:
        names.insert(names.index("impcor"), names.pop(names.index("swshunt")))
    return names


def record_lines(section: str, version: int) -> list[list[str]]:
    """The fields on each line of a record, up to the last that matters here."""

    def since(first: int, fields: str) -> str:
        return fields if version >= first else ""

    def rates(prefix: str = "") -> str:
        return " ".join(f"{prefix}rate{k}" for k in range(1, 13 if version >= 34 else 4))

    def winding(k: int) -> str:
        control = f"cod{k} cont{k} {since(35, f'node{k}')} rma{k} rmi{k} vma{k} vmi{k} ntp{k} tab{k}"
        return f"windv{k} nomv{k} ang{k} {rates(f'wdg{k}')} {control}"

    bus = "area zone owner vm va nvhi nvlo" if version > 30 else "gl bl area zone vm va"
    lines = {
        "bus": [f"ibus name baskv ide {bus}"],
        "load": [f"ibus loadid stat area zone pl ql ip iq yp yq {since(34, 'owner scale intrpt dgenp dgenq dgenm')}"],
        "fixshunt": ["ibus shntid stat gl bl"],
        "generator": [
            f"ibus machid pg qg qt qb vs ireg {since(35, 'nreg')} mbase zr zx rt xt gtap stat rmpct pt pb "
            f"{since(35, 'baslod')} {_OWNERS} wmod wpf"
        ],
        "acline": [f"ibus jbus ckt rpu xpu bpu {since(34, 'name')} {rates()} gi bi gj bj stat {since(31, 'met')} len"],
        "sysswd": [f"ibus jbus ckt xpu {rates()} stat nstat met stype name"],
        "transformer": [
            f"ibus jbus kbus ckt cw cz cm mag1 mag2 nmet name stat {since(34, f'{_OWNERS} vecgrp zcod')}",
            "r1_2 x1_2 sbase1_2 r2_3 x2_3 sbase2_3 r3_1 x3_1 sbase3_1",
            *map(winding, (1, 2, 3)),
        ],
        "area": ["iarea isw pdes ptol arname"],
        "twotermdc": [
            "name mdc rdc setvl vschd vcmod rcomp",
            *(f"ip{e} nb{e} anmx{e} anmn{e} rc{e} xc{e} ebas{e} tr{e} tap{e}" for e in "ri"),
        ],
        "vscdc": [
            "name mdc rdc",
            *(
                f"ibus{k} type{k} mode{k} dcset{k} acset{k} aloss{k} bloss{k} minloss{k} smax{k} imax{k} pwf{k} "
                f"maxq{k} minq{k}"
                for k in (1, 2)
            ),
        ],
        "ntermdc": ["name nconv ndcbs ndcln mdc vconv"],
        "ntermdcconv": ["ib nbrdg angmx angmn rc xc ebas tr tap tpmx tpmn tstp setvl"],
        "msline": ["ibus jbus mslid"],
        "zone": ["izone zoname"],
        "iatrans": ["arfrom arto trid ptran"],
        "facts": ["name ibus jbus mode pdes qdes vset shmx"],
        "swshunt": [
            f"ibus {since(35, 'shntid')} modsw {since(32, 'adjm stat')} vswhi vswlo swreg {since(35, 'nreg')} rmpct "
            "rmidnt binit"
        ],
        "indmach": ["ibus imid stat scode dcode area zone owner tcode bcode mbase ratekv pcode pset"],
    }
    return [line.split() for line in lines.get(section, ["name"])]
