"""What becomes of the fields that the net does not take. A test holds every field to be either read or listed here."""

from __future__ import annotations

import pandas as pd

from pp_tnep.tables.columns import listing

from .case import Case, labels
from .layout import TITLES, VERSIONS, record_lines

_OWNERS = r"[of]\d"

NO_EFFECT = {
    "load": "area|zone|owner|intrpt|loadtype",
    "generator": f"zr|zx|rt|xt|gtap|{_OWNERS}",
    "acline": f"met|len|{_OWNERS}",
    "sysswd": "nstat|met|stype",
    "transformer": f"nmet|vecgrp|vmstar|anstar|{_OWNERS}",
    "twotermdc": "met|cccitmx|cccacc",
    "vscdc": _OWNERS,
    "msline": "met",
    "facts": "owner",
    "indmach": "area|zone|owner",
}
"""Patterns of fields that are labels, or serve short circuits, dynamics or the solver."""

WITH_THEIR_RECORD = {
    "generator": "nreg|rmpct",
    "transformer": r"(cont|node|rma|rmi|vma|vmi|ntp|cr|cx|cnxa)\d",
    "area": "isw|ptol",
    "twotermdc": "vcmod|delti|dcvmin|(anmx|tmx|tmn|stp|nd|it|id)[ri]",
    "vscdc": r"(pwf|nreg|rmpct)\d",
    "ntermdc": "nconv|ndcbs|ndcln|vcmod",
    "ntermdcconv": "nbrdg|angm[xn]|[rx]c|ebas|tr|tap|tpm[xn]|tstp|dcpf|marg",
    "iatrans": ".*",
    "facts": "trmx|vtm[nx]|vsmx|imx|linx|rmpct|vsref|nreg|mname",
    "swshunt": r"adjm|vswhi|vswlo|swreg|nreg|rmpct|rmidnt|[snb]\d",
    "indmach": r"[sdtbp]code|mbase|ratekv|[habde]const|[rx]a|xm|(r|x|e|se|ia)\d|xamult",
}
"""Patterns of fields that set a control or a detail of which the record's own warning says that it is not modelled."""

_LATER_RATINGS = "have ratings beyond the third, which are not used"
_WARNED: list[tuple[str, list[str], float, str]] = [
    ("load", ["scale"], 1, "are not scalable, but a factor on all loads scales them too"),
    ("generator", ["baslod"], 0, "are base-loaded, but a redispatch may move them; set their limits"),
    *((section, [f"rate{k}" for k in range(4, 13)], 0, _LATER_RATINGS) for section in ("acline", "sysswd")),
    ("transformer", [f"wdg{w}rate{k}" for w in (1, 2, 3) for k in range(4, 13)], 0, _LATER_RATINGS),
    ("twotermdc", ["xcapr", "xcapi"], 0, "have commutating capacitors, which their reactive power leaves out"),
    ("twotermdc", ["icr", "ici", "ifr", "ifi"], 0, "use another bus or transformer for control, which is left out"),
]
_NAMED_BY = {"load": ("ibus", "loadid"), "generator": ("ibus", "machid"), "twotermdc": ("name",)}
_LEFT_OUT = {
    "msline": "multi-section lines: each section is a line of its own, also under N-1",
    "iatrans": "inter-area transfers",
    "gne": "GNE devices",
    "sub": "the nodes and breakers inside substations",
}


def warn_of_the_rest(case: Case) -> None:
    for section, fields, default, message in _WARNED:
        if (given := (case.table(section, **dict.fromkeys(fields, default)) != default).any(axis=1)).any():
            keys = _NAMED_BY.get(section, ("ibus", "jbus", "ckt"))
            table = case.table(section, **dict.fromkeys(keys, "1"))[given]
            names = labels(table, *keys) if len(keys) > 1 else table[keys[0]]
            case.warn(f"the {TITLES[section]} records {listing(names)} {message}")
    for section, what in _LEFT_OUT.items():
        if len(case.tables.get(section, ())):
            case.warn(f"not modelled: {what}")
    if not case.by_line and (case.table("caseid", rev=0)["rev"] > VERSIONS[-1]).any():
        unknown = [
            f"{section}.{field}"
            for section in TITLES
            for field in case.tables.get(section, pd.DataFrame())
            if section != "impcor" and not any(field in line for line in record_lines(section, VERSIONS[-1]))
        ]
        case.warn(
            f"it is newer than version {VERSIONS[-1]}, whose fields are read"
            + f", not {listing(unknown)}" * bool(unknown)
        )
