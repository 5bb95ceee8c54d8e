"""What columns mean: units, buses, mappings and shunts."""

import copy
import math

import pandapower as pp
import pandas as pd
import pytest

from pp_tnep import InputError, cases
from pp_tnep.converters import read_candidates, read_shunt_candidates, write_candidates
from pp_tnep.converters.sheets.headers import understand
from pp_tnep.converters.sheets.vocabulary import CANDIDATES
from pp_tnep.tables.reading.projects.candidates import COLUMNS

MILE = 1.609344
OHMS = 230**2 / 100


@pytest.mark.parametrize("column", COLUMNS)
def test_each_column_of_the_table_is_its_own_header(column):
    meaning = understand(column, CANDIDATES)
    assert (meaning.target, meaning.factor, meaning.assumed) == (column, 1, False)


@pytest.mark.parametrize(
    ("headers", "cells", "expected"),
    [
        ("X (%),R (% on 100 MVA),Rating (kA)", "40,5,1", {"x_pu": 0.4, "r_pu": 0.05, "rating_mw": 230 * 3**0.5}),
        ("X (Ω),B (Mvar),Fmax (pu)", "52.9,20,1.5", {"x_pu": 0.1, "b_pu": 0.2, "rating_mw": 150}),
        ("x_ohm,base_mva,rating_mw", "52.9,1000,5", {"x_pu": 1, "base_mva": 1000, "rating_mw": 5}),
        (
            "Length (mi),X (ohm/mi),R per km (mΩ),Rating (A)",
            "10,0.8,50,900",
            {"length_km": 10 * MILE, "x_ohm_per_km": 0.8 / MILE, "r_ohm_per_km": 0.05, "max_i_ka": 0.9},
        ),
        (
            "Comprimento (m),X (ohm),B (µS/km),Capacidade (MW)",
            "50000,20,3.77,400",
            {
                "length_km": 50,
                "x_ohm_per_km": 0.4,
                "c_nf_per_km": 3770 / (120 * math.pi),
                "max_i_ka": 400 / 230 / 3**0.5,
            },
        ),
        (
            "L_MILES,x_pu,r_ohm_per_km,CON_MVA,LTE_MVA,TR_pu",
            "10,0.1,0.05,175,193,0",
            {"length_km": 10 * MILE, "x_pu": 0.1, "r_pu": 0.5 * MILE / OHMS, "rating_mw": 175, "rating_b_mva": 193},
        ),
        ("uk (%),Rating (MVA)", "12,300", {"vk_percent": 12, "sn_mva": 300}),
        ("x_pu,rating_mw,max angle (rad)", "1,5,0.5", {"x_pu": 1, "rating_mw": 5, "max_angle_degree": 90 / math.pi}),
    ],
)
def test_units_are_honoured(read, headers, cells, expected):
    row = read(f"from,to,cost,{headers}\n1,2,7,{cells}\n").iloc[0].dropna()
    assert row.to_dict() == pytest.approx({"from_bus": 1, "to_bus": 2, "cost": 7, **expected})


@pytest.mark.parametrize(
    ("header", "cost"),
    [("Cost (k€/km)", 20), ("custo por km", 20), ("Cost per mile [M$]", 20 / MILE), ("Cost (10^6 US$/circuit)", 2)],
)
def test_a_cost_per_length_is_multiplied(read, header, cost):
    assert read(f"from,to,length_km,x_pu,rating_mw,{header}\n1,2,10,0.1,100,2\n").cost[0] == pytest.approx(cost)


@pytest.mark.parametrize(
    ("headers", "cells", "message"),
    [
        ("x_pu,Length (furlongs),cost", "0.1,5,7", "the unit 'furlongs' is not known"),
        ("X (pu/km),cost", "0.1,7", "the unit 'puperkm' is not known"),
        ("X (pu on 1000 MVA),cost", "0.1,7", "is not known"),
        ("x_pu,Cost ($/MW)", "0.1,7", "is not known"),
        ("x_pu,cost_eur_per_mw", "0.1,7", "is not known"),
        ("x_pu,Cost ($/km)", "0.1,7", "needs a length"),
        ("x_pu,Imax,cost", "0.1,900,7", "it has no unit"),
        ("X,length_km,cost", "0.4,50,7", "it may be per unit or per km.*x_ohm_per_km"),
        ("X,cost", "35,7", "too large for per unit"),
        ("X,R (ohm),cost", "0.5,0.1,7", "its neighbour is not in per unit"),
        ("x_pu,Leistung,cost", "0.1,100,7", "no column gives a rating.*'Leistung'"),
        ("x_pu,cost,Capex", "0.1,7,8", "column Capex: it gives the cost, and so does 'cost'"),
        ("x_pu,cost,Status", "0.1,7,planned", "'planned' is neither yes nor no"),
    ],
)
def test_doubtful_columns_are_refused(read, headers, cells, message):
    with pytest.raises(InputError, match=message):
        read(f"from,to,{headers}\n1,2,{cells}\n")


