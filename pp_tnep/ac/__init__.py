"""Checking plans on pandapower's AC power flow, and repairing them until they pass."""

from .options import AcOptions
from .report import AcReport
from .validation import validate_ac

__all__ = ["AcOptions", "AcReport", "validate_ac"]
