"""Transmission network expansion planning for pandapower.

Names are imported on first use: pandapower takes seconds to load, which `--help` and worker processes do not need.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import cases as cases
    from . import report as report
    from .ac import AcOptions as AcOptions
    from .ac import AcReport as AcReport
    from .ac import validate_ac as validate_ac
    from .analysis.appraisal import appraise as appraise
    from .analysis.explanation import explain as explain
    from .analysis.near_optimum import near_optimal as near_optimal
    from .analysis.operating_year import OperatingYear as OperatingYear
    from .analysis.operating_year import operate as operate
    from .analysis.plan_comparison import PlanComparison as PlanComparison
    from .analysis.plan_comparison import compare as compare
    from .analysis.plan_summary import PlanSummary as PlanSummary
    from .analysis.plan_summary import summary as summary
    from .candidates.alternatives import create_plant_candidate as create_plant_candidate
    from .candidates.alternatives import create_storage_candidate as create_storage_candidate
    from .candidates.alternatives import create_upgrade as create_upgrade
    from .candidates.creation import create_candidate as create_candidate
    from .candidates.creation import create_candidates as create_candidates
    from .candidates.creation import create_shunt_candidate as create_shunt_candidate
    from .candidates.creation import create_shunt_candidates as create_shunt_candidates
    from .candidates.suggestion import suggest_candidates as suggest_candidates
    from .errors import InputError as InputError
    from .errors import PlanInfeasible as PlanInfeasible
    from .errors import TnepError as TnepError
    from .futures import FuturesPlan as FuturesPlan
    from .futures import plan_futures as plan_futures
    from .interfaces import create_interface as create_interface
    from .options import Costs as Costs
    from .options import Future as Future
    from .options import OutageOptions as OutageOptions
    from .options import Profiles as Profiles
    from .options import Scenario as Scenario
    from .options import Stage as Stage
    from .options import discount_factor as discount_factor
    from .planning import evaluate as evaluate
    from .planning import plan as plan
    from .report import write_comparison as write_comparison
    from .report import write_report as write_report
    from .scenarios import hourly_scenarios as hourly_scenarios
    from .scenarios import pick_scenarios as pick_scenarios
    from .search.settings import GeneticOptions as GeneticOptions
    from .tables.writing.stage_net import at_stage as at_stage

_SUBPACKAGES = ("cases", "converters", "report")
_NAMES_BY_MODULE = {
    "ac": ("AcOptions", "AcReport", "validate_ac"),
    "analysis.appraisal": ("appraise",),
    "analysis.explanation": ("explain",),
    "analysis.near_optimum": ("near_optimal",),
    "analysis.operating_year": ("OperatingYear", "operate"),
    "analysis.plan_comparison": ("PlanComparison", "compare"),
    "analysis.plan_summary": ("PlanSummary", "summary"),
    "candidates.alternatives": ("create_plant_candidate", "create_storage_candidate", "create_upgrade"),
    "candidates.creation": (
        "create_candidate",
        "create_candidates",
        "create_shunt_candidate",
        "create_shunt_candidates",
    ),
    "candidates.suggestion": ("suggest_candidates",),
    "errors": ("InputError", "PlanInfeasible", "TnepError"),
    "futures": ("FuturesPlan", "plan_futures"),
    "interfaces": ("create_interface",),
    "options": ("Costs", "Future", "OutageOptions", "Profiles", "Scenario", "Stage", "discount_factor"),
    "planning": ("evaluate", "plan"),
    "report": ("write_comparison", "write_report"),
    "scenarios": ("hourly_scenarios", "pick_scenarios"),
    "search.settings": ("GeneticOptions",),
    "tables.writing.stage_net": ("at_stage",),
}
_MODULE_OF = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}

__all__ = [*_SUBPACKAGES, *_MODULE_OF]


def __getattr__(name: str) -> Any:
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    if name in _MODULE_OF:
        return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
    if name == "__version__":
        return import_module("importlib.metadata").version(__name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
