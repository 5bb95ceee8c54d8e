"""The problem as plain arrays, and its linear programs. Imports only NumPy, SciPy and highspy."""
