"""Plan Garver's system with losses, and check the plan in AC."""

import pp_tnep

net = pp_tnep.cases.garver6()
expanded = pp_tnep.plan(net, net.tnep_candidate, losses=True)

result = expanded.res_tnep
print(expanded.res_tnep_built[["from_bus", "to_bus", "circuits", "cost"]])
print(f"{result['investment_cost']:g} M$, {result['status']}, with {result['losses_mw']:.1f} MW of losses")
print(pp_tnep.validate_ac(expanded))
