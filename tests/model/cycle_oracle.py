"""The cost of a plan, right whatever the sizes of the numbers. It shares no code with the product.

The voltage law is stated round the cycles of a least-reactance tree, where no coefficient exceeds 1. The objective
is scaled again by what it comes to, and losses and quadratic costs get tangents until they are exact.
"""

from dataclasses import replace
from typing import NamedTuple

import highspy
import networkx as nx
import numpy as np

from pp_tnep.model.problem.study import Prices

from .oracle import plans
from .studies import make_units

INF = np.inf


class Cost(NamedTuple):
    value: float  # nothing is cheaper; inf if there is no dispatch
    attained: bool = True  # False where that dispatch wastes power, which a grid cannot
    slope: float = 0.0  # the most that 1 pu more or less at a bus changes it


class CurvedLp:
    """An LP in which some columns lie above a parabola in another."""

    def __init__(self):
        self.highs, self.cost, self.parabolas, self.waste, self.links = highspy.Highs(), [], [], [], []
        self.highs.setOptionValue("output_flag", False)
        self.highs.setOptionValue("small_matrix_value", 1e-12)

    def column(self, low=0.0, high=INF, cost=0.0):
        self.highs.addVar(low, high)
        self.cost.append(cost)
        return len(self.cost) - 1

    def row(self, terms, low, high):
        dense = np.bincount(np.array([c for c, _ in terms], int), [value for _, value in terms])
        self.highs.addRow(low, high, np.count_nonzero(dense), dense.nonzero()[0], dense[dense.nonzero()])
        return self.highs.getNumRow() - 1

    def minimum(self, balance):
        cost = np.array(self.cost)
        scale = np.abs(cost).max() or 1.0
        for _ in range(300):
            scaled = np.clip(cost / scale, -1e7, 1e7)
            scaled[self.waste] += 1e-7
            self.highs.changeColsCost(len(cost), np.arange(len(cost)), scaled)
            if not self._solved():
                return Cost(INF)
            solution = self.highs.getSolution()
            x = np.array(solution.col_value)
            x[np.abs(x) < 1e-13] = 0.0
            under = [(y, u, q) for y, u, q in self.parabolas if q * x[u] ** 2 - x[y] > 5e-9 * max(x[y], 1)]
            for y, u, q in under:
                self.row([(y, 1), (u, -2 * q * x[u])], -q * x[u] ** 2, INF)
            spent = np.abs(cost * x).sum()
            if spent and not 0.03 < spent / scale < 30:
                scale = spent
            elif not under:
                wasted = sum(x[y] - q * x[u] ** 2 for y, u, q in self.parabolas if y in self.waste)
                wasted += sum(x[ways].min() for ways in self.links)
                slope = scale * np.abs(np.array(solution.row_dual)[balance]).max() * cost.any()
                return Cost(float(cost @ x), wasted < 1e-7, slope)
        raise ArithmeticError("the oracle does not settle")

    def _solved(self):
        for tolerance, presolve in ((1e-9, "off"), (1e-9, "on"), (1e-8, "off"), (1e-7, "on")):
            for side in ("primal", "dual"):
                self.highs.setOptionValue(f"{side}_feasibility_tolerance", tolerance)
            self.highs.setOptionValue("presolve", presolve)
            self.highs.run()
            status = self.highs.getModelStatus()
            if status in (highspy.HighsModelStatus.kOptimal, highspy.HighsModelStatus.kInfeasible):
                return status == highspy.HighsModelStatus.kOptimal
            self.highs.clearSolver()
        raise ArithmeticError(f"the oracle's LP ends as {status}")


def _add_flows(lp, study, circuits, emergency, balance):
    branches, loss_price = study.grid.branches, study.prices.losses * study.prices_operation
    low, high = branches.limits(emergency)
    tree, rise, flow = nx.Graph(), {}, {}
    tree.add_nodes_from(range(study.grid.n_bus))
    for k in sorted(np.flatnonzero(circuits), key=lambda k: abs(branches.x_pu[k])):
        i, j, x, r, count = branches.start[k], branches.end[k], branches.x_pu[k], branches.r_pu[k], circuits[k]
        if branches.is_link[k]:
            lost = branches.link_loss[k]
            ways = [lp.column(0, most * count, loss_price * lost) for most in (high[k], -low[k])]
            balance[i] += [(ways[0], -1), (ways[1], 1 - lost)]
            balance[j] += [(ways[1], -1), (ways[0], 1 - lost)]
            lp.waste += ways
            lp.links.append(ways)
            continue
        flow[k] = lp.column(low[k], high[k])
        balance[i].append((flow[k], -count))
        balance[j].append((flow[k], count))
        if study.losses != "none" and r:
            lp.waste.append(loss := lp.column(cost=loss_price * count))
            lp.parabolas.append((loss, flow[k], r * x**2 / (r**2 + x**2)))
            balance[i].append((loss, -count / 2))
            balance[j].append((loss, -count / 2))
        if nx.has_path(tree, j, i):
            cycle = [(k, 1), *(rise[step] for step in nx.utils.pairwise(nx.shortest_path(tree, j, i)))]
            shift = -sum(sign * branches.shift_rad[m] for m, sign in cycle) / x
            lp.row([(flow[m], sign * branches.x_pu[m] / x) for m, sign in cycle], shift, shift)
        else:
            tree.add_edge(i, j)
            rise[i, j], rise[j, i] = (k, 1), (k, -1)


