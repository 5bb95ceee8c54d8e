"""CGMES and UCTE, against pypowsybl's own power flow and limits for the files as they stand, and against formulas."""

import math
import sys

import numpy as np
import pandapower as pp
import pypowsybl
import pytest
from pypowsybl import loadflow

import pp_tnep
from pp_tnep import InputError
from pp_tnep.converters import read_grid
from pp_tnep.tables.reading.grid.branches import branch_table
from pp_tnep.tables.reading.grid.buses import fuse_buses

from .samples import CIM, UCTE, Cgmes

MVA_PER_A = math.sqrt(3) * 0.4


@pytest.fixture
def read(tmp_path):
    def read(files, old="", new=""):
        files = {"grid.uct": files} if isinstance(files, str) else files.files()
        for name, text in files.items():
            (tmp_path / name).write_text(text.replace(old, new), encoding="cp1252")
        return read_grid(tmp_path / "grid.uct" if "grid.uct" in files else tmp_path)

    return read


def ratings(net):
    """As a plan takes them, by name; of three windings the first."""
    table = branch_table(net, fuse_buses(net))
    table.index = [net[element].at[index, "name"] for element, index in table[["element", "index"]].to_numpy()]
    return table[["rating_mw", "rating_b_mva", "rating_c_mva"]].groupby(level=0).first()


def assert_same_power_flow(net, network):
    """The power into every line and transformer at both ends, whichever way round the net has it.

    pandapower has the iron losses in the middle of a transformer, and pypowsybl at one end.
    """
    settings = {"newtonRaphsonConvEpsPerEq": "1e-7", "svcVoltageMonitoring": "false"}
    parameters = loadflow.Parameters(distributed_slack=False, provider_parameters=settings)
    assert loadflow.run_ac(network, parameters)[0].status.name == "CONVERGED"
    pp.runpp(net, numba=False, enforce_q_lims=True)
    theirs = {**network.get_branches().to_dict("index"), **network.get_3_windings_transformers().to_dict("index")}
    compared = 0
    for name in ("line", "trafo", "trafo3w"):
        flows = net[f"res_{name}"].filter(regex=r"^p_.*_mw$")
        for index, key in net[name].get("origin_id", {}).items():
            if (row := theirs.get(key.lstrip("_"))) is not None:
                expected = np.nan_to_num([row[end] for end in ("p1", "p2", "p3") if end in row])
                assert sorted([*flows.loc[index], 0][: len(expected)]) == pytest.approx(sorted(expected), abs=0.1), key
                compared += 1
    assert compared == len(theirs) - len(network.get_tie_lines(attributes=[]))
    solved = np.sort(network.get_buses().query("connected_component == 0")["v_mag"].to_numpy())
    ours = (net.res_bus["vm_pu"] * net.bus["vn_kv"]).dropna().to_numpy()
    assert np.abs(solved[:, None] - ours).min(axis=1).max() < 0.02


def every_kind():
    model = Cgmes(C=220, D=20, E=380, X=400).line("line").line("idle", open_at="B").line("over", "BE", km=0)
    model.line("abroad", "BX").equipment("EquivalentInjection", "neighbour", "X", regulationCapability="false")
    model.state("EquivalentInjection", "neighbour", p=40, q=5)
    model.equipment("SeriesCompensator", "capacitor", "EA", r=0, x=-90)
    step = {"PhaseTapChangerNonLinear__voltageStepIncrement": 1, "PhaseTapChangerNonLinear__xMax": 50}
    model.transformer("symmetrical").tap("PhaseTapChangerSymmetrical", "symmetrical_end1", 4, **step)
    model.transformer("skew").tap("PhaseTapChangerAsymmetrical", "skew_end2", -3, windingConnectionAngle=60, **step)
    model.transformer("linear", "CB", (12, 0), (225, 410))
    model.tap("PhaseTapChangerLinear", "linear_end1", 2, stepPhaseShiftIncrement=0.5, xMax=12)
    model.tap("RatioTapChanger", "linear_end2", 3, stepVoltageIncrement=1.25)
    model.transformer("three", "ACD", (30, 2, 0.1), (410, 225, 21)).tap(
        "RatioTapChanger", "three_end2", -2, stepVoltageIncrement=1
    )
    model.transformer("two of three", "ACD", (30, 2, 0.1), open_at="D")
    model.equipment(
        "LinearShuntCompensator",
        "bank",
        "C",
        bPerSection=2e-4,
        gPerSection=0,
        **{f"ShuntCompensator__{name}": 3 for name in ("normalSections", "maximumSections", "nomU")},
    )
    model.state(
        "LinearShuntCompensator", "bank", ShuntCompensator__sections=2, RegulatingCondEq__controlEnabled="false"
    )
    model.add("GeneratingUnit", "unit", minOperatingP=10, maxOperatingP=120, initialP=0).control(
        "remote", "bank_1", 220
    )
    links = {"RotatingMachine__GeneratingUnit": "#unit", "RegulatingCondEq__RegulatingControl": "#remote"}
    model.equipment(
        "SynchronousMachine", "plant", "D", type=f"{CIM}SynchronousMachineKind.generator", minQ=-300, maxQ=300, **links
    )
    powers = {"RotatingMachine__p": -50, "RotatingMachine__q": 0, "RegulatingCondEq__controlEnabled": "true"}
    mode = f"{CIM}SynchronousMachineOperatingMode.generator"
    return model.state("SynchronousMachine", "plant", referencePriority=0, operatingMode=mode, **powers)


