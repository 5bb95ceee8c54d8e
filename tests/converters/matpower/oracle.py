"""Power flows on MATPOWER's matrices by PYPOWER, which shares no code with the readers."""

import numpy as np
from pypower.api import ppoption, rundcpf, runpf

QUIET = ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11)


def solve(case, ac):
    ppc = {"version": "2", "baseMVA": float(case["baseMVA"])}
    ppc |= {name: np.array(case[name], dtype=float) for name in ("bus", "gen", "branch")}
    ppc["gen"] = np.pad(ppc["gen"], ((0, 0), (0, max(0, 21 - ppc["gen"].shape[1]))))
    result, converged = (runpf if ac else rundcpf)(ppc, QUIET)
    assert converged
    return result


def voltages(result):
    return result["bus"][:, 7] * np.exp(1j * np.radians(result["bus"][:, 8]))


def net_voltages(net, buses):
    solved = net.res_bus.loc[buses]
    return (solved["vm_pu"] * np.exp(1j * np.radians(solved["va_degree"]))).to_numpy()
