"""The search for large studies: moves priced by distribution factors, in one region of the grid at a time."""
