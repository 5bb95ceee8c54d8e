"""A small case of our own, with one of each thing that readers get wrong."""

import numpy as np

BUS = [
    [10, 3, 0, 0, 0, 0, 1, 1.02, 5, 230, 1, 1.1, 0.9],
    [20, 2, 50, 10, 0, 0, 1, 1, 0, 230, 1, 1.1, 0.9],
    [35, 1, 90, 30, 2, 15, 2, 1, 0, 138, 1, 1.05, 0.95],
    [4, 1, 60, 20, 0, 0, 2, 1, 0, 138, 1, 1.05, 0.95],
    [7, 4, 5, 1, 0, 0, 2, 1, 0, 138, 1, 1.05, 0.95],
]
GEN = [
    [10, 20, 0, 90, -90, 1.02, 100, 1, 50, 0],
    [10, 80, 0, 200, -200, 1.02, 100, 1, 300, 10],
    [20, 70, 0, 80, -80, 1.01, 100, 1, 100, 0],
    [20, 30, 0, 80, -80, 0.9, 100, 0, 100, 0],
    [4, 10, 4, 5, -5, 1, 100, 1, 15, 0],  # at a PQ bus
]
BRANCH = [
    [10, 20, 0.01, 0.1, 0.04, 100, 110, 120, 0, 0, 1, -30, 30],
    [35, 10, 0.004, 0.08, 0.03, 120, 0, 0, 0.96, 3, 1, -10, 20],  # from its low-voltage side, with charging
    [20, 4, 0.005, 0.12, 0, 0, 0, 0, 0, 0, 1, 0, 0],  # two voltages, no tap, no rating
    [35, 4, 0.02, 0.15, 0.02, 60, 0, 0, 0, 0, 1, -360, 360],
    [10, 4, 0.01, 0.1, 0.1, 60, 0, 0, 0, 0, 0, -360, 360],
    [4, 7, 0.01, 0.1, 0.2, 60, 0, 0, 0, 0, 1, -360, 360],  # to an isolated bus
]
NE_BRANCH = [
    [10, 20, 0.01, 0.1, 0.04, 100, 0, 0, 0, 0, 1, -30, 30, 12],
    [4, 10, 0.004, 0.08, 0.01, 0, 0, 0, 1.02, -2, 1, -360, 360, 7.5],
]
NE_NAMES = "f_bus t_bus br_r br_x br_b rate_a rate_b rate_c tap shift br_status angmin angmax construction_cost"


def matrices(**changes):
    return {"baseMVA": 100, "bus": BUS, "gen": GEN, "branch": BRANCH} | changes


def changed(rows, row, column, value):
    rows = np.array(rows, dtype=float)
    rows[row, column] = value
    return rows


def text(after="", names=None, **changes):
    """The case as a file: line 2 is baseMVA, the buses are on lines 4 to 8, and gen opens on line 10."""
    lines = ["function mpc = sample"]
    for name, rows in matrices(**changes).items():
        if name == "ne_branch" and names:
            lines.append(f"%column_names% {names}")
        if np.isscalar(rows):
            lines.append(f"mpc.{name} = {rows};")
        else:
            lines += [f"mpc.{name} = [", *("\t".join(f"{value:.12g}" for value in row) + ";" for row in rows), "];"]
    return "\n".join([*lines, after])
