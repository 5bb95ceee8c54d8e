"""A lower bound for large grids, from one LP no larger than the operation LP."""

from __future__ import annotations

import numpy as np

from ..clock import Clock
from ..nodal.injections import Injections
from ..nodal.network import Network, add_transfers
from ..problem.dispatch import Dispatch
from ..problem.study import Outage, State, Study, after, applies
from ..solver import INF, Program
from .scale import Scale, guessed_objective

_NEGLIGIBLE = 1e-5


def has_transport_bound(study: Study) -> bool:
    """It knows nothing of operating costs, of branches that leave service, or of losses that follow no flow."""
    simple = not study.prices_operation and study.losses != "two_phase" and (study.candidates.replaces < 0).all()
    return bool(simple and (study.standing_cost >= 0).all())


def transport_bound(study: Study, clock: Clock, state: State, around: Dispatch | None, size: float | None) -> float:
    """The least that serving this state can cost beyond the committed circuits, undiscounted.

    New circuits come in fractions and are spared the voltage law. An existing corridor loses at least what its
    tangent at `around` says, and at most what it does at full load. `size` is about what the best plan costs.
    """
    candidates, condition = study.candidates, study.conditions[state.condition]
    grid = study.grid.rated(condition.rating)
    outage = Outage() if state.outage is None else study.outages[state.outage]
    committed = candidates.at_least[condition.stage]
    emergency = applies(outage, study.circuits(committed))  # else some plans have nothing to fail
    program = Program(clock)
    injections = Injections(program, grid, [condition], may_spill=False)
    injections.add_total(injections.shed, study.outage_shed_limit_pu if emergency else study.shed_limit_pu)
    network = Network(
        program, grid, injections.add_balance(), after(study.circuits(committed), outage), emergency, injections.shift
    )
    injections.set_condition(condition, outage.units)
    network.follow(condition)

    low, high = (limit[candidates.branch] for limit in grid.branches.limits(emergency))
    rating = np.clip(np.maximum(-low, high), 1e-9, 1e6)
    room = rating * (candidates.at_most[condition.stage] - committed)
    scale = Scale.of(size or guessed_objective(study, priced=False))
    price = scale.costs(candidates.cost / rating)
    price[price < _NEGLIGIBLE] = 0.0  # the solver might overlook such a price on a large flow
    for columns in add_transfers(program, grid, network.balance, candidates.branch, -room, room):
        program.set_costs(columns, price)
    if study.losses == "consistent":
        _add_losses(network, around)
        # A new circuit loses between nothing, as above, and this share of its flow at each end.
        half = grid.branches.loss_factor[candidates.branch] * rating / 2
        for sign in (1, -1):
            columns = program.add_columns(len(room), 0, room, price)
            program.add_entries(network.balance[grid.branches.start[candidates.branch]], columns, -sign - half)
            program.add_entries(network.balance[grid.branches.end[candidates.branch]], columns, sign - half)
    network.set_load(condition.load_pu)

    basic, binding = network.basic_start()
    program.start_from(basic, program.rows_except(binding))
    solved = program.solve()
    return scale.bound(program.objective) if solved or program.infeasible else -INF


def _add_losses(network: Network, around: Dispatch | None) -> None:
    lossy = np.flatnonzero(network.curvature)
    low, high = (limit[lossy] for limit in network.corridors.range(network.circuits, network.emergency))
    if around is not None:
        network.point[lossy] = np.clip(around.corridor_flows(network.corridors)[lossy], low, high)
    network.write_coefficients(lossy.tolist())
    network.add_excess(lossy, np.zeros(len(lossy)))
    farthest = np.maximum(high - network.point[lossy], network.point[lossy] - low)
    network.program.set_bounds(network.excess[lossy], 0, farthest**2)
