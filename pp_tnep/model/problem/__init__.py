"""The planning problem as data: the grid, the candidates and the operating states."""
