"""What a DC study may hold that the AC equations know nothing of."""

from __future__ import annotations

from ...model.problem.study import Study
from ...options import OutageOptions


def steered_equipment(study: Study) -> list[str]:
    """A step's own net has these as the DC model set them, but a batch of steps and the repair do not."""
    grid = study.grid
    kinds = {"phase shifters": len(study.corridors.shifters), "stores": grid.stores}
    return [name for name, there in (kinds | {"plant candidates": grid.units.is_new is not None}).items() if there]


def unchecked_rules(criterion: OutageOptions | None, has_interfaces: bool) -> list[str]:
    criterion = criterion or OutageOptions()
    kinds = {"interfaces": has_interfaces, "outage groups": criterion.groups, "N-1-1": criterion.n_minus_1_1}
    limited = criterion.ties_dispatch and criterion.redispatch_limit_mw
    return [name for name, there in (kinds | {"a limit on redispatch": limited}).items() if there]
