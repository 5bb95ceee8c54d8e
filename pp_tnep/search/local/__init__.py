"""The local search: one tabu search on linearised limits, one region of the grid at a time."""
