"""The textbook disjunctive MILP on HiGHS: the speed baseline, and an independent check of a plan.

    python -m benchmarks.reference.textbook_milp CASE [--losses] [--fixed] [--n-1] [--stages] [--seconds S]

CASE is a built-in name or a file written by stress_case.py. Losses are under-estimated
by tangents, so with losses the optimum is a lower bound and `shed_mw` is slightly optimistic.
"""

from __future__ import annotations

import argparse
import itertools
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import highspy
import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import dijkstra

from .grid_case import BASE_MVA, Case, classic, stressed

INF = highspy.kHighsInf
DISCOUNTS = (1.0, 0.729, 0.478)
GROWTH = {  # (load, generation) factors of the three stages
    "garver6": ((0.58, 1.0), (0.8, 1.0), (1.0, 1.0)),
    "ieee24": ((1.0, 1.0), (1.05, 1.05), (1.1025, 1.1025)),
}


class Program:
    """A linear program, written down a variable and a row at a time."""

    def __init__(self) -> None:
        self.columns: list[tuple[float, float, float, bool]] = []
        self.bounds: list[tuple[float, float]] = []
        self.entries: list[tuple[int, int, float]] = []

    def variable(self, low: float, high: float, cost: float = 0, integer: bool = False) -> int:
        self.columns.append((low, high, cost, integer))
        return len(self.columns) - 1

    def row(self, low: float, high: float, *terms: tuple[int, float]) -> None:
        self.entries += [(len(self.bounds), column, value) for column, value in terms]
        self.bounds.append((low, high))

    def load(self) -> highspy.Highs:
        lp = highspy.HighsLp()
        lp.num_col_, lp.num_row_ = len(self.columns), len(self.bounds)
        lp.col_lower_, lp.col_upper_, lp.col_cost_, integer = np.array(self.columns, float).T.copy()
        lp.row_lower_, lp.row_upper_ = np.array(self.bounds, float).T.copy()
        lp.integrality_ = [highspy.HighsVarType(int(flag)) for flag in integer]
        rows, columns, values = zip(*self.entries, strict=True)
        a = sp.csc_matrix((values, (rows, columns)), shape=(lp.num_row_, lp.num_col_))
        lp.a_matrix_.start_, lp.a_matrix_.index_, lp.a_matrix_.value_ = a.indptr, a.indices, a.data
        solver = highspy.Highs()
        solver.setOptionValue("output_flag", False)
        solver.passModel(lp)
        return solver


def angle_spans(case: Case, circuits: np.ndarray) -> np.ndarray:
    """Big-M of each corridor: the shortest path over the circuits sure to be there."""
    span = case.rating_mw / BASE_MVA * abs(case.x_pu) + abs(case.shift_rad)
    size, there = len(case.load_mw), circuits > 0
    weights = np.full((size, size), np.inf)
    np.minimum.at(weights, (case.start[there], case.end[there]), span[there])
    distance = dijkstra(sp.csr_matrix(np.where(np.isinf(weights), 0, weights)), directed=False)
    islands = len(np.unique(np.isfinite(distance).argmax(axis=1)))
    apart = 2 * distance[np.isfinite(distance)].max() + np.sort(span[~there])[::-1][:islands].sum()
    return np.minimum(distance[case.start, case.end], apart) + abs(case.shift_rad)


def add_operation(
    program: Program,
    case: Case,
    circuits: np.ndarray,
    switches: Sequence[Sequence[int]],
    tangents: int,
    may_shed: bool = False,
) -> None:
    """One operating state: `circuits` are there for sure, and one more for each binary in `switches`."""
    angle = [program.variable(-INF, INF) if bus else program.variable(0, 0) for bus in range(len(case.load_mw))]
    balance = [[(program.variable(0, top / BASE_MVA), 1.0)] for top in case.gen_max_mw]
    spans = angle_spans(case, circuits) if any(switches) else np.zeros(len(circuits))
    for k, (i, j, q) in enumerate(zip(case.start, case.end, case.loss_factor, strict=True)):
        top, shift, big = case.rating_mw[k] / BASE_MVA, case.shift_rad[k], spans[k]
        groups: list[tuple[int, int | None]] = [(1, switch) for switch in switches[k]]
        for count, switch in groups + [(circuits[k], None)] * int(circuits[k] > 0):
            flow = program.variable(-top, top)
            balance[i].append((flow, -count))
            balance[j].append((flow, count))
            law = ((flow, case.x_pu[k]), (angle[i], -1), (angle[j], 1))
            if switch is None:
                program.row(-shift, -shift, *law)
            else:
                program.row(-INF, 0, (flow, 1), (switch, -top))
                program.row(0, INF, (flow, 1), (switch, top))
                program.row(-INF, big - shift, *law, (switch, big))
                program.row(-big - shift, INF, *law, (switch, -big))
            if not tangents or q == 0:
                continue
            loss = program.variable(0, q * top**2)
            balance[i].append((loss, -count / 2))
            balance[j].append((loss, -count / 2))
            if switch is not None:
                program.row(-INF, 0, (loss, 1), (switch, -q * top**2))
            points = np.linspace(top / tangents, top, tangents)
            for at in np.r_[points, -points]:
                if switch is None:
                    program.row(-q * at**2, INF, (loss, 1), (flow, -2 * q * at))
                else:
                    program.row(0, INF, (loss, 1), (flow, -2 * q * at), (switch, q * at**2))
    for terms, load in zip(balance, case.load_mw / BASE_MVA, strict=True):
        shed = [(program.variable(0, max(load, 0), BASE_MVA), 1.0)] if may_shed else []
        program.row(load, load, *terms, *shed)


