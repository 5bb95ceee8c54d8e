"""Linear and mixed-integer programs on HiGHS. No other module talks to highspy."""

from __future__ import annotations

import math
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import highspy
import numpy as np
import scipy.sparse as sp
from numpy.typing import ArrayLike

from .clock import Clock, TimeUp
from .problem.grid import Floats, Ints, Mask
from .waiting import Run

INF = math.inf
Term = tuple[ArrayLike, ArrayLike]
"""Columns and their coefficients: one of each per row, or one for all rows."""

_Status = highspy.HighsModelStatus
_DEVEX = 1
_BY_COLUMN, _MINIMISE = 1, 1
_BASIS_STATUS = np.array([highspy.HighsBasisStatus.kNonbasic, highspy.HighsBasisStatus.kBasic])

# For small, dense LPs that come scaled, with a good basis, and with costs that break their own ties.
_AS_GIVEN = {
    "presolve": "off",
    "simplex_scale_strategy": 0,
    "dual_simplex_cost_perturbation_multiplier": 0.0,
    "dual_feasibility_tolerance": 1e-9,
}

# Our MILPs come with a plan to beat, and their time goes into nodes. These settings make nodes several times cheaper.
_LEAN_BRANCHING = {
    "mip_heuristic_effort": 0.0,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_find_analytic_centre": False,
    "mip_detect_symmetry": False,
    "mip_allow_restart": False,
    "mip_allow_cut_separation_at_nodes": False,
    "mip_pool_soft_limit": 1,
    "mip_rel_gap": 0.0,  # it would be relative to an objective without its constant
    "parallel": "off",
    "small_matrix_value": 1e-9,  # the default, which branching also takes for its epsilon
}

_SECONDS_PER_ROW = 1e-4  # to set a MILP up
_SECONDS_PER_ROW_AND_PIVOT = 1.7e-7
_PIVOTS_PER_NODE = 20
_LONG_LP_ENTRIES, _LONG_WARM_ENTRIES = 10_000, 1_000_000  # from which an LP may take seconds
_LONG_MIP_ROWS = 1000  # from which a MILP may go for seconds without a callback

_this_thread = threading.local()


@dataclass(frozen=True)
class MipResult:
    bound: float  # no solution is cheaper; at most the cutoff
    finished: bool  # the search tree is exhausted
    values: Floats | None  # the best solution under the cutoff
    objective: float
    work: float
    stopped: bool = False  # by the caller's callback, at the solution in `values`


class Basis(NamedTuple):
    """Which columns are basic, and the slacks of which rows."""

    columns: Mask
    rows: Mask


class Matrix(NamedTuple):
    """By column: where each one's entries start, their rows and their values."""

    start: Ints
    row: Ints
    value: Floats


class Simplex:
    """Solves one small LP after the other, each handed over whole with a basis to start from."""

    def __init__(self, clock: Clock) -> None:
        self._clock, self._highs = clock, _new_highs()
        _set_options(self._highs, **_AS_GIVEN)

    def solve(
        self, cost: Floats, bounds: tuple[Floats, Floats], matrix: Matrix, limits: tuple[Floats, Floats], start: Basis
    ) -> tuple[Floats, Floats, Basis] | None:
        """The values, the rows' duals and the basis of the optimum, if there is one."""
        highs, n_column, n_row = self._highs, len(cost), len(start.rows)
        shape = n_column, n_row, len(matrix.value), _BY_COLUMN, _MINIMISE, 0.0
        entries = matrix.start.astype(np.int32), matrix.row.astype(np.int32), matrix.value
        model = *shape, cost, *bounds, *limits, *entries, np.zeros(n_column, np.int32)
        if highs.passModel(*model) == highspy.HighsStatus.kError:  # as for the coefficients of losses that run away
            return None
        _set_basis(highs, start, alien=np.count_nonzero(start.columns) + np.count_nonzero(start.rows) != n_row)
        highs.setOptionValue("simplex_iteration_limit", 1000 + 10 * n_row + 2 * n_column)  # more means that it circles
        self._clock.lp_solves += 1
        if _run_lp(highs, self._clock, _LONG_WARM_ENTRIES) != _Status.kOptimal:
            highs = _new_highs()  # with its own scaling, perturbation and tolerances, and from no basis
            _set_options(highs, presolve="off")
            highs.passModel(*model)
            if _run_lp(highs, self._clock, _LONG_WARM_ENTRIES) != _Status.kOptimal:
                return None
        solution, basic = highs.getSolution(), np.zeros(n_column + n_row, bool)
        basic[highs.getBasicVariables()[1]] = True  # row k goes by -1 - k
        basis = Basis(basic[:n_column], basic[n_column:][::-1])
        return np.array(solution.col_value), np.array(solution.row_dual), basis