def test_ohms_between_two_voltages_and_another_base_in_the_title_are_refused(read):
    with pytest.raises(InputError, match="between two voltages"):
        read("from,to,x_ohm,rating_mw,cost\n1,5,20,100,7\n")
    with pytest.raises(InputError, match="add a column base_mva"):
        read("Impedances on a 1000 MVA base\nfrom,to,x_pu,rating_mw,cost\n1,2,0.2,100,7\n")


def test_what_is_assumed_or_left_out_is_named(read, caplog):
    read("from,to,x,capacity,cost,existing,max circutis,\n1,2,0.4,100,7,1,3,?\n2,3,0.4,,7,1,3,\nTotal,,,,14\n")
    for part in (
        "left out 'existing', 'max circutis' (is it max_circuits?), column H (no header)",
        "read 'x' as pu, 'capacity' as MW",
        "no limit, in row 3",
        "skipped row 4",
    ):
        assert part in caplog.text


def test_a_mapping_covers_other_headers_and_keeps_their_units(read, caplog):
    text = "Von;Nach;Strecke [m];Typ;Kosten;Cost\n1;2;1500;490-AL1/64-ST1A 220.0;7;8\n"
    columns = {"von": "from_bus", "Nach": "to_bus", "Strecke [m]": "length_km", "Typ": "std_type", "Kosten": "cost"}
    row = read(text, columns=columns | {"Cost": None}).iloc[0]
    assert (row.length_km, row.cost, row.std_type) == (1.5, 7, "490-AL1/64-ST1A 220.0")
    assert not caplog.text
    with pytest.raises(InputError, match="there is no column 'Preis'"):
        read(text, columns=columns | {"Preis": "cost"})
    with pytest.raises(InputError, match="the sheet's header comes first"):
        read(text, columns={"from_bus": "Von"})


def test_both_ends_in_one_cell(read):
    table = read("Corridor,x_pu,rating_mw,cost\n1-2,0.4,100,7\nNord-Est - Peñón,0.4,100,7\n")
    assert table[["from_bus", "to_bus"]].to_numpy().tolist() == [[1, 2], [3, 2]]


def test_numbers_that_are_both_index_and_name(read, grid, caplog):
    net = copy.deepcopy(grid)
    net.bus["name"] = [2, 3, 4, 6, 7]
    text = "from,to,x_pu,rating_mw,cost\n2,3,0.4,100,7\n"
    with pytest.raises(InputError, match=r"index of one bus and the name of another.*buses="):
        read(text, net=net)
    assert read(text, net=net, buses="index").from_bus[0] == 2
    assert read(text, net=net, buses="name").from_bus[0] == 1
    assert read(text + "6,7,0.4,100,7\n", net=net).from_bus.tolist() == [1, 4]
    assert "took buses by name" in caplog.text


