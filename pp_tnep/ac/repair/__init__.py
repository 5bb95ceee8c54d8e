"""AC feasibility as a check for the search, and the result that it leads to."""
