import copy
import io
import struct
import zlib

import numpy as np
import pandapower as pp
import pandas as pd
import pytest
import scipy.io

import pp_tnep
from pp_tnep.converters import read_matpower
from pp_tnep.converters.matpower import case as matpower_case
from pp_tnep.converters.matpower import mat_file as matpower_mat
from pp_tnep.converters.matpower import net as matpower_net
from pp_tnep.errors import InputError

from .oracle import net_voltages, solve, voltages
from .samples import BRANCH, BUS, GEN, NE_BRANCH, NE_NAMES, changed, matrices, text

LIVE = [10, 20, 35, 4]


def assert_solves_as(net, case):
    for ac, run in ((True, pp.runpp), (False, pp.rundcpp)):
        run(net, numba=False)
        expected = solve(case, ac)
        assert net.res_bus.loc[LIVE, "va_degree"].to_numpy() == pytest.approx(expected["bus"][:4, 8], abs=1e-6)
        if ac:
            assert net_voltages(net, LIVE) == pytest.approx(voltages(expected)[:4], abs=1e-8)


def test_flows_and_limits_are_matpowers(read, caplog):
    net = read(text("mpc.bus_name = {'São; 50%'; 'b'; 'c'; 'd'; 'e'};\nmpc.storage = [1 2];"), "latin-1")
    assert_solves_as(net, matrices())
    assert net.bus["name"].to_dict() == {10: "São; 50%", 20: "b", 35: "c", 4: "d", 7: "e"}
    limits = ["min_angle_degree", "max_angle_degree", "rating_b_mva", "rating_c_mva"]
    assert list(net.line.loc[0, limits]) == [-30, 30, 110, 120]
    assert list(net.trafo.loc[0, limits[:2]]) == [-20, 10]
    assert net.trafo.loc[1, limits[:2]].isna().all() and net.line.loc[1, limits].isna().all()
    assert net.line.at[0, "max_i_ka"] * np.sqrt(3) * 230 == pytest.approx(100)
    assert list(net.trafo["sn_mva"] * net.trafo["df"]) == [120, np.inf, 60]
    assert list(net.ext_grid.loc[0, ["min_p_mw", "max_p_mw", "matpower_row"]]) == [10, 300, 1]
    assert "left out: storage" in caplog.text


@pytest.mark.parametrize(
    ("changes", "warning"),
    [
        ({"gen": changed(GEN, [0, 1], 7, 0)}, "bus 20 became the slack"),
        ({"bus": changed(BUS, slice(None), 9, 0)}, "baseKV is 0"),
        ({"gen": changed(GEN, 0, 5, 0.98)}, "disagree on the voltage at buses 10"),
    ],
)
def test_what_pandapower_cannot_take_is_mended_and_said(read, caplog, changes, warning):
    assert_solves_as(read(text(**changes)), matrices(**changes))
    assert warning in caplog.text


def test_a_branch_without_reactance_joins_its_buses(read, caplog):
    net = read(text(branch=changed(BRANCH, 3, 3, 0)))
    pp.rundcpp(net, numba=False)
    assert net.res_bus.at[35, "va_degree"] == pytest.approx(net.res_bus.at[4, "va_degree"], abs=1e-5)
    assert "x is 0 in branch rows 4" in caplog.text


def test_a_candidate_may_lack_reactance_only_beside_such_a_branch(read):
    branch = changed(BRANCH, 3, 3, 0)
    offered = [[branch[3][1], branch[3][0], *branch[3][2:13], 5]]
    assert read(text(branch=branch, ne_branch=offered)).tnep_candidate["x_pu"].tolist() == [1e-7]
    with pytest.raises(InputError, match="is no reactance for a candidate"):
        read(text(ne_branch=offered))


