"""Whether all states of a net or a plan pass in AC, intact and after outages."""
