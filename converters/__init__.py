"""File formats: grids, candidate sheets, time series and study files.

Names are imported on first use, so that each format loads only its own libraries.
"""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .grids import read_grid as read_grid
    from .matpower import read_matpower as read_matpower
    from .matpower import write_matpower as write_matpower
    from .profiles import read_profiles as read_profiles
    from .psse import read_psse as read_psse
    from .psse import write_psse_changes as write_psse_changes
    from .psse.contingencies import read_contingencies as read_contingencies
    from .pypsa import expand_pypsa as expand_pypsa
    from .pypsa import from_pypsa as from_pypsa
    from .pypsa import scenarios_from_pypsa as scenarios_from_pypsa
    from .pypsa import study_from_pypsa as study_from_pypsa
    from .pypsa import to_pypsa as to_pypsa
    from .results import write_plan as write_plan
    from .sheets import read_candidates as read_candidates
    from .sheets import read_shunt_candidates as read_shunt_candidates
    from .sheets.writer import write_candidates as write_candidates
    from .simbench import read_simbench as read_simbench
    from .study import read_study as read_study

_NAMES_BY_MODULE = {
    "grids": ("read_grid",),
    "matpower": ("read_matpower", "write_matpower"),
    "profiles": ("read_profiles",),
    "psse": ("read_psse", "write_psse_changes"),
    "psse.contingencies": ("read_contingencies",),
    "pypsa": ("from_pypsa", "to_pypsa", "expand_pypsa", "scenarios_from_pypsa", "study_from_pypsa"),
    "results": ("write_plan",),
    "sheets": ("read_candidates", "read_shunt_candidates"),
    "sheets.writer": ("write_candidates",),
    "simbench": ("read_simbench",),
    "study": ("read_study",),
}
_MODULE_OF = {name: module for module, names in _NAMES_BY_MODULE.items() for name in names}

__all__ = [*_MODULE_OF]


def __getattr__(name: str) -> Any:
    if name in _MODULE_OF:
        return getattr(import_module(f"{__name__}.{_MODULE_OF[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)
