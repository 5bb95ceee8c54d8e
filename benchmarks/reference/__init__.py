"""The textbook MILP: the speed baseline, and a check that shares no code with pp_tnep."""
