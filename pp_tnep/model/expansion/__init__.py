"""The choice of circuits as a MILP, with its cuts and relaxations."""
