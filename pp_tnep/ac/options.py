"""The settings of the AC check and of planning for it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real

from ..errors import InputError, Problem


@dataclass(frozen=True, kw_only=True)
class AcOptions:
    """What passes in AC, and what may be adjusted to get there.

    Attributes:
        min_vm_pu, max_vm_pu: the voltage band of buses that have none of their own.
        emergency_vm_pu: how far each bus's band widens, on both sides, after an outage.
        adjust_voltages: whether controllable units may change their voltage set points or reactive power.
        adjust_taps: whether the taps and shunts that the net marks as controllable may move.
        distributed_slack: whether the units share the losses by their `slack_weight`, whatever their active limits.
            None follows the study's keyword of that name, or else the net's `user_pf_options`.
        effort: multiplies the work spent on making a valid plan cheaper. With 0, the first valid plan is only
            stripped of what it does not need.
    """

    min_vm_pu: float = 0.9
    max_vm_pu: float = 1.1
    emergency_vm_pu: float = 0.0
    adjust_voltages: bool = True
    adjust_taps: bool = True
    distributed_slack: bool | None = None
    effort: float = 1.0

    def __post_init__(self) -> None:
        faults = {}
        for name in ("min_vm_pu", "max_vm_pu", "emergency_vm_pu", "effort"):
            value = getattr(self, name)
            if isinstance(value, bool) or not isinstance(value, Real) or not 0 <= float(value) < math.inf:
                faults[name] = f"must be a finite number, 0 or more, not {value!r}"
        if not faults and self.min_vm_pu >= self.max_vm_pu:
            faults["min_vm_pu"] = f"must be below max_vm_pu, {self.max_vm_pu:g}"
        for name in ("adjust_voltages", "adjust_taps"):
            if getattr(self, name) not in (True, False):
                faults[name] = f"must be True or False, not {getattr(self, name)!r}"
        if self.distributed_slack not in (True, False, None):
            faults["distributed_slack"] = f"must be True, False or None, not {self.distributed_slack!r}"
        if faults:
            raise InputError(Problem("AcOptions", None, None, f"{name} {fault}") for name, fault in faults.items())