class Program:
    """A minimisation that is written down in blocks, and can grow or be edited between warm-started solves."""

    def __init__(self, clock: Clock | None = None) -> None:
        self.clock = clock or Clock()
        self.n_columns = self.n_rows = 0
        self.offset = 0.0  # the objective's constant
        self.objective = INF
        self.infeasible = False  # proved so by the last solve, rather than unbounded or beyond the solver
        self._highs = _new_highs()
        self._columns: list[tuple[Floats, ...]] = []
        self._rows: list[tuple[Floats, ...]] = []
        self._entries: list[tuple[Any, ...]] = []
        self._solution: Any = None
        self._values: Floats | None = None

    def set_options(self, **options: Any) -> None:
        _set_options(self._highs, **options)

    def add_columns(
        self, count: int, lower: ArrayLike = -INF, upper: ArrayLike = INF, cost: ArrayLike = 0.0, integer: bool = False
    ) -> Ints:
        self._columns.append(tuple(_spread(part, count) for part in (cost, lower, upper, integer)))
        self.n_columns += count
        return np.arange(self.n_columns - count, self.n_columns, dtype=np.int32)

    def add_rows(self, count: int, lower: ArrayLike, upper: ArrayLike, *terms: Term) -> Ints:
        """`lower <= sum of coefficient * column <= upper`, for each of `count` rows."""
        self._rows.append((_spread(lower, count), _spread(upper, count)))
        self.n_rows += count
        rows = np.arange(self.n_rows - count, self.n_rows, dtype=np.int32)
        for columns, coefficients in terms:
            self.add_entries(rows, columns, coefficients)
        return rows

    def add_entries(self, rows: ArrayLike, columns: ArrayLike, coefficients: ArrayLike) -> None:
        """Entries at one place add up. Each must lie in a row or a column added since the last solve or edit."""
        self._entries.append(tuple(part.ravel() for part in np.broadcast_arrays(rows, columns, coefficients)))

    def set_bounds(self, columns: Ints, lower: ArrayLike, upper: ArrayLike) -> None:
        count = len(columns)
        self._edit(self._highs.changeColsBounds, count, columns, _spread(lower, count), _spread(upper, count))

    def set_row_bounds(self, rows: Ints, lower: ArrayLike, upper: ArrayLike) -> None:
        count = len(rows)
        self._edit(self._highs.changeRowsBounds, count, rows, _spread(lower, count), _spread(upper, count))

    def set_costs(self, columns: Ints, costs: ArrayLike) -> None:
        self._edit(self._highs.changeColsCost, len(columns), columns, _spread(costs, len(columns)))

    def set_coefficients(self, entries: list[tuple[int, int, float]]) -> None:
        """Each entry is a row, a column and its new coefficient."""
        self._flush()
        change = self._highs.changeCoeff
        for entry in entries:
            change(*entry)

    def rows_except(self, rows: Ints) -> Ints:
        return np.delete(np.arange(self.n_rows), rows)

    def start_from(self, basic_columns: Ints, basic_rows: Ints) -> None:
        """Suggest a first basis: these columns, and the slacks of these rows. HiGHS mends a singular one."""
        self._flush()
        basis = Basis(np.isin(np.arange(self.n_columns), basic_columns), np.isin(np.arange(self.n_rows), basic_rows))
        _set_basis(self._highs, basis, alien=True)

    def solve(self) -> bool:
        """Solve as an LP, and say whether there is an optimum. Raises `TimeUp` when the clock runs out."""
        self._flush()
        self.clock.lp_solves += 1
        status = _run_lp(self._highs, self.clock)
        # A basis that has been edited thousands of times can go bad. Starting cold is the cure.
        for solver in ("simplex", "ipm"):
            if status in (_Status.kOptimal, _Status.kInfeasible, _Status.kModelEmpty):
                break
            self._highs.clearSolver()
            self.set_options(solver=solver)
            status = _run_lp(self._highs, self.clock)
            self.set_options(solver="choose")
        self._solution = self._values = None
        solved = status in (_Status.kOptimal, _Status.kModelEmpty)
        self.objective = self._highs.getObjectiveValue() + self.offset if solved else INF
        self.infeasible = status == _Status.kInfeasible
        return bool(solved)

    @property
    def values(self) -> Floats:
        if self._values is None:
            self._values = np.array(self._fetch().col_value)
        return self._values

    @property
    def duals(self) -> Floats:
        """The objective's slope in each row's bound."""
        return np.array(self._fetch().row_dual)

    @property
    def reduced_costs(self) -> Floats:
        return np.array(self._fetch().col_dual)

    def cap_objective(self, ceiling: float) -> None:
        """As a row, so that branches are pruned before any solution is known."""
        self._flush()
        cost = np.array(self._highs.getLp().col_cost_)
        self.add_entries(self.add_rows(1, -INF, ceiling - self.offset), np.flatnonzero(cost), cost[cost != 0])

    def solve_mip(
        self,
        cutoff: float = INF,
        work: float = INF,
        on_solution: Callable[[Floats], bool] | None = None,
        on_bound: Callable[[float], None] | None = None,
        *,
        start: tuple[Ints, Floats] | None = None,
        tolerance: float = 0.0,
        careful: bool = False,
    ) -> MipResult:
        """Branch and bound for a solution under `cutoff`. Where time or work runs out, it returns what it has.

        Args:
            work: in work units. They are counted in rows and nodes, so that every machine stops at the same node.
            on_solution: sees each better solution, and ends the run by returning false.
            start: the integer columns and their values in a solution. HiGHS prunes by solutions, not by `cutoff`.
            tolerance: branches that cannot beat the best solution by this much are left out.
            careful: try each variable once before trusting what branching on it gives, which pays in a large tree.
        """
        self._flush()
        highs, clock = self._highs, self.clock
        self.set_options(**_LEAN_BRANCHING, time_limit=clock.remaining, mip_pscost_minreliable=int(careful))
        size = max(self.n_rows, highs.getNumNz() / 8, 1)
        nodes = min(work / (size * _SECONDS_PER_ROW_AND_PIVOT * _PIVOTS_PER_NODE) + 1, highspy.kHighsIInf)
        self.set_options(mip_abs_gap=max(tolerance, 1e-6), mip_max_nodes=int(nodes))

        refused: list[Floats] = []
        run = Run()

        def poll(event: Any) -> None:
            event.interrupt(bool(refused or run.failed or not clock.remaining))  # false too: HiGHS keeps an old flag
            if on_bound:
                run.call(partial(on_bound, min(event.data_out.mip_dual_bound + self.offset, cutoff)), wait=False)

        def take(values: Floats) -> None:
            if on_solution and not refused and not on_solution(values):
                refused.append(values)

        highs.clearSolver()  # or a fractional solution is taken for a start
        if start is not None:
            highs.setSolution(len(start[0]), start[0], start[1].astype(float))
        highs.cbMipInterrupt.subscribe(poll)
        highs.cbMipImprovingSolution.subscribe(lambda e: run.call(partial(take, np.array(e.data_out.mip_solution))))
        if size < _LONG_MIP_ROWS:
            run.here(partial(_run_and_unsubscribe, highs))
        else:
            run.aside(partial(_run_and_unsubscribe, highs), lambda: clock.interrupted)
        status, info = highs.getModelStatus(), highs.getInfo()
        spent = size * (_SECONDS_PER_ROW + _SECONDS_PER_ROW_AND_PIVOT * max(info.simplex_iteration_count, 0))
        found = info.primal_solution_status == highspy.SolutionStatus.kSolutionStatusFeasible
        objective = info.objective_function_value + self.offset if found else INF
        if status == _Status.kInfeasible:
            return MipResult(cutoff, True, None, INF, spent)
        orderly = (_Status.kOptimal, _Status.kTimeLimit, _Status.kInterrupt, _Status.kSolutionLimit)
        bound = min(info.mip_dual_bound + self.offset, cutoff, objective - tolerance) if status in orderly else -INF
        if refused:
            return MipResult(bound, False, refused[0], objective, spent, stopped=True)
        values = np.array(highs.getSolution().col_value) if objective < cutoff else None
        return MipResult(bound, status == _Status.kOptimal, values, objective, spent)

    def _fetch(self) -> Any:
        if self._solution is None:
            self._solution = self._highs.getSolution()
        return self._solution

    def _edit(self, change: Callable[..., Any], *arguments: Any) -> None:
        self._flush()
        _checked(change(*arguments), "an edit")

    def _flush(self) -> None:
        if not (self._columns or self._rows):
            return
        highs = self._highs
        old_rows, old_columns = highs.getNumRow(), highs.getNumCol()
        rows, columns, values = _joined(self._entries) if self._entries else np.zeros((3, 0), int)
        is_old = rows < old_rows
        if count := self.n_columns - old_columns:
            cost, lower, upper, integer = _joined(self._columns)
            block = _compressed(columns[is_old] - old_columns, rows[is_old], values[is_old], (count, old_rows))
            _checked(highs.addCols(count, cost, lower, upper, *block), "new columns")
            whole = (np.flatnonzero(integer) + old_columns).astype(np.int32)
            if len(whole):
                highs.changeColsIntegrality(len(whole), whole, np.ones(len(whole), np.uint8))
        if count := self.n_rows - old_rows:
            block = _compressed(rows[~is_old] - old_rows, columns[~is_old], values[~is_old], (count, self.n_columns))
            _checked(highs.addRows(count, *_joined(self._rows), *block), "new rows")
        self._columns, self._rows, self._entries = [], [], []
        self.set_options(simplex_iteration_limit=2000 + 3 * self.n_rows + self.n_columns)  # more means that it circles


