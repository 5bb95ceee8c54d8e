"""Rows on bus angles, in which circuits are switched in place: for the MILP, the fictitious network and trial plans."""
