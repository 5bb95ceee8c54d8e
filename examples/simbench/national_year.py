"""Plan Germany's extra-high-voltage grid for every hour of a year, under N-1. It takes about three minutes.

Needs `pip install ".[simbench]"`. The grid and its profiles are SimBench's (Meinecke et al. 2020), under the ODbL.
"""

import pandapower as pp
import pandas as pd

import pp_tnep
from pp_tnep.converters import read_simbench

net, profiles = read_simbench("1-EHV-mixed--0-no_sw")

# Up to nine more circuits beside each line and transformer. The costs, in millions of euros, are round guesses.
line, trafo = net.line, net.trafo
per_km = net.bus.vn_kv[line.from_bus].map({220: 1.0, 380: 1.5}).to_numpy()
lines = line[["from_bus", "to_bus", "std_type", "length_km"]].assign(cost=2 + per_km * line.length_km)
trafos = pd.DataFrame(
    {"from_bus": trafo.hv_bus, "to_bus": trafo.lv_bus, "std_type": trafo.std_type, "cost": 0.015 * trafo.sn_mva}
)
candidates = pd.concat([lines, trafos], ignore_index=True).assign(max_circuits=9)

# The market's dispatch is kept. The power plants share the losses and each hour's imbalance by their size.
net.gen["slack_weight"] = profiles.gen_mw.max()
expanded = pp_tnep.plan(
    net, candidates, profiles=profiles, redispatch=False, distributed_slack=True, n_minus_1=True, time_limit=150
)

result = expanded.res_tnep
print(f"{expanded.res_tnep_built.circuits.sum()} circuits for {result['investment_cost']:,.0f} M EUR")
print(expanded.res_tnep_binding.head(10))

tightest = pp_tnep.at_stage(expanded, 0, expanded.res_tnep_binding["step"][0])
pp.rundcpp(tightest, numba=False)
print(f"In that hour, the intact grid's highest loading is {tightest.res_line.loading_percent.max():.0f} %")
