"""Checking plans on pandapower's AC power flow, and repairing them until they pass."""

from .check.report import AcReport
from .check.validation import validate_ac
from .options import AcOptions
from .repair.planner import plan_ac

__all__ = ["AcOptions", "AcReport", "plan_ac", "validate_ac"]
