"""Checking plans on pandapower's AC power flow, and repairing them until they pass."""

from .options import AcOptions
from .planner import plan_ac
from .report import AcReport
from .validation import validate_ac

__all__ = ["AcOptions", "AcReport", "plan_ac", "validate_ac"]
