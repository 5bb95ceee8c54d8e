"""What the MATPOWER case format holds: its tables, their columns, and where in a file a row stands."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pp_tnep.errors import Problem


def _words(text: str) -> tuple[str, ...]:
    return tuple(text.split())


BUS = _words("bus_i bus_type pd qd gs bs bus_area vm va base_kv zone vmax vmin")
GEN = _words("gen_bus pg qg qmax qmin vg mbase gen_status pmax pmin")
GEN_OPTIONAL = _words("pc1 pc2 qc1min qc1max qc2min qc2max ramp_agc ramp_10 ramp_30 ramp_q apf")
BRANCH = _words("f_bus t_bus br_r br_x br_b rate_a rate_b rate_c tap shift br_status angmin angmax")
DCLINE = _words("f_bus t_bus br_status pf pt qf qt vf vt pmin pmax qminf qmaxf qmint qmaxt loss0 loss1")
NE_BRANCH = (*BRANCH, "construction_cost")

# What pp_tnep adds, in named columns and tables that MATPOWER and PowerModels pass over.
PROJECT = _words("max_circuits group earliest_stage committed replaces_branch")
NE_DCLINE = _words("f_bus t_bus br_status dc_rating_mw loss_percent construction_cost")
NE_SHUNT = _words("bus status q_mvar max_steps construction_cost")

ROW_COLUMN = "matpower_row"
"""On branches and units of a net that was read: their row in the case, from 0."""

PQ, PV, REF, ISOLATED = 1, 2, 3, 4
PIECEWISE, POLYNOMIAL = 1, 2


def _numbered(names: Sequence[str], first: int = 1) -> dict[str, int]:
    return {name.upper(): number for number, name in enumerate(names, first)}


INDEX_FUNCTIONS = {
    "idx_bus": _numbered(_words("pq pv ref none")) | _numbered(BUS + _words("lam_p lam_q mu_vmax mu_vmin")),
    "idx_gen": _numbered(GEN) | _numbered(_words("mu_pmax mu_pmin mu_qmax mu_qmin"), 22) | _numbered(GEN_OPTIONAL, 11),
    "idx_brch": _numbered(BRANCH[:11])
    | _numbered(_words("pf qf pt qt mu_sf mu_st"), 14)
    | _numbered(BRANCH[11:], 12)
    | _numbered(_words("mu_angmin mu_angmax"), 20),
    "idx_cost": _numbered(_words("pw_linear polynomial")) | _numbered(_words("model startup shutdown ncost cost")),
}
"""MATPOWER's constants, in the order in which each function returns them."""


@dataclass
class Field:
    """One field of a case. `values` has two dimensions, and is of type object where it holds text."""

    values: np.ndarray
    column_names: tuple[str, ...] | None = None
    line: int | None = None
    row_lines: Sequence[int] = ()

    def line_of(self, row: int | None) -> int | None:
        return self.row_lines[row] if row is not None and len(self.row_lines) == len(self.values) else self.line


class LineProblem(Problem):
    """A problem whose `row` is a line of a file."""

    def __str__(self) -> str:
        line = "" if self.row is None else f", line {self.row}"
        return f"{self.table}{line}: {self.message}"


def text_value(text: Any) -> np.ndarray:
    return np.array([[text]], dtype=object)