def test_units_are_converted_by_the_statements_after_the_matrices(read):
    ohms, kilowatts = np.array(BRANCH), np.array(BUS)
    ohms[:, 2:4] *= 230**2 / 100
    kilowatts[:, 2:4] *= 1000
    after = """define_constants;
        ohm = mpc.bus(1, BASE_KV)^2 / mpc.baseMVA;
        mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / ohm;
        mpc.bus(:, PD:QD) = mpc.bus(:, PD:QD) * 1e-3;"""
    assert_solves_as(read(text(after, bus=kilowatts, branch=ohms)), matrices())


def test_other_struct_names_and_version_1(read):
    assert_solves_as(read(text().replace("mpc", "grid")), matrices())
    old = text(branch=np.array(BRANCH)[:, :11]).replace("mpc.", "").replace("mpc", "[baseMVA, bus, gen, branch]")
    assert_solves_as(read(old), matrices())


def test_candidates_with_and_without_column_names(read, caplog):
    plain = read(text(ne_branch=NE_BRANCH)).tnep_candidate
    assert plain.loc[1, ["from_bus", "to_bus", "cost", "tap_ratio", "shift_degree"]].tolist() == [4, 10, 7.5, 1.02, -2]
    assert list(plain["rating_mw"]) == [100, np.inf]
    backwards = np.column_stack([[1, 2], np.fliplr(NE_BRANCH)])
    named = read(text(ne_branch=backwards, names=" ".join(["lifetime", *NE_NAMES.split()[::-1]])))
    pd.testing.assert_frame_equal(named.tnep_candidate, plain)
    assert "left out: 'lifetime'" in caplog.text


def test_status_0_withdraws_a_candidate_unless_all_have_it(read, caplog):
    assert list(read(text(ne_branch=changed(NE_BRANCH, 0, 10, 0))).tnep_candidate["in_service"]) == [False, True]
    assert read(text(ne_branch=changed(NE_BRANCH, [0, 1], 10, 0))).tnep_candidate["in_service"].all()
    assert "not built yet" in caplog.text


def test_replace_names_the_branch_in_service_in_the_same_corridor(read):
    rows = np.column_stack([[*NE_BRANCH, [10, 35, *NE_BRANCH[1][2:]]], [1, 1, 1]])
    table = read(text(ne_branch=rows, names=f"{NE_NAMES} replace")).tnep_candidate
    assert table[["replaces_line", "replaces_trafo"]].fillna(-1).to_numpy().tolist() == [[0, -1], [-1, -1], [-1, 0]]
    with pytest.raises(InputError, match="would replace branch rows 1, 7"):
        read(text(ne_branch=rows, names=f"{NE_NAMES} replace", branch=[*BRANCH, BRANCH[0]]))


def test_each_cost_row_goes_by_its_own_count(read, caplog):
    gencost = [
        [2, 0, 0, 2, 14, 3, 0, 0, 0, 0],
        [2, 0, 0, 4, 0, 0.1, 20, 5, 0, 0],
        [1, 0, 0, 2, 10, 300, 100, 1200, 0, 0],
        [2, 0, 0, 4, 0.001, 0, 10, 0, 0, 0],
        [1, 0, 0, 3, 0, 0, 5, 50, 15, 250],
    ]
    net = read(text(gencost=gencost))
    columns = ["et", "cp2_eur_per_mw2", "cp1_eur_per_mw", "cp0_eur"]
    assert net.poly_cost[columns].to_numpy().tolist() == [["gen", 0, 14, 3], ["ext_grid", 0.1, 20, 5]]
    assert net.pwl_cost.loc[0, ["element", "points", "constant_eur"]].tolist() == [1, [[10, 100, 10]], 200]
    assert sum((high - low) * slope for low, high, slope in net.pwl_cost.at[1, "points"]) == pytest.approx(2000)
    assert net.pwl_cost.loc[2, ["et", "points"]].tolist() == ["sgen", [[0, 5, 10], [5, 15, 20]]]
    assert "rows 4 are above the second degree" in caplog.text