def _new_highs() -> Any:
    highs = highspy.Highs()
    _set_options(highs, output_flag=False, threads=1, simplex_dual_edge_weight_strategy=_DEVEX)
    _set_options(highs, small_matrix_value=1e-12)  # the default would drop the losses of short lines
    return highs


def _set_options(highs: Any, **options: Any) -> None:
    for name, value in options.items():
        _checked(highs.setOptionValue(name, value), name)


def _set_basis(highs: Any, basis: Basis, alien: bool) -> None:
    """HiGHS completes and mends an `alien` one."""
    given = highspy.HighsBasis()
    given.col_status, given.row_status = (_BASIS_STATUS[basic.view(np.int8)].tolist() for basic in basis)
    given.alien, given.valid = bool(alien), True
    highs.setBasis(given)


def _run_lp(highs: Any, clock: Clock, long_entries: int = _LONG_LP_ENTRIES) -> Any:
    """A long one looks out for Ctrl-C, which slows each of its pivots."""
    if not (remaining := clock.remaining):
        raise TimeUp
    # For LPs, the limit applies to the sum of this object's runs, and an earlier one stays until it is set again.
    highs.setOptionValue("time_limit", highs.getRunTime() + remaining)
    if highs.getNumNz() < long_entries:
        _run(highs)
    else:
        run = Run()
        for callback in (highs.cbSimplexInterrupt, highs.cbIpmInterrupt):
            callback.subscribe(lambda event: event.interrupt(run.failed or clock.interrupted))
        run.here(partial(_run_and_unsubscribe, highs))
    if (status := highs.getModelStatus()) in (_Status.kTimeLimit, _Status.kInterrupt):
        raise TimeUp
    return status


