"""The search steps that run a MILP: recombination, branching and bounds."""
