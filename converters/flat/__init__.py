"""A pandapower net as the plain bus-branch model that other tools know."""