def _run_and_unsubscribe(highs: Any) -> None:
    try:
        _run(highs)
    finally:
        highs.clearCallbacks()


def _run(highs: Any) -> None:
    """HiGHS keeps a pool of threads for the calling thread, and refuses any later run that asks for another size.

    So none is taken over from the caller, and none is left behind. Runs within a callback share the outer one's.
    """
    if getattr(_this_thread, "is_solving", False):
        highs.run()
        return
    _this_thread.is_solving = True
    try:
        highspy.Highs.resetGlobalScheduler(True)
        highs.run()
    finally:
        highspy.Highs.resetGlobalScheduler(True)
        _this_thread.is_solving = False


def _spread(values: ArrayLike, count: int) -> Floats:
    spread = np.empty(count)
    spread[:] = values
    return spread


def _joined(blocks: list[tuple[Any, ...]]) -> list[Any]:
    return [np.concatenate(part) for part in zip(*blocks, strict=True)]


def _compressed(major: Ints, minor: Ints, values: Floats, shape: tuple[int, int]) -> tuple[int, Ints, Ints, Floats]:
    matrix = sp.csr_matrix((values, (major, minor)), shape=shape, dtype=float)
    matrix.eliminate_zeros()
    return matrix.nnz, matrix.indptr[:-1], matrix.indices, matrix.data


def _checked(status: Any, what: str) -> None:
    """HiGHS reports errors by return value."""
    if status == highspy.HighsStatus.kError:
        raise RuntimeError(f"HiGHS refused {what}")