def state_cost(study, condition, topologies, shed_limit, failed=(), leeway_pu=0.0):
    """An hour of one dispatch on all `topologies`: (circuits, emergency). Each balance may miss by `leeway_pu`."""
    lp, units, prices = CurvedLp(), study.grid.units, study.prices
    output, limits = [], np.array([condition.min_output_pu, condition.max_output_pu]).T
    for unit in range(len(units)):
        low, high = (0.0, 0.0) if unit in failed else limits[unit]
        output.append(lp.column(low, high, units.linear[unit]))
        if units.curtailable[unit] and high < INF:
            lp.row([(output[unit], 1), (lp.column(cost=prices.curtailment), 1)], high, high)
        if units.quadratic[unit]:
            lp.parabolas.append((lp.column(cost=units.quadratic[unit] / 1e3), output[unit], 1e3))  # exact near 0 too
    for unit, slope, intercept in zip(units.piece_unit, units.piece_slope, units.piece_intercept, strict=True):
        if slope:  # the random studies' pieces are a hinge: nothing, and then one slope
            lp.row([(lp.column(cost=slope), 1), (output[unit], -1)], intercept / slope, INF)
    shed = [lp.column(0, most, prices.shed) for most in condition.sheddable_pu]
    lp.row([(column, 1) for column in shed], 0, shed_limit)
    rows = []
    for number, (circuits, emergency) in enumerate(topologies):
        balance = [[(column, 1)] for column in shed]
        for unit, bus in enumerate(units.bus):
            balance[bus].append((lp.column(*limits[unit]) if number and units.is_slack[unit] else output[unit], 1))
        _add_flows(lp, _unpriced(study) if number else study, circuits, emergency, balance)
        for terms, load in zip(balance, condition.load_pu, strict=True):
            rows.append(lp.row(terms, load - leeway_pu, load + leeway_pu))
    return lp.minimum(rows)


def _unpriced(study, shed=0.0):
    return replace(study, grid=replace(study.grid, units=make_units(study.grid.units.bus)), prices=Prices(shed=shed))


def stage_cost(study, stage, built, enough=INF, leeway_pu=0.0):
    """The stage's operating cost: inf if any of its states fails, or if it is more than `enough`."""
    circuits = study.grid.branches.existing.copy()
    circuits[-len(built) :] = built
    circuits[study.candidates.replaces[(built > 0) & (study.candidates.replaces >= 0)]] = 0
    guarded, corrected = [], []
    for outage in study.outages:
        left = circuits - np.bincount(np.array(outage.branches, int), minlength=len(circuits))
        if left.min() >= 0:
            (guarded if study.preventive and outage.branches else corrected).append(((left, True), outage.units))
    topologies, total = [(circuits, False), *(topology for topology, _ in guarded)], Cost(0.0)
    conditions = [condition for condition in study.conditions if condition.stage == stage]
    for condition in conditions:
        limit = study.shed_limit_pu
        if limit and study.prices_operation and not study.prices.shed and not leeway_pu:  # it may not save money
            least = state_cost(_unpriced(study, shed=1.0), condition, topologies, limit)
            limit = min(least.value + 1e-8 * (least.value > 0), limit)
            total = total._replace(attained=total.attained and least.attained)
        hour = state_cost(study, condition, topologies, limit, leeway_pu=leeway_pu)
        if hour.value == INF:
            return hour
        hours = condition.hours
        total = Cost(
            total.value + hours * hour.value, total.attained and hour.attained, total.slope + hours * hour.slope
        )
    if total.value > enough:
        return Cost(INF)
    free = _unpriced(study)
    for condition in conditions:
        for topology, unit in corrected:
            hour = state_cost(free, condition, [topology], study.outage_shed_limit_pu, unit, leeway_pu)
            if hour.value == INF:
                return hour
            total = total._replace(attained=total.attained and hour.attained)
    return total


def plan_cost(study, plan, leeway_pu=0.0):
    values, attained, slopes = zip(*(stage_cost(study, *row, INF, leeway_pu) for row in enumerate(plan)), strict=True)
    investment = study.discounts @ (np.diff(plan, axis=0, prepend=0) @ study.candidates.cost)
    return Cost(investment + sum(values) + _fixed_cost(study), all(attained), sum(slopes))


def best_cost(study):
    """The least that some plan is known to attain, by enumeration. No price may be negative."""
    known, best = {}, Cost(INF)
    for investment, plan in plans(study):
        if investment >= best.value:
            break
        total = Cost(investment)
        for stage in reversed(range(study.n_stage)):
            key = (stage, plan[stage].tobytes())
            if key not in known:  # plans come cheapest first, so what is too dear now stays so
                known[key] = stage_cost(study, stage, plan[stage], best.value - investment)
            total = Cost(total.value + known[key].value, known[key].attained, total.slope + known[key].slope)
            if total.value >= best.value or not total.attained:
                break
        else:
            best = total
    return best._replace(value=best.value + _fixed_cost(study))


def _fixed_cost(study):
    return study.grid.units.constant.sum() * sum(condition.hours for condition in study.conditions)