def test_cgmes_has_the_flows_of_pypowsybl(read, tmp_path, caplog):
    model = every_kind()
    net = pp.from_json_string(pp.to_json(read(model, "two of three", "two_of_three")))
    network = pypowsybl.network.load(tmp_path)
    network.create_extensions("slackTerminal", voltage_level_id="inA", element_id="grid")
    assert_same_power_flow(net, network)
    assert net.res_bus["vm_pu"][net.bus["name"] == "C"].item() * 220 == pytest.approx(220, abs=0.01)
    assert net.gen.loc[0, ["min_p_mw", "max_p_mw", "controllable"]].tolist() == [10, 120, True]
    assert net.bus.loc[0, ["name", "zone", "min_vm_pu"]].tolist() == ["A", "site", 0.9]
    assert "LEFT OUT" not in caplog.text and "plant regulate another bus" in caplog.text
    assert pp_tnep.evaluate(net, None, {}, losses=False).res_tnep["shed_mw"] == 0


@pytest.mark.parametrize("version", ["16", "100"])
def test_cgmes_with_breakers_and_hvdc_as_pypowsybl_writes_it(tmp_path, version):
    network = pypowsybl.network.create_four_substations_node_breaker_network()
    network.save(tmp_path / "grid", "CGMES", {"iidm.export.cgmes.cim-version": version})
    net, network = read_grid(tmp_path), pypowsybl.network.load(tmp_path)
    for bus in net.gen["bus"][net.gen["slack"]]:
        at = network.get_generators(attributes=["voltage_level_id"]).loc[
            net.gen["origin_id"][net.gen["bus"] == bus].iloc[0].lstrip("_")
        ]
        network.create_extensions("slackTerminal", voltage_level_id=at["voltage_level_id"], element_id=at.name)
    assert_same_power_flow(net, network)
    limits = network.get_loading_limits().query("acceptable_duration == -1 and element_type == 'LINE'")["value"]
    assert ratings(net).at["LINE_S3S4", "rating_mw"] == pytest.approx(limits.min() * MVA_PER_A)
    assert net.dcline["p_mw"].tolist() == network.get_hvdc_lines()["target_p"].tolist()


def test_a_symmetrical_shifter_turns_the_angle_and_can_be_released(read):
    model = Cgmes().line("line", r=0).transformer("shifter", r=0, b=0, g=0).limit("line", 300 / MVA_PER_A)
    model.tap("PhaseTapChangerSymmetrical", "shifter_end1", 10, PhaseTapChangerNonLinear__voltageStepIncrement=1)
    # The header names no authority, for which pypowsybl alone would pass over the SSH profile.
    net = read(model, "<md:Model.modelingAuthoritySet>tests</md:Model.modelingAuthoritySet>")
    pp.rundcpp(net, numba=False)
    assert net.res_line.at[0, "p_from_mw"] == pytest.approx(200 + 400**2 * 2 * math.atan(0.1 / 2) / 60)
    net.trafo["controllable"] = True
    assert pp_tnep.evaluate(net, None, {}, losses=False).res_tnep["shed_mw"] == 0


def test_cgmes_limits(read, caplog):
    model = Cgmes(C=220, D=20)
    model.line("ends").limit("ends_1", 900).limit("ends_2", 300).limit("ends_2", 100, duration="tc")
    model.line("mva").limit("mva_1", 200, "ApparentPowerLimit").limit("mva_1", 900)
    model.line("whole").limit("whole", 500).limit("whole", 600, duration="tatl").limit("whole", 700, duration="tatl60")
    model.line("seasons").limit("seasons_1", 800, group="winter").limit("seasons_1", 600, group="summer")
    model.line("brief").limit("brief_1", 650, duration="tatl").line("none")
    model.line("changed").limit("changed_1", 900).state("CurrentLimit", "changed_1_limitsCurrentLimitpatl", value=450)
    model.transformer("low", "AC", ratedS=500).limit("low_1", 900).limit("low_2", 545)
    model.transformer("plate", "AC", ratedS=500).transformer("both", "AC").limit("both", 150, "ApparentPowerLimit")
    model.transformer("three", "ACD", (30, 2, 0.1), (420, 220, 20), ratedS=500).limit("three_1", 400)
    found = ratings(read(model))
    ampere = {"ends": 300, "whole": 500, "seasons": 600, "brief": 650, "changed": 450, "low": 545 * 0.55, "three": 400}
    expected = {name: value * MVA_PER_A for name, value in ampere.items()}
    assert found["rating_mw"].to_dict() == pytest.approx(
        expected | {"mva": 200, "plate": 500, "both": 150, "none": np.inf}
    )
    assert found.loc["whole"].tolist() == pytest.approx(np.array([500, 600, 700]) * MVA_PER_A)
    for part in ("seasons are in several sets", "brief are all temporary", "none have no limit"):
        assert part in caplog.text


