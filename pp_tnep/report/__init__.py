"""Plots of a result, and the report that puts them on one page."""

from .charts import plot_convergence, plot_loading, plot_voltages
from .differences import write_comparison
from .grid_map import plot_grid
from .page import write_report

__all__ = ["plot_convergence", "plot_grid", "plot_loading", "plot_voltages", "write_comparison", "write_report"]