def shed_mw(case: Case, new: np.ndarray, losses: bool = False) -> float:
    """Least load shed with `new` circuits added to each corridor; inf if no dispatch exists."""
    program = Program()
    add_operation(program, case, case.existing + new, [[]] * len(new), 40 * losses, may_shed=True)
    solver = program.load()
    solver.run()
    return solver.getObjectiveValue() if solver.getModelStatus() == highspy.HighsModelStatus.kOptimal else np.inf


@dataclass(frozen=True)
class Outcome:
    cost: float
    bound: float
    found_s: float  # when the final plan was first found
    total_s: float
    new: np.ndarray  # stages x corridors, cumulative
    plans: list[tuple[float, float]]  # each better one's cost, and when it was found
    bounds: dict[int, float]  # by the second that it was reached in, counted from 1


def solve(
    stages: Sequence[Case],
    discounts: Sequence[float] = (1.0,),
    losses: bool = False,
    n_minus_1: bool = False,
    seconds: float = 600,
) -> Outcome:
    """Under N-1, each corridor loses one circuit in turn; redispatch is free and ratings stay."""
    program, case = Program(), stages[0]
    built: list[list[list[int]]] = []
    for stage, weight in zip(stages, -np.diff([*discounts, 0]), strict=True):
        now = [
            [program.variable(0, 1, cost * weight, True) for _ in range(count)]
            for cost, count in zip(case.cost, case.max_new, strict=True)
        ]
        for k, switches in enumerate(now):
            for first, second in itertools.pairwise(switches):
                program.row(0, INF, (first, 1), (second, -1))
            for later, earlier in zip(switches, built[-1][k] if built else [], strict=False):
                program.row(0, INF, (later, 1), (earlier, -1))
        built.append(now)
        add_operation(program, stage, case.existing, now, 8 * losses)
        for k in range(len(now) if n_minus_1 else 0):
            circuits, left = case.existing.copy(), list(now)
            if circuits[k]:
                circuits[k] -= 1
            else:
                left[k] = now[k][1:]
            add_operation(program, stage, circuits, left, 8 * losses)
    solver = program.load()
    solver.setOptionValue("time_limit", float(seconds))
    solver.setOptionValue("mip_rel_gap", 1e-6)
    found: list[tuple[float, float]] = []
    began = time.perf_counter()
    solver.cbMipImprovingSolution.subscribe(
        lambda event: found.append((event.data_out.objective_function_value, time.perf_counter() - began))
    )
    bounds: dict[int, float] = {}
    solver.cbMipInterrupt.subscribe(
        lambda event: bounds.update({int(time.perf_counter() - began) + 1: event.data_out.mip_dual_bound})
    )
    solver.run()
    total, info, values = time.perf_counter() - began, solver.getInfo(), np.array(solver.getSolution().col_value)
    cost = info.objective_function_value if found else np.inf
    first = next((at for value, at in found if value <= cost * (1 + 1e-7)), np.inf)
    new = np.array([[round(values[switches].sum()) for switches in stage] for stage in built])
    return Outcome(cost, info.mip_dual_bound, first, total, new, found, bounds)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("case")
    for flag in ("--losses", "--fixed", "--n-1", "--stages"):
        parser.add_argument(flag, action="store_true")
    parser.add_argument("--seconds", type=float, default=600)
    args = parser.parse_args()
    case = stressed(Path(args.case)) if args.case.endswith(".m") else classic(args.case, not args.fixed)
    stages = [case.grown(*factors) for factors in GROWTH[args.case]] if args.stages else [case]
    result = solve(stages, DISCOUNTS[: len(stages)], args.losses, args.n_1, args.seconds)
    print(f"cost {result.cost:.3f} bound {result.bound:.3f} found {result.found_s:.1f} s total {result.total_s:.1f} s")
    for row in result.new if len(case.cost) < 200 else []:
        print(" ".join(f"{case.start[k] + 1}-{case.end[k] + 1}:{row[k]}" for k in np.flatnonzero(row)))


if __name__ == "__main__":
    main()
