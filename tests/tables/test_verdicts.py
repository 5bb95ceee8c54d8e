"""Every table, column and option of pandapower has a verdict, and the verdicts are true."""

import importlib
import inspect
import pkgutil

import numpy as np
import pandapower as pp
import pandapower.network_schema
import pytest
from pandapower.network_structure import get_structure_dict

import pp_tnep
from pp_tnep.tables.checks import unmodelled
from pp_tnep.tables.checks.net import check_net
from pp_tnep.tables.checks.verdicts import OPTIONS, TABLES, names_of
from pp_tnep.tables.columns import Findings

from .nets import feeder
from .verdict_net import full_net
from .verdict_page import PAGE, page

NOT_COLUMNS = {"net", "index", "kwargs", "geodata", "coords", "check", "data"}
CREATED_BY = {"trafo": "transformer", "trafo3w": "transformer3w"}


def pandapowers_columns():
    """From its empty net, its validation schemas and the arguments of its create functions."""
    structure = get_structure_dict().items()
    found = {name: set(it) for name, it in structure if isinstance(it, dict) and not name.startswith(("_", "res_"))}
    for module in pkgutil.iter_modules(pandapower.network_schema.__path__):
        for name, schema in vars(importlib.import_module(f"pandapower.network_schema.{module.name}")).items():
            if name.endswith("_schema") and not name.startswith("res_") and hasattr(schema, "columns"):
                found.setdefault(name.removesuffix("_schema"), set()).update(schema.columns)
    for name, columns in found.items():
        for ending in ("", "_from_parameters"):
            if create := getattr(pp, f"create_{CREATED_BY.get(name, name)}{ending}", None):
                columns.update(set(inspect.signature(create).parameters) - NOT_COLUMNS)
    return found


def test_every_column_has_one_verdict():
    known = {name: names_of(verdicts) for name, verdicts in TABLES.items()}
    columns = [(name, column) for name, columns in pandapowers_columns().items() for column in columns]
    assert len(columns) > 500
    assert [(name, column) for name, column in columns if not {column, "*"} & set(known.get(name, ()))] == []
    for verdicts in (*TABLES.values(), OPTIONS):
        assert len(names_of(verdicts)) == sum(len(verdict.names.split()) for verdict in verdicts)


def test_every_option_has_a_verdict():
    net = feeder(50)
    pp.runpp(net, numba=False)
    options = {*net._options, *inspect.signature(pp.runpp).parameters, *inspect.signature(pp.rundcpp).parameters}
    assert options - NOT_COLUMNS - set(names_of(OPTIONS)) == set()


def test_the_manual_lists_the_verdicts():
    assert PAGE.read_text(encoding="utf-8") == page()


def test_pandapower_agrees_that_irrelevant_columns_change_nothing():
    net, changed = full_net(), full_net()
    for name, verdicts in TABLES.items():
        for column in set(names_of(verdicts, "irrelevant")) - {"*"}:
            changed[name][column] = 7.0
    for each in (net, changed):
        pp.runpp(each, numba=False)
    assert changed.res_bus.to_numpy() == pytest.approx(net.res_bus.to_numpy())


def findings_of(net):
    findings = Findings()
    check_net(net, findings)
    return findings


def test_what_is_not_followed_is_named():
    net = full_net()
    assert findings_of(net).warnings == []
    cells = [(name, column) for name in TABLES for column in names_of(TABLES[name], "warned") if column != "*"]
    for name, column in cells:
        net[name][column], net[name]["controllable"] = 1.0, True
    pp.control.ConstControl(net, "load", "p_mw", 0)
    pp.create_switch(net, 1, 2, "b", in_ka=1.0)
    pp.create_pwl_cost(net, 0, "gen", [[0, 1, 1]], power_type="q")
    net.impedance["xtf_pu"] *= 2
    options = dict.fromkeys(names_of(OPTIONS, "warned"), True) | {"calculate_voltage_angles": False}
    pp.set_user_pf_options(net, **options, trafo_modle="pi")
    said = "\n".join(findings_of(net).warnings)
    wanted = [f"{name} 0{', 1' * (len(net[name]) > 1)}: {column} is not used" for name, column in cells]
    wanted += [f"{name}={value}" for name, value in options.items()]
    wanted += ["controller 0", "switch 2: in_ka", "pwl_cost 1", "impedance 0: xtf_pu", "did you mean 'trafo_model'"]
    assert [words for words in wanted if words not in said] == []


def test_what_a_later_pandapower_adds_is_named(monkeypatch):
    net = feeder()
    net.line["sag_m"], net.line["own_column"] = 3.0, 1.0
    net["flywheel"] = net.load.copy()
    structure = {"line": {"sag_m": "f8", "span_m": "f8"}, "flywheel": {"p_mw": "f8"}}
    monkeypatch.setattr(unmodelled, "get_structure_dict", lambda: structure)
    assert [warning.partition(": newer")[0] for warning in findings_of(net).warnings] == [
        "line: sag_m",
        "flywheel: p_mw",
    ]


def test_a_device_that_is_not_modelled_is_refused_while_in_service():
    net = feeder(50)
    pp.create_svc(net, 1, 1, -10, 1.0, 145)
    with pytest.raises(pp_tnep.InputError, match=r"svc: .*rows 0 out of service"):
        pp_tnep.evaluate(net, None, {})
    net.svc["in_service"] = False
    assert np.isfinite(pp_tnep.evaluate(net, None, {}).res_tnep["losses_mw"])
