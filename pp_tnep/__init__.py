"""Transmission network expansion planning for pandapower.

Names are imported on first use: pandapower takes seconds to load, which `--help` and worker processes do not need.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from . import cases as cases
    from .errors import InputError as InputError
    from .errors import PlanInfeasible as PlanInfeasible
    from .errors import TnepError as TnepError
    from .options import Costs as Costs
    from .options import OutageOptions as OutageOptions
    from .options import Scenario as Scenario
    from .options import Stage as Stage
    from .search.settings import GeneticOptions as GeneticOptions

_SUBPACKAGES = ("cases", "converters")
_NAMES_BY_MODULE = {
    "errors": ("InputError", "PlanInfeasible", "TnepError"),
    "options": ("Costs", "OutageOptions", "Scenario", "Stage"),
    "search.settings": ("GeneticOptions",),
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
