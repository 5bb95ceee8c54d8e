"""From a net without candidates to a report, which is written to plan.html in the current folder."""

import pandapower.networks

import pp_tnep

net = pandapower.networks.case39()
net.load["p_mw"] *= 1.15

candidates = pp_tnep.suggest_candidates(net, cost_per_km=1.0, cost_per_mva=0.012, limit=30)
print(candidates[["name", "cost", "relief_mw", "assumed"]].head())

expanded = pp_tnep.plan(net, candidates)
explanation = pp_tnep.explain(expanded, time_limit=3)
print(explanation)

pp_tnep.write_report(
    expanded, "plan.html", title="New England at 15 % more load", cost_unit="M$", explanation=explanation
)
