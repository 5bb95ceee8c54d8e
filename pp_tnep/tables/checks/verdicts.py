"""What becomes of each of pandapower's tables, columns and power-flow options. The manual lists them from here."""

from __future__ import annotations

from typing import Literal, NamedTuple

Kind = Literal["modelled", "ac", "irrelevant", "warned", "refused"]


class Verdict(NamedTuple):
    kind: Kind  # "ac" is modelled in the AC check and repair, and has no place in the DC model
    names: str  # separated by blanks; "*" is a whole table
    remark: str = ""  # if "warned", what the warning says
    only_if: str = ""  # a flag without which a row is not warned of


def _labels(names: str = "") -> Verdict:
    return Verdict("irrelevant", f"name {names}", "labels")


def _faults(names: str) -> Verdict:
    return Verdict("irrelevant", names, "for short circuits or unbalanced flow")


def _whole(kind: Kind, remark: str) -> tuple[Verdict, ...]:
    return (Verdict(kind, "*", remark),)


_AFTER_OUTAGES = Verdict("modelled", "max_loading_percent_nminus1 max_loading_nminus1_percent", "after an outage")
_TAP = "tap_side tap_neutral tap_pos tap_step_percent tap_step_degree tap_changer_type"
_TAP_TABLE = "tap_dependency_table id_characteristic_table"
_OLD_TAPS = Verdict(
    "warned", "tap_phase_shifter tap_dependent_impedance", "it is pandapower 2's; use tap_changer_type or a tap table"
)
_DISPATCH = "bus p_mw scaling min_p_mw max_p_mw controllable in_service"
_REACTIVE = "min_q_mvar max_q_mvar"
_CURVE = "reactive_capability_curve id_q_capability_characteristic curve_style"
_UNBALANCED = (
    Verdict("modelled", "bus p_a_mw p_b_mw p_c_mw scaling in_service", "as the sum of the phases"),
    Verdict("ac", "q_a_mvar q_b_mvar q_c_mvar"),
    _labels("type sn_mva sn_a_mva sn_b_mva sn_c_mva"),
)
_FACTS = _whole("refused", "its control is not modelled; use a gen of 0 MW, or an impedance for a series device")
_DC_GRID = _whole("refused", "DC grids are not modelled; use a dcline for a link between two buses")

