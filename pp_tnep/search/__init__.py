"""The search for the cheapest plan. Imports only NumPy, SciPy, highspy and, for islands, joblib."""

from .driver import solve

__all__ = ["solve"]