def test_a_dcline_delivers_what_matpower_says(read):
    net = read(text(dcline=[[20, 35, 1, 40, 0, 0, 0, 1.05, 0.99, -5, 70, -50, 50, -50, 50, 1, 0.02]]))
    pp.runpp(net, numba=False)
    assert list(net.res_dcline.loc[0, ["p_to_mw", "vm_to_pu"]]) == pytest.approx([-(40 - 1 - 0.8), 0.99])
    assert list(net.dcline.loc[0, ["min_p_mw", "max_p_mw"]]) == [-5, 70]


def test_every_problem_is_named_with_its_line(read):
    with pytest.raises(InputError) as caught:
        read(text(gen=changed(GEN, 2, 0, 99), branch=changed(BRANCH, 1, 3, np.nan)))
    assert [(problem.row, problem.column) for problem in caught.value.problems] == [(13, "gen_bus"), (19, "br_x")]
    assert "sample.m, line 13: gen row 3: gen_bus = 99 is not in the bus table" in str(caught.value)


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (text(bus=changed(BUS, 1, 0, 10)), "line 5: .* is there twice"),
        (text(baseMVA=0), "line 2: baseMVA must be"),
        (text(gen=np.array(GEN)[:, :8]), "line 10: gen has 8 columns"),
        (text(ne_branch=np.array(NE_BRANCH)[:, :13]), "construction_cost"),
        (text(ne_branch=NE_BRANCH, names="f_bus t_bus"), "lists 2"),
        (text(ne_branch=changed(NE_BRANCH, 0, 13, -1)), "construction_cost = -1 is negative"),
        (text().partition("mpc.branch")[0], "line 16: the file ends without mpc.branch"),
        ("0, 100.00, 33 / PSS(R)E-33.0\n", "PSS/E"),
    ],
    ids=range(8),
)
def test_faults_are_named(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_a_damaged_file_is_read_or_refused_by_line(read, monkeypatch):
    empty = pp.create_empty_network()  # takes longer than all the rest
    monkeypatch.setattr(matpower_net.pp, "create_empty_network", lambda **_: copy.deepcopy(empty))
    whole = text("mpc.gencost = [" + "2 0 0 2 14 3;" * 5 + "];", ne_branch=NE_BRANCH, names=NE_NAMES)
    random, refused = np.random.default_rng(0), 0
    for _ in range(80):
        at, length = random.integers(len(whole)), random.choice([0, 1, 3, 40, len(whole)])
        scrap = random.choice(["", "-", "]", "[", "'", ";", "\n", "e99", " NaN ", "Inf", "%", "x", "=", ".", "é"])
        try:
            assert len(read(whole[:at] + scrap + whole[at + length :] + "\n").bus)
        except InputError as error:
            assert error.problems and all(problem.row >= 1 for problem in error.problems)
            refused += 1
    assert refused > 40


def test_a_file_past_the_size_limit_is_refused(read, monkeypatch):
    monkeypatch.setattr(matpower_case, "MAX_CASE_BYTES", 100)
    with pytest.raises(InputError, match="limit"):
        read(text())


def mat_bytes(content, **options):
    stream = io.BytesIO()
    scipy.io.savemat(stream, content, **options)
    return stream.getvalue()


@pytest.mark.parametrize("struct_name", ["mpc", "grid", None])
def test_mat_files_with_one_branch(tmp_path, struct_name):
    names = np.array([["a"], ["é"]], dtype=object)
    case = matrices(bus=np.array(BUS[:2]), gen=np.array(GEN[0]), branch=np.array(BRANCH[0]), bus_name=names)
    path = tmp_path / "case.mat"
    path.write_bytes(mat_bytes({struct_name: case} if struct_name else case, do_compression=struct_name == "mpc"))
    net = read_matpower(path)
    pp.rundcpp(net, numba=False)
    assert list(net.res_line["p_from_mw"]) == pytest.approx([50])
    assert list(net.bus["name"]) == ["a", "é"]


def test_a_damaged_mat_file_is_read_or_refused():
    whole = mat_bytes({"mpc": {"baseMVA": 100.0, "bus": np.ones((1, 2)), "bus_name": np.array([["a"]], dtype=object)}})
    refused = 0
    for at in range(128, len(whole)):
        for byte in (0, 14, 255):
            try:
                matpower_mat.load_mat(whole[:at] + bytes([byte]) + whole[at + 1 :], "case.mat")
            except InputError:
                refused += 1
    assert refused > 100


def test_mat_files_that_cannot_be_read_say_why(monkeypatch):
    header = mat_bytes({})[:128]
    packed = zlib.compress(bytes(10_000))
    monkeypatch.setattr(matpower_mat, "MAX_UNPACKED_BYTES", 1000)
    causes = {"-v7": b"MATLAB 7.3 MAT-file", "unpacks to more": header + struct.pack("<II", 15, len(packed)) + packed}
    for cause, data in causes.items():
        with pytest.raises(InputError, match=cause):
            matpower_mat.load_mat(data, "case.mat")


def test_an_island_without_a_reference_bus_gets_a_slack_unless_it_waits_for_a_candidate(read, caplog):
    apart = {"branch": [BRANCH[0], BRANCH[3]], "bus": changed(BUS, 2, 1, 0)}
    net = read(text(**apart))
    pp.rundcpp(net, numba=False)
    assert net.res_line.at[1, "p_from_mw"] == pytest.approx(-92)
    assert "bus 4 became a slack" in caplog.text and "buses 35 have type 0" in caplog.text
    assert not read(text(**apart, ne_branch=NE_BRANCH)).gen["slack"].any()


DC_GRID = """
%column_names% busdc_i busac_i type_dc P_g basekVac LossA LossB LossCrec status Pacmax Pacmin
mpc.convdc = [1 10 1 -40 200 1 0 0 1 100 -100; 2 4 2 0 200 0 0 0 1 150 -150; 3 20 2 0 200 0 0 0 1 50 -50];
%column_names% fbusdc tbusdc r rateA status
mpc.branchdc = [1 2 0.02 120 1; 2 3 0.02 50 {third}; 3 1 0.02 50 {ring}];
%column_names% busdc_i busac_i status Pacmax Pacmin cost
mpc.convdc_ne = [7 35 1 40 -40 1; 7 35 1 90 -90 3; 7 35 1 300 -300 9; 8 20 1 70 -70 5];
mpc.branchdc_ne = [7 8 0 0 0 80 0 0 1 20; 2 8 0 0 0 80 0 0 1 10];
"""


def test_point_to_point_dc_grids_become_links_and_candidates(read):
    net = read(text(DC_GRID.format(third=0, ring=0), ne_branch=NE_BRANCH))
    link = net.dcline.loc[0, ["from_bus", "to_bus", "p_mw", "min_p_mw", "max_p_mw", "loss_percent"]]
    assert link.tolist() == pytest.approx([10, 4, 40, -100, 100, 2])  # 1 MW in a converter, and 1 MW on two poles
    offers = net.tnep_candidate.loc[2:, ["from_bus", "to_bus", "dc_rating_mw", "cost"]]
    assert offers.to_numpy().tolist() == [[35, 20, 70, 20 + 3 + 5], [4, 20, 50, 10 + 5]]
    assert pp_tnep.evaluate(net, None, {2: 1}, losses=False).dcline["max_p_mw"].tolist() == [100, 70]


@pytest.mark.parametrize(("ring", "kind"), [(0, "multi-terminal"), (1, "meshed")])
def test_other_dc_grids_are_refused_by_name(read, ring, kind):
    with pytest.raises(InputError, match=f"branchdc joins DC buses 1, 2, 3 in a {kind} DC grid"):
        read(text(DC_GRID.format(third=1, ring=ring)))