def test_bus_names(read, grid):
    assert read("from name,to,x_pu,rating_mw,cost\nSAO JOAO,2,0.4,100,7\n").from_bus_name[0] == "São João"
    with pytest.raises(InputError, match="did you mean 'Nord-Est'"):
        read("from,to,x_pu,rating_mw,cost\n1,Nord Est,0.4,100,7\n")
    with pytest.raises(InputError, match="bus 1 is not named 'Low'"):
        read("from,from name,to,x_pu,rating_mw,cost\n1,Low,2,0.4,100,7\n")
    net = copy.deepcopy(grid)
    pp.create_bus(net, 400, name="Low")
    with pytest.raises(InputError, match="the buses 5, 6 are all named 'Low'"):
        read("from,to,x_pu,rating_mw,cost\n1,Low,0.4,100,7\n", net=net)


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx"])
def test_candidates_written_are_read_back(tmp_path, suffix, caplog):
    net = cases.garver6()
    net.bus["name"] = ["=1+1", "-", "2", "@x", "'=y", 'a,b\n"c"']
    table = net.tnep_candidate.iloc[3:].drop(columns=["from_bus_name", "to_bus_name"], errors="ignore")
    table = table.assign(cost=1.234, x_pu=2.125, r_pu=1.125, b_pu=0.0, name="=SUM(A1)", rating_mw=math.inf)
    write_candidates(table, tmp_path / f"list{suffix}", net)
    back = read_candidates(tmp_path / f"list{suffix}", net)
    pd.testing.assert_frame_equal(back[table.columns], table, check_dtype=False, check_names=False)
    assert not caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "bus,q_mvar,cost,max_steps\n1,-50,2,3\n2,30,1,\n",
        "Barra;Tipo;Potência (Mvar);Custo por passo;Passos\nSão João;Capacitor;50;2;3\n2;Reator;30;1;1\n",
        "Bus,Capacitor (kvar),Reactor (Mvar),Cost,Max steps\n1,50000,,2,3\n2,0,30,1,1\n",
    ],
)
def test_shunts_get_pandapowers_sign(read, grid, text):
    expected = {"bus": [1, 2], "q_mvar": [-50, 30], "cost": [2, 1], "max_steps": [3, 1]}
    assert read(text, read_shunt_candidates).to_dict("list") == expected
    assert "tnep_shunt_candidate" not in grid


def test_a_shunt_of_unknown_kind_is_refused(read):
    with pytest.raises(InputError, match="capacitor or reactor in row 2"):
        read("bus,Mvar,cost\n1,50,2\n", read_shunt_candidates)
    with pytest.raises(InputError, match="row 2, column cost"):
        read("bus,q_mvar,cost\n1,-50,-2\n", read_shunt_candidates)


@pytest.mark.parametrize(
    ("headers", "cells", "x_pu", "b_pu"),
    [
        ("X (pu),Susceptance", "0.2,5", 0.2, 0),
        ("R (pu),X (pu),B", "0.1,0.2,-4", 0.2, 0),
        ("X (ohm),Susceptance (S)", f"52.9,{1 / 52.9}", 0.1, 0),
        ("Susceptance", "4", 0.25, 0),
        ("Series susceptance", "0.5", 2, 0),
        ("X (pu),Susceptance", "0.2,0.05", 0.2, 0.05),
        ("X (pu),Charging", "0.2,5", 0.2, 5),
    ],
)
def test_a_susceptance_is_series_or_charging(read, headers, cells, x_pu, b_pu):
    row = read(f"Ni,Nj,Cost,Rated power (MW),{headers}\n1,2,9,100,{cells}\n").loc[0]
    assert [row["x_pu"], row.get("b_pu", 0), row["rating_mw"]] == pytest.approx([x_pu, b_pu, 100])


@pytest.mark.parametrize(("headers", "cells"), [("X (pu),Susceptance", "0.2,500"), ("Susceptance", "0.05")])
def test_a_susceptance_that_fits_neither_is_asked_about(read, headers, cells):
    with pytest.raises(InputError, match="is this the charging or the series susceptance"):
        read(f"From,To,Cost,Rating,{headers}\n1,2,9,100,{cells}\n")


def test_angle_limits_of_zero_or_a_whole_turn_are_none(read):
    table = read("I,J,Cost,x_pu,angmin,angmax\n1,2,9,0.1,0,0\n1,2,9,0.1,0,30\n1,2,9,0.1,-360,360\n")
    assert table[["min_angle_degree", "max_angle_degree"]].fillna(-1).to_numpy().tolist() == [
        [-1, -1],
        [0, 30],
        [-1, -1],
    ]


def test_buses_as_psse_prints_them(read, grid):
    net = copy.deepcopy(grid)
    net.bus.loc[[4, 5], "name"] = "ABEL"
    table = read("From,To,Cost,x_pu\nABEL   230.00,'abel 138 kV',9,0.1\n2 [Peñón 230.00],5 ABEL,9,0.1\n", net=net)
    assert table[["from_bus", "to_bus"]].to_numpy().tolist() == [[4, 5], [2, 5]]
    with pytest.raises(InputError, match="are all named 'ABEL'"):
        read("From,To,Cost,x_pu\nABEL,1,9,0.1\n", net=net)
