"""Plan RTS-GMLC for a priced year: `python plan_year.py FOLDER [SECONDS]`.

The data are DOE/NREL/Alliance's, published at https://github.com/GridMod/RTS-GMLC. study.toml lists the files that
FOLDER holds, and states all of the study but its fuel costs.
"""

import sys
from pathlib import Path

import numpy as np
import pandapower as pp
import pandas as pd

import pp_tnep
from pp_tnep.converters import read_study

if len(sys.argv) < 2:
    sys.exit(__doc__)
folder = Path(sys.argv[1])
study = read_study(Path(__file__).with_name("study.toml"), folder)
net = study.net

# Each unit costs its average at full load. Heat rates are in BTU/kWh, for four blocks of its output.
unit = pd.read_csv(folder / "gen.csv", index_col="GEN UID")
blocks = np.diff(unit[[f"Output_pct_{k}" for k in range(4)]], prepend=0)
mmbtu_per_mwh = (unit[["HR_avg_0", "HR_incr_1", "HR_incr_2", "HR_incr_3"]] * blocks).sum(axis=1) / 1e3
price = mmbtu_per_mwh * unit["Fuel Price $/MMBTU"] + unit["VOM"]
co2_t_per_mwh = mmbtu_per_mwh * unit["Emissions CO2 Lbs/MMBTU"] / 2204.6
net.pwl_cost = net.pwl_cost.iloc[:0]
for table in ("gen", "ext_grid"):
    names = net[table]["name"][net[table]["name"].isin(unit.index)]
    net[table].loc[names.index, "co2_t_per_mwh"] = names.map(co2_t_per_mwh)
    pp.create_poly_costs(net, names.index, table, cp1_eur_per_mw=names.map(price).to_numpy())

expanded = pp_tnep.plan(net, **study.options, time_limit=float(sys.argv[2]) if len(sys.argv) > 2 else 300)
print(expanded.res_tnep_built[["name", "circuits", "cost"]])
result = expanded.res_tnep
print(f"Investment {result['investment_cost']:,.1f} M$, with operation {result['objective']:,.1f} M$")
