"""Creating candidates, and suggesting them for a grid that has none."""
