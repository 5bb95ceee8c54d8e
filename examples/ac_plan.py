"""Garver's system three ways: the DC plan, which fails in AC, a plan that passes, and a cheaper one with capacitors."""

import pandapower as pp

import pp_tnep

net = pp_tnep.cases.garver6()
brief = pp_tnep.AcOptions(effort=0.2)

dc_plan = pp_tnep.plan(net)
print(f"DC plan: {dc_plan.res_tnep['investment_cost']:g} M$")
print(pp_tnep.validate_ac(dc_plan))

with_circuits = pp_tnep.plan(net, ac=brief)
print(f"\nAC-valid with circuits alone: {with_circuits.res_tnep['investment_cost']:g} M$")
print(with_circuits.res_tnep_ac_change[["name", "dc_count", "count", "extra_cost", "cures"]].to_string(index=False))

for bus in (2, 4, 5):
    pp_tnep.create_shunt_candidate(net, bus, q_mvar=-30, cost=1.5, max_steps=3)
with_capacitors = pp_tnep.plan(net, ac=brief)
print(f"\nAC-valid with capacitors on offer: {with_capacitors.res_tnep['investment_cost']:g} M$")
print(with_capacitors.res_tnep_shunt[["bus", "steps", "q_mvar", "cost"]].to_string(index=False))
print(pp_tnep.validate_ac(with_capacitors))

# The result is an ordinary net, with the set points that make it pass.
pp.runpp(with_capacitors, enforce_q_lims=True, numba=False)
print(with_capacitors.res_bus[["vm_pu", "va_degree"]].round(3))