def test_cgmes_names_what_it_does_not_follow(read, caplog):
    model = Cgmes().line("line").line("spare").state("Equipment", "spare", inService="false").line("short", x=0)
    model.equipment("FrequencyConverter", "strange", "B").add("ControlArea", "land2", netInterchange=50)
    model.equipment("PowerElectronicsConnection", "wind", "B").state("PowerElectronicsConnection", "wind", p=-70, q=0)
    model.equipment("ConformLoad", "silent", "B").equipment("EquivalentBranch", "uneven", "AB", x=20, x21=25)
    model.transformer("far out").tap("RatioTapChanger", "far out_end1", 25).tap(
        "PhaseTapChangerTabular", "far out_end2", 1
    )
    net = read(model)
    assert net.line.set_index("name")["in_service"].to_dict() == {
        "line": True,
        "spare": False,
        "short": True,
        "uneven": True,
    }
    assert (net.sgen["p_mw"].tolist(), net.load["p_mw"].sum()) == ([70], 300)
    for part in ("incomplete: FrequencyConverter strange", "netInterchange", "silent have no power", "x is 0 in short"):
        assert part in caplog.text
    for part in ("strange\n", "uneven have another impedance", "are outside their range", "no row for their step"):
        assert part in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("SteadyStateHypothesis", "Diagram", "is CGMES without the profile steady-state"),
        ("x>20<", "x>20,5<", "ACLineSegment line: x = '20,5' is not a number"),
        ("ACLineSegment.x", "ACLineSegment.x0", "ACLineSegment line: x is missing"),
        (
            'Node rdf:resource="#B"',
            'Node rdf:resource="#X"',
            "line end at nodes that no file defines; add the boundary",
        ),
        ("</rdf:RDF>", "", r"grid_EQ_.xml: this is not valid XML .*line \d+"),
    ],
    ids=range(5),
)
def test_cgmes_refusals(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(Cgmes().line("line"), old, new)


def test_ucte_has_the_flows_and_limits_of_pypowsybl(read, tmp_path, caplog):
    net = read(UCTE + "##TT\nSBBBBB21 SBBBBB11 1   2 0.2000 16.000 2.500\n")
    (tmp_path / "plain.uct").write_text(UCTE.replace("ü", "u").replace("\n\n", "\n"))
    network = pypowsybl.network.load(tmp_path / "plain.uct")
    assert_same_power_flow(net, network)
    limits = network.get_loading_limits()["value"].groupby("element_id").min() * math.sqrt(3) * 0.38
    rest = {"SAAAAA11 SBBBBB11 3": np.inf, "SBBBBB21 SBBBBB11 1": 300}
    assert ratings(net)["rating_mw"].to_dict() == pytest.approx(limits.to_dict() | rest)
    assert net.sgen.loc[0, ["min_p_mw", "max_p_mw", "controllable"]].tolist() == [10, 120, True]
    assert net.switch["in_ka"].tolist() == pytest.approx([2])
    assert net.bus.set_index("name")["zone"][["SAAAAA11", "XAAAAA11"]].tolist() == ["CH", "XX"]
    assert "SBBBBB21 SBBBBB11 1 have a table under ##TT" in caplog.text


def test_a_boundary_point_is_one_bus_with_its_load_once(read):
    model = Cgmes(X=400).line("line").line("first", "AX").line("second", "BX")
    net = read(model.equipment("EquivalentInjection", "abroad", "X").state("EquivalentInjection", "abroad", p=40, q=5))
    assert (net.load["p_mw"].tolist(), net.bus["name"].tolist()) == ([300, 40], ["A", "B", "X"])
    second = "SAAAAA11 XAAAAA11 1 0 0.5000 5.0000      0.0    500\n##T"
    net = read(UCTE, "##T", second)
    assert (net.load["p_mw"].sum(), (net.bus["name"] == "XAAAAA11").sum()) == (440, 1)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("SBBBBB12 X", "SDDDDD11 X", "line 16: ##L names the node SDDDDD11, which is not under ##N"),
        ("1 0 1.0000 20.000", "1 0 1.0000  20.000", "line 13: ##L: the reactance in columns 30 to 35 is no number"),
        ("4 8 1", "4 5 1", "line 14: ##L: the status in columns 21 to 21 is 5, not one of"),
        ("1.250 10   2", "1.250  1   2", "line 24: ##R: the voltage tap 2 needs a step, and at least as many taps"),
        ("SBBBBB11 4", "SBBBBB21 4", "pypowsybl cannot import this UCTE .*SBBBBB21"),
    ],
    ids=range(5),
)
def test_ucte_refusals(read, old, new, message):
    with pytest.raises(InputError, match=message):
        read(UCTE, old, new)


def test_the_extra_is_named(read, monkeypatch):
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    with pytest.raises(InputError, match=r"is UCTE, which needs the extra: pip install 'pp_tnep\[entsoe\]'"):
        read(UCTE)
