"""Decide what to build in each of three stages, and run a power flow on the first."""

import pandapower as pp

import pp_tnep

expanded = pp_tnep.plan(pp_tnep.cases.garver6(), losses=False, stages=pp_tnep.cases.garver6_stages())
print(expanded.res_tnep_built[["stage", "from_bus", "to_bus", "circuits", "discounted_cost"]])

first = pp_tnep.at_stage(expanded, 0)
pp.rundcpp(first, numba=False)
print(f"The fullest line of the first stage runs at {first.res_line['loading_percent'].max():.0f} %")
