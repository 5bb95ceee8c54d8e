"""PyPSA's iterative line expansion on one static row: its time, and its plan rounded to whole circuits."""

from __future__ import annotations

import logging
import sys
import time
import warnings

import numpy as np
import pypsa

from . import store
from .reference.grid_case import BASE_MVA, Case
from .reference.textbook_milp import shed_mw
from .rows import Row, select

_KV = 100.0
_TRACE = 1e-3  # of a circuit: an unbuilt corridor needs some capacity, or its reactance is infinite
_LOSS_TANGENTS = 8  # as the baseline has


def network_of(case: Case) -> pypsa.Network:
    """Each corridor is a typed line, so that PyPSA updates its reactance with its capacity."""
    network, ohm = pypsa.Network(), _KV**2 / BASE_MVA
    buses, lines = np.arange(len(case.load_mw)).astype(str), [f"corridor {k}" for k in range(len(case.cost))]
    network.add("Bus", buses, v_nom=_KV)
    network.add("Load", buses, bus=buses, p_set=case.load_mw)
    network.add("Generator", buses, bus=buses, p_nom=case.gen_max_mw, marginal_cost=1e-6)  # PyPSA needs some cost
    network.add(
        "LineType",
        lines,
        f_nom=50.0,
        r_per_length=np.maximum(case.loss_factor, 0) * ohm,
        x_per_length=case.x_pu * ohm,
        c_per_length=0.0,
        i_nom=case.rating_mw / (np.sqrt(3) * _KV),
    )
    network.add(
        "Line",
        lines,
        bus0=buses[case.start],
        bus1=buses[case.end],
        type=lines,
        length=1.0,
        num_parallel=np.maximum(case.existing, 1),
        s_nom=case.existing * case.rating_mw,
        s_nom_min=np.maximum(case.existing, _TRACE) * case.rating_mw,
        s_nom_max=(case.existing + case.max_new) * case.rating_mw,
        s_nom_extendable=True,
        capital_cost=case.cost / case.rating_mw,
    )
    return network


def measure(row: Row) -> store.Record:
    (case,) = row.stages()
    network = network_of(case)
    began = time.perf_counter()
    network.optimize.optimize_transmission_expansion_iteratively(
        max_iterations=20, transmission_losses=_LOSS_TANGENTS * row.losses, log_to_console=False
    )
    record: store.Record = {"total_s": time.perf_counter() - began}
    circuits = network.lines["s_nom_opt"].to_numpy() / case.rating_mw - case.existing
    for rounding, new in (("nearest", np.rint(circuits)), ("up", np.ceil(circuits - 2 * _TRACE))):
        new = np.maximum(new, 0).astype(int)
        record[rounding] = {"cost": float(case.cost @ new), "shed_mw": shed_mw(case, new, row.losses)}
    return record


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    warnings.simplefilter("ignore")
    (chosen,) = select(sys.argv[1:])
    store.save("pypsa", chosen, measure(chosen))
