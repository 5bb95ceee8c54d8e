"""IEEE-24 under an operator's rules: seasonal ratings, an interface and tower outages. Lines alone, then with shifters.

The grid and its candidate lines are the published ones. The rules and all prices but those of the lines are made up.
"""

import pandapower as pp

import pp_tnep
from pp_tnep import Costs, OutageOptions, Scenario

net = pp_tnep.cases.ieee24()
line = {(row.from_bus, row.to_bus): row.Index for row in net.line.itertuples()}
offer = {(row.from_bus, row.to_bus): row.Index for row in net.tnep_candidate.itertuples()}

# All that flows from the 230 kV grid into the 138 kV grid. Each new transformer counts, and widens the limit.
transformers = [offer[ends] for ends in ((3, 24), (9, 11), (9, 12), (10, 11), (10, 12))]
members = [("trafo", k, 1) for k in net.trafo.index] + [("tnep_candidate", k, -1) for k in transformers]
pp_tnep.create_interface(net, members, 1800, name="into 138 kV", raised_by=dict.fromkeys(transformers, 300))

# Each double circuit hangs on one tower.
towers = {f"tower {start}-{end}": [("line", k)] for (start, end), k in line.items() if net.line.at[k, "parallel"] == 2}
seasons = [
    Scenario("winter", 4380, load_scale=0.95, rating_scale=1.1),
    Scenario("summer", 4380, 0.85, rating_scale=0.9),
]
study = {"losses": False, "scenarios": seasons, "n_minus_1": OutageOptions(outages=[], groups=towers), "time_limit": 60}
lines_alone = pp_tnep.plan(net, **study)

for ends in ((1, 5), (2, 6), (6, 10), (14, 16), (16, 17), (15, 24), (11, 13), (12, 13)):
    pp_tnep.create_upgrade(net, line[ends], 6, max_shift_degree=25, name=f"shifter {ends[0]}-{ends[1]}")
with_shifters = pp_tnep.plan(net, **study)

for title, result in (("Lines alone", lines_alone), ("With shifters", with_shifters)):
    print(f"{title}: {result.res_tnep['investment_cost']:g} M$")
    print(result.res_tnep_built[["from_bus", "to_bus", "circuits", "cost", "name"]].to_string(index=False))
print(with_shifters.res_tnep_interface, with_shifters.res_tnep_shifter, sep="\n")

summer = pp_tnep.at_stage(with_shifters, 0, "summer")
pp.rundcpp(summer, numba=False)
print(f"In summer the fullest line runs at {summer.res_line['loading_percent'].max():.0f} %")

# What each project is worth, if unserved energy costs 300 $/MWh for ten years.
priced = study | {"costs": Costs(shed_per_mwh=300, years=10, cost_unit=1e6)}
del priced["time_limit"]
worth = pp_tnep.appraise(pp_tnep.evaluate(net, None, with_shifters.res_tnep_built, **priced))
print(worth[["project", "cost", "toot_unserved_mwh", "toot_overloaded_hours", "toot_npv"]].to_string(index=False))