TABLES: dict[str, tuple[Verdict, ...]] = {
    "bus": (
        Verdict("modelled", "vn_kv in_service"),
        Verdict("ac", "min_vm_pu max_vm_pu min_vm_nminus1_pu max_vm_nminus1_pu"),
        _labels("type zone geo"),
    ),
    "line": (
        Verdict("modelled", "from_bus to_bus length_km r_ohm_per_km x_ohm_per_km parallel in_service"),
        Verdict("modelled", "max_i_ka df max_loading_percent"),
        _AFTER_OUTAGES,
        Verdict("modelled", "temperature_degree_celsius alpha", "with the option consider_line_temperature"),
        Verdict("ac", "c_nf_per_km g_us_per_km"),
        _labels("std_type type geo"),
        _faults("r0_ohm_per_km x0_ohm_per_km c0_nf_per_km g0_us_per_km endtemp_degree"),
        Verdict(
            "irrelevant",
            "tdpf wind_speed_m_per_s wind_angle_degree conductor_outer_diameter_m air_temperature_degree_celsius "
            "reference_temperature_degree_celsius solar_radiation_w_per_sq_m solar_absorptivity emissivity "
            "r_theta_kelvin_per_mw mc_joule_per_m_k",
            "for the option tdpf, which is warned of",
        ),
    ),
    "trafo": (
        Verdict("modelled", "hv_bus lv_bus vn_hv_kv vn_lv_kv vk_percent vkr_percent shift_degree parallel in_service"),
        Verdict("modelled", "sn_mva df max_loading_percent"),
        _AFTER_OUTAGES,
        Verdict("modelled", f"{_TAP} {_TAP.replace('tap', 'tap2')} {_TAP_TABLE}", "at the present position"),
        Verdict("ac", "pfe_kw i0_percent leakage_resistance_ratio_hv leakage_reactance_ratio_hv tap_min tap_max oltc"),
        _OLD_TAPS,
        _labels("std_type"),
        Verdict("irrelevant", "tap2_min tap2_max", "the second tap changer stays where it is"),
        _faults(
            "vector_group vk0_percent vkr0_percent mag0_percent mag0_rx si0_hv_partial xn_ohm rn_ohm pt_percent "
            "power_station_unit"
        ),
    ),
    "trafo3w": (
        Verdict(
            "modelled",
            "hv_bus mv_bus lv_bus vn_hv_kv vn_mv_kv vn_lv_kv vk_hv_percent vk_mv_percent vk_lv_percent vkr_hv_percent "
            "vkr_mv_percent vkr_lv_percent shift_mv_degree shift_lv_degree in_service",
        ),
        Verdict("modelled", "sn_hv_mva sn_mv_mva sn_lv_mva max_loading_percent"),
        _AFTER_OUTAGES,
        Verdict("modelled", f"{_TAP} tap_at_star_point {_TAP_TABLE}", "at the present position"),
        Verdict("ac", "pfe_kw i0_percent loss_side tap_min tap_max"),
        _OLD_TAPS,
        _labels("std_type"),
        _faults(
            "vector_group vk0_x vkr0_x vk0_hv_percent vk0_mv_percent vk0_lv_percent vkr0_hv_percent vkr0_mv_percent "
            "vkr0_lv_percent"
        ),
    ),
    "impedance": (
        Verdict("modelled", "from_bus to_bus rft_pu xft_pu sn_mva in_service"),
        Verdict("ac", "rtf_pu xtf_pu", "with a warning where they differ from the other direction's"),
        Verdict("ac", "gf_pu bf_pu gt_pu bt_pu"),
        _labels(),
        _faults("rft0_pu xft0_pu rtf0_pu xtf0_pu gf0_pu bf0_pu gt0_pu bt0_pu"),
    ),
    "switch": (
        Verdict("modelled", "bus element et closed z_ohm"),
        Verdict("modelled", "in_ka", "warned of between two buses that it fuses, where no current is known"),
        _labels("type"),
    ),
    "dcline": (
        Verdict("modelled", "from_bus to_bus p_mw loss_percent loss_mw min_p_mw max_p_mw in_service"),
        Verdict("ac", "vm_from_pu vm_to_pu min_q_from_mvar max_q_from_mvar min_q_to_mvar max_q_to_mvar"),
        _labels(),
    ),
    "ext_grid": (
        Verdict("modelled", "bus va_degree min_p_mw max_p_mw slack_weight in_service"),
        Verdict("ac", f"vm_pu {_REACTIVE} controllable"),
        _labels(),
        _faults("s_sc_max_mva s_sc_min_mva rx_max rx_min r0x0_max x0x_max"),
    ),
    "gen": (
        Verdict("modelled", f"{_DISPATCH} slack slack_weight"),
        Verdict("ac", f"vm_pu min_vm_pu max_vm_pu {_REACTIVE} {_CURVE}"),
        _labels("type sn_mva"),
        _faults("vn_kv xdss_pu rdss_ohm cos_phi pg_percent power_station_trafo"),
    ),
    "sgen": (
        Verdict("modelled", _DISPATCH),
        Verdict("ac", f"q_mvar {_REACTIVE} {_CURVE}"),
        _labels("type sn_mva"),
        _faults("k rx current_source generator_type lrc_pu max_ik_ka kappa"),
    ),
    "storage": (
        Verdict("modelled", _DISPATCH),
        Verdict("ac", f"q_mvar {_REACTIVE}"),
        Verdict("modelled", "max_e_mwh min_e_mwh", "with profiles, as a balance from step to step"),
        Verdict("irrelevant", "soc_percent", "each run of steps ends as it began"),
        _labels("type sn_mva"),
    ),
    "load": (
        Verdict("modelled", _DISPATCH),
        Verdict("ac", "q_mvar const_z_p_percent const_i_p_percent const_z_q_percent const_i_q_percent"),
        Verdict("warned", _REACTIVE, "a load keeps its q_mvar", only_if="controllable"),
        _labels("type sn_mva zone"),
    ),
    "asymmetric_load": _UNBALANCED,
    "asymmetric_sgen": (*_UNBALANCED, _faults("current_source")),
    "motor": (
        Verdict("modelled", "bus pn_mech_mw loading_percent efficiency_percent scaling in_service"),
        Verdict("ac", "cos_phi"),
        _labels(),
        _faults("cos_phi_n efficiency_n_percent lrc_pu vn_kv rx"),
    ),
    "shunt": (
        Verdict("modelled", "bus p_mw vn_kv step step_dependency_table id_characteristic_table in_service"),
        Verdict("ac", "q_mvar max_step"),
        _labels(),
    ),
    "ward": (Verdict("modelled", "bus ps_mw pz_mw in_service"), Verdict("ac", "qs_mvar qz_mvar"), _labels()),
    "xward": (
        Verdict("modelled", "bus ps_mw pz_mw in_service"),
        Verdict("ac", "qs_mvar qz_mvar r_ohm x_ohm vm_pu"),
        Verdict("warned", "slack_weight", "only generators and external grids share the slack"),
        _labels(),
    ),
    "poly_cost": (
        Verdict("modelled", "element et cp0_eur cp1_eur_per_mw cp2_eur_per_mw2", "where generation is priced"),
        Verdict("warned", "cq0_eur cq1_eur_per_mvar cq2_eur_per_mvar2", "reactive power has no price"),
        Verdict("warned", "redispatch_up_eur_per_mw redispatch_down_eur_per_mw", "output is priced, not its change"),
    ),
    "pwl_cost": (
        Verdict("modelled", "element et points", "where generation is priced"),
        Verdict("modelled", "power_type", "a cost of reactive power is warned of"),
    ),
    "trafo_characteristic_table": _whole("modelled", "for rows with tap_dependency_table"),
    "shunt_characteristic_table": _whole("modelled", "for rows with step_dependency_table"),
    "q_capability_characteristic": _whole("ac", "for rows with reactive_capability_curve"),
    "controller": _whole("warned", "controllers are not run, though AC repair may move the taps and shunts they drive"),
    **dict.fromkeys(("svc", "ssc", "tcsc"), _FACTS),
    **dict.fromkeys(("vsc", "vsc_stacked", "vsc_bipolar", "b2b_vsc", "line_dc", "load_dc", "source_dc"), _DC_GRID),
    **dict.fromkeys(("bus_dc", "measurement", "group"), _whole("irrelevant", "these change no flow")),
}

