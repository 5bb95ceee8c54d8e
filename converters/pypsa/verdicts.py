"""What becomes of each attribute of each PyPSA component. The manual's table is tested against this."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd

from pp_tnep.model.problem.grid import Mask
from pp_tnep.tables.columns import Findings, Rows, numbers

from .tables import Horizon


@dataclass(frozen=True)
class AttributeVerdict:
    """An active row that leaves the default of a "warned" or "refused" attribute is named, with the `reason`.

    Without a reason, it depends on more than the default, and the code that reads the component warns.
    """

    kind: Literal["modelled", "irrelevant", "warned", "refused"]
    reason: str = ""


def _each(kind: Any, attributes: str, reason: str = "") -> dict[str, AttributeVerdict]:
    return dict.fromkeys(attributes.split(), AttributeVerdict(kind, reason))


LATER_DEFAULTS = {
    "maintainable": False,
    "phase_shift_min": 0.0,
    "phase_shift_max": 0.0,
    **dict.fromkeys(("capital_cost_curve", "marginal_cost_curve", "efficiency_curve"), False),
}
"""Of attributes that only files from PyPSA 1.3 and 1.4 bring. A `*_curve` marks a piecewise attribute."""

_HOURS_APART = "only stored energy links the snapshots"
_INVESTMENT = "capital_cost overnight_cost discount_rate fom_cost"
_LIFE = "active build_year lifetime"
_CURVE_RESULTS = "capital_cost_piecewise_opt marginal_cost_piecewise_opt"
_CURVE = "a piecewise curve is not modelled; give one number"


def _sizes(nominal: str) -> str:
    return " ".join(nominal + end for end in ("", "_extendable", "_min", "_max", "_set", "_mod", "_opt"))


_DISPATCHED = {
    **_each("modelled", f"{_sizes('p_nom')} {_LIFE} p_min_pu p_max_pu p_set committable"),
    **_each("warned", "ramp_limit_up ramp_limit_down ramp_limit_start_up ramp_limit_shut_down", _HOURS_APART),
    **_each("warned", "min_up_time min_down_time", _HOURS_APART),
    **_each("warned", "start_up_cost shut_down_cost stand_by_cost", "there is no unit commitment"),
    **_each("warned", "maintainable", "maintenance is not scheduled"),
    **_each("irrelevant", "p_init up_time_before down_time_before type"),
    **_each("irrelevant", "maintenance_duration maintenance_pu maintenance_events maintenance maintenance_start"),
    **_each("irrelevant", f"status start_up shut_down {_CURVE_RESULTS}"),
    **_each("irrelevant", "mu_lower mu_upper mu_p_set mu_ramp_limit_up mu_ramp_limit_down"),
}
_PASSIVE = {
    **_each("modelled", f"name bus0 bus1 type x r g b num_parallel {_sizes('s_nom')} {_INVESTMENT} {_LIFE}"),
    **_each("modelled", "s_max_pu v_ang_min v_ang_max"),
    **_each("refused", "capital_cost_curve", _CURVE),
    **_each("irrelevant", "s_nom_opt sub_network p0 q0 p1 q1 x_pu r_pu g_pu b_pu x_pu_eff r_pu_eff mu_lower mu_upper"),
    **_each("irrelevant", "capital_cost_piecewise_opt"),
}
_STORAGE = {
    **_each("modelled", f"name bus sign p_set q_set p {_LIFE} marginal_cost"),
    **_each("warned", "standing_loss", "stored energy does not decay"),
    **_each("warned", "marginal_cost_storage", "holding energy is not priced"),
    **_each("warned", "marginal_cost_curve", _CURVE),
    **_each("irrelevant", f"type carrier {_INVESTMENT} q mu_upper mu_lower mu_energy_balance"),
    **_each("irrelevant", f"capital_cost_curve {_CURVE_RESULTS}"),
}
_LEVEL_IS_FREE = "the level is free within its limits"

VERDICTS: dict[str, dict[str, AttributeVerdict]] = {
    "buses": {
        **_each("modelled", "name v_nom x y carrier v_mag_pu_set v_mag_pu_min v_mag_pu_max"),
        **_each("irrelevant", "type unit location control generator sub_network p q v_mag_pu v_ang marginal_price"),
    },
    "lines": {**_PASSIVE, **_each("modelled", "length"), **_each("irrelevant", "carrier terrain_factor")},
    "transformers": {
        **_PASSIVE,
        **_each("modelled", "model tap_ratio tap_side tap_position phase_shift"),
        **_each("warned", "phase_shift_min phase_shift_max", "the shift stays at phase_shift"),
        **_each("irrelevant", "phase_shift_opt"),
    },
    "links": {
        **_DISPATCHED,
        **_each("modelled", f"name bus0 bus1 efficiency p0 {_INVESTMENT}"),
        **_each("warned", "marginal_cost marginal_cost_quadratic marginal_cost_curve", "links are not priced"),
        **_each("refused", "delay", f"{_HOURS_APART}, so it must be 0"),
        **_each("refused", "capital_cost_curve efficiency_curve", _CURVE),
        **_each("irrelevant", "carrier length terrain_factor cyclic_delay p p1"),
    },
    "generators": {
        **_DISPATCHED,
        **_each("modelled", "name bus control sign carrier q_set p"),
        **_each("modelled", "marginal_cost marginal_cost_quadratic marginal_cost_curve"),
        **_each("warned", "e_sum_min e_sum_max", _HOURS_APART),
        **_each("irrelevant", f"p_nom_mod efficiency efficiency_curve weight {_INVESTMENT} capital_cost_curve q"),
    },
    "loads": {**_each("modelled", "name bus p_set q_set sign active"), **_each("irrelevant", "carrier type p q")},
    "shunt_impedances": {**_each("modelled", "name bus g b sign active"), **_each("irrelevant", "p q g_pu b_pu")},
    "storage_units": {
        **_STORAGE,
        **_each("modelled", f"{_sizes('p_nom')} p_min_pu p_max_pu max_hours efficiency_store efficiency_dispatch"),
        **_each("modelled", "p_dispatch_set p_store_set inflow"),
        **_each("warned", "state_of_charge_set", _LEVEL_IS_FREE),
        **_each("warned", "spill_cost", "spilling is not priced"),
        **_each("warned", "marginal_cost_quadratic state_of_charge_initial"),
        **_each("warned", "cyclic_state_of_charge cyclic_state_of_charge_per_period"),
        **_each("irrelevant", "p_nom_mod control state_of_charge_initial_per_period"),
        **_each("irrelevant", "p_dispatch p_store state_of_charge spill mu_state_of_charge_set"),
    },
    "stores": {
        **_STORAGE,
        **_each("modelled", f"{_sizes('e_nom')} e_min_pu e_max_pu marginal_cost_quadratic"),
        **_each("warned", "e_set", _LEVEL_IS_FREE),
        **_each("warned", "e_initial e_cyclic e_cyclic_per_period"),
        **_each("irrelevant", "e_nom_mod e_initial_per_period e"),
    },
    "line_types": {
        **_each("modelled", "name f_nom r_per_length x_per_length c_per_length i_nom"),
        **_each("irrelevant", "mounting cross_section references"),
    },
    "transformer_types": {
        **_each("modelled", "name s_nom vsc vscr pfe i0 phase_shift tap_side tap_neutral tap_step"),
        **_each("irrelevant", "f_nom v_nom_0 v_nom_1 tap_min tap_max references"),
    },
    "carriers": {
        **_each("warned", "max_growth max_relative_growth", "growth is not limited"),
        **_each("irrelevant", "name co2_emissions color nice_name"),
    },
}

WHOLE_COMPONENTS = {
    "global_constraints": AttributeVerdict("warned", "a constraint on the whole network is not modelled"),
    "processes": AttributeVerdict("refused", "a process is not modelled; make it a link with two ports"),
    "shapes": AttributeVerdict("irrelevant"),
    "sub_networks": AttributeVerdict("irrelevant"),
}
"""Here the verdict is on each row, whatever its attributes."""


def check_attributes(horizon: Horizon, findings: Findings) -> None:
    """Name the rows that use what is not modelled, and the series that have gaps."""
    for component in horizon.network.components.values():
        name = component.list_name
        if component.static.empty:
            continue
        rows, active = Rows(name, component.static, findings), horizon.active(name).any(axis=0)
        if name not in VERDICTS:
            _apply(WHOLE_COMPONENTS.get(name, _UNKNOWN), rows, active, None)
            continue
        inputs = component.defaults[~component.defaults["status"].str.startswith("Output", na=False)]
        for attribute, default in (LATER_DEFAULTS | inputs["default"].to_dict()).items():
            # Links gain attributes for each further port, and are refused for the port itself.
            further_port = name == "links" and attribute[-1].isdigit()
            known = attribute in LATER_DEFAULTS or further_port
            verdict = VERDICTS[name].get(attribute, AttributeVerdict("irrelevant") if known else _UNKNOWN)
            if verdict.kind in ("warned", "refused"):
                _apply(verdict, rows, active & _leaves_default(horizon, name, attribute, default), attribute)
            elif verdict.kind == "modelled" and pd.notna(default) and attribute in component.dynamic:
                series = component.dynamic[attribute].iloc[horizon.positions]
                gaps = component.static.index.isin(series.columns[series.isna().any()])
                rows.warn(active & gaps, f"the series of {attribute} has gaps, in which the static value holds")


_UNKNOWN = AttributeVerdict("warned", "this release of pp_tnep does not know it")


def _apply(verdict: AttributeVerdict, rows: Rows, where: Any, attribute: str | None) -> None:
    if verdict.kind == "refused":
        rows.fault(where, attribute, verdict.reason)
    elif verdict.kind == "warned" and verdict.reason:
        rows.warn(where, f"{f'{attribute} is ' if attribute else ''}left out: {verdict.reason}")


def _leaves_default(horizon: Horizon, name: str, attribute: str, default: Any) -> Mask:
    table = horizon.network.components[name].static
    if isinstance(default, str):
        return (table[attribute] != default).to_numpy()
    values = horizon.series(name, attribute)
    return (~np.isnan(values) & (values != numbers(pd.DataFrame({"default": [default]}), "default"))).any(axis=0)
