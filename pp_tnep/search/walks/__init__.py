"""Walks among plans where the dispatch is free, steered by the duals of the LPs that have failed."""