OPTIONS = (
    Verdict("modelled", "consider_line_temperature switch_rx_ratio"),
    Verdict("ac", "distributed_slack", "in a single island; the DC model follows the keyword of that name"),
    Verdict("modelled", "trafo_model"),
    Verdict("ac", "trafo3w_losses voltage_depend_loads neglect_open_switch_branches"),
    Verdict("ac", "max_iteration", "if it is more than pandapower's default"),
    Verdict("warned", "calculate_voltage_angles", "phase shifts always count"),
    Verdict("warned", "trafo_loading", "a transformer's loading is that of its current"),
    Verdict("warned", "tdpf", "a line's temperature does not follow its current; use consider_line_temperature"),
    Verdict("warned", "run_control", "controllers are not run"),
    Verdict("warned", "enforce_p_lims", "a set point beyond its limits is a violation, and is not cut back"),
    Verdict("warned", "pf_options pf_options_nminus1", "outages are run with the intact grid's options"),
    Verdict("irrelevant", "tdpf_delay_s tdpf_update_r_theta", "for tdpf"),
    Verdict(
        "irrelevant",
        "ac mode algorithm init init_vm_pu init_va_degree init_results tolerance_mva enforce_q_lims delta delta_q "
        "check_connectivity copy_constraints_to_ppc only_v_results recycle numba lightsim2grid use_umfpack permc_spec "
        "v_debug p_lim_default q_lim_default",
        "the AC check sets its own, so that nothing loosens it",
    ),
)
HARMLESS_OPTIONS = {"calculate_voltage_angles": (True, "auto"), "trafo_loading": ("current",)}
"""The values of warned options that need no warning, where that is not False."""


def names_of(verdicts: tuple[Verdict, ...], *kinds: Kind) -> dict[str, Verdict]:
    """The verdicts of these kinds, or of any, by name."""
    return {name: each for each in verdicts if each.kind in kinds or not kinds for name in each.names.split()}
