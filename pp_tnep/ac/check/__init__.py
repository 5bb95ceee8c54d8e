"""Whether a net passes pandapower's AC power flow, intact and after outages."""
