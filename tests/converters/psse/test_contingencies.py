"""Contingency files, on a ring of four buses with a double circuit."""

import copy

import pytest

import pp_tnep
from pp_tnep import InputError
from pp_tnep.converters import read_contingencies, read_psse, read_study

from .samples import raw

RAW = """0, 100, 33, 0, 1, 60


1,'NORTH',230,3
2,'EAST',230,1
3,'SOUTH END',230,2
4,'WEST',230,1
5,'TERTIARY',20,1
0
2,'1',1,1,1,150,0
0
0
1,'1',100,0,99,-99,1,0,100,0,1,0,0,1,1,100,400,0
3,'G2',0,0,99,-99,1,0,100,0,1,0,0,1,1,100,50,0
0
1,2,'1',0,0.1,0,100
2,1,'B ',0,0.1,0,100
2,3,'1',0,0.1,0,100
3,4,'1',0,0.1,0,200
4,1,'1',0,0.1,0,200
0
3,4,5,'T',1,1,1,0,0,2,'',1
0,0.1,100,0,0.1,100,0,0.1,100
1,0,0,100
1,0,0,100
1,0,0,100
0
Q
"""
CON = """/PSS(R)E 35
COM the north's towers
CONTINGENCY 'Tower 1/2'  / both circuits
  OPEN LINE FROM BUS 1 TO BUS 2
  trip branch from bus 1 to bus 2 ckt 'b '
END
CONTINGENCY UNIT
  REMOVE MACHINE G2 FROM BUS 'SOUTH END  230.00'
  DISCONNECT BRANCH FROM BUS 5 TO BUS 3 TO BUS 4 CIRCUIT T
END
END
"""


@pytest.fixture(scope="module")
def grid(tmp_path_factory):
    path = tmp_path_factory.mktemp("ring") / "ring.raw"
    path.write_text(RAW)
    net = read_psse(path)
    pp_tnep.create_candidate(net, 4, 2, 7, x_pu=0.1, rating_mw=100)
    return net


@pytest.fixture
def read(grid, tmp_path):
    def read(text, net=grid, encoding="utf-8"):
        (tmp_path / "a.con").write_bytes(text.encode(encoding))
        return read_contingencies(tmp_path / "a.con", net)

    return read


@pytest.mark.parametrize(("end", "encoding"), [("\n", "utf-8"), ("\r\n", "utf-16"), ("\t\r", "utf-8-sig")])
def test_blocks_become_groups(read, caplog, end, encoding):
    options = read(CON.replace("\n", end), encoding=encoding)
    assert options.groups == {"Tower 1/2": [("line", 0), ("line", 1)], "UNIT": [("gen", 0), ("trafo3w", 0)]}
    assert (options.outages, caplog.text) == ([], "")


def test_the_plan_survives_them(grid, read):
    """Without the tower, 150 MW would come over one line of 100."""
    assert pp_tnep.plan(grid, losses=False, n_minus_1=read(CON)).res_tnep["investment_cost"] == 7


def test_candidates_fail_with_their_bus_or_the_line_that_they_replace(grid, read, caplog):
    net = copy.deepcopy(grid)
    upgrade = pp_tnep.create_upgrade(net, 1, 3, max_i_ka=1)
    assert ("tnep_candidate", upgrade) in read(CON, net).groups["Tower 1/2"]
    members = read("CONTINGENCY B\nDISCONNECT BUS 2\nEND").groups["B"]
    assert members == [("line", 0), ("line", 1), ("line", 2), ("tnep_candidate", 0)]
    assert "counts as shed" in caplog.text


def test_misspellings_are_read_and_named(read, caplog):
    text = (
        CON.replace("ckt", "CIRCUT")
        .replace("DISCONNECT BRANCH", "DISCONECT BRNACH")
        .replace("CONTINGENCY U", "CONTIGENCY U")
    )
    assert read(text).groups == read(CON).groups
    assert "misspelt, and read as: line 5 " in caplog.text
    assert read(CON.replace("trip", "connect")).groups["Tower 1/2"] == [("line", 0)]


def test_one_winding(read, caplog):
    options = read(
        "CONTINGENCY idle\nOPEN THREEWINDING AT BUS 5 TO BUS 3 TO BUS 4 CKT T\nEND\n"
        "CONTINGENCY busy\nOPEN THREEWINDING AT BUS 4 TO BUS 3 TO BUS 5 CKT T\nEND"
    )
    assert options.groups == {"busy": [("trafo3w", 0)]}
    assert "passed over: line 2" in caplog.text and "so the whole transformer does: line 5" in caplog.text


def test_a_statement_trips_only_what_it_names(read, tmp_path):
    more = {
        "load": ["2,'G1',1,1,1,10,0,0,0,0,0,1,1,0,5,0,1"],
        "two-terminal dc": ["'POLE 1',1,10,50,250", "2", "4"],
        "multi-section line": ["2,30,'&1',1,1"],
    }
    (tmp_path / "case.raw").write_text(raw(35, status=3, more=more))
    statements = ["REMOVE MACHINE G1 FROM BUS 2", "BLOCK TWOTERMDC 'POLE 1'", "TRIP LINE FROM BUS 30 TO BUS 2 CKT &1"]
    statements.append("TRIP BRANCH FROM BUS 5 TO BUS 4 TO BUS 2")
    text = "".join(f"CONTINGENCY {k}\n{statement}\nEND\n" for k, statement in enumerate(statements))
    groups = read(text, read_psse(tmp_path / "case.raw")).groups
    assert list(groups.values()) == [[("gen", 0)], [("dcline", 0)], [("line", 0), ("trafo", 0)], [("trafo", 1)]]


SUB = """SUBSYSTEM 'North'
  BUSES 1 2
  BUS 99
END
SYSTEM low AREA 7 JOIN
    AREA 1
    KVRANGE 200 300
  END
  SKIP BUS 1
  PARTICIPATE
    BUS 1 100
  END
END
END
"""


@pytest.mark.parametrize(
    ("statement", "expected"),
    [
        ("SINGLE BRANCH IN SUBSYSTEM 'NORTH'", [("line", 0), ("line", 1)]),
        ("SINGLE TIE FROM SUBSYSTEM north", [("line", 2), ("line", 4), ("tnep_candidate", 0)]),
        ("SINGLE TIE FROM BUS 1 TO SUBSYSTEM low", [("line", 0), ("line", 1), ("line", 4)]),
        ("SINGLE LINE IN SUBSYSTEM low", [("line", 2), ("line", 3), ("tnep_candidate", 0)]),
        ("SINGLE BRANCH IN KV 20 3WLOWVOLTAGE", [("trafo3w", 0)]),
        ("SINGLE MACHINE IN SUBSYSTEM north", [("ext_grid", 0)]),
        ("SINGLE BRANCH IN AREA 1", None),
    ],
)
def test_subsystems(read, tmp_path, statement, expected):
    (tmp_path / "other.sub").write_text(SUB)
    assert read(statement).outages == expected


def test_faults_of_a_subsystem_file(grid, tmp_path):
    (tmp_path / "a.con").write_text("SINGLE TIE FROM SUBSYSTEM south")
    for text, message in (
        (SUB, "a.con, line 1: .*b.txt has no subsystem south, only NORTH, LOW"),
        (SUB.replace("200 300", "200"), "b.txt, line 7: KVRANGE needs 2 values"),
        (SUB.replace("END\nSYSTEM", "SYSTEM"), "b.txt, line 4: the subsystem NORTH has no END"),
    ):
        (tmp_path / "b.txt").write_text(text)
        with pytest.raises(InputError, match=message):
            read_contingencies(tmp_path / "a.con", grid, tmp_path / "b.txt")


def test_what_is_not_modelled_is_named(read, caplog):
    options = read(
        "SINGLE BRANCH IN SUBSYSTEM 'A'\nDOUBLE BRANCH IN SUBSYSTEM 'A'\nSKIP\n3 TO 4\nEND\n"
        "CONTINGENCY A\nREMOVE UNIT G2 FROM BUS 3 DISPATCH\nBUS 1 100\nEND\nSET BUS 2 LOAD TO 5 MW\nEND\n"
        "CONTINGENCY A\nOPEN LINE FROM BUS 2 TO BUS 3\nEND\nCONTINGENCY C\nREMOVE SHUNT FROM BUS 2\nEND"
    )
    assert (options.outages, options.exempt) == (None, [("line", 3)])
    assert options.groups == {"A": [("gen", 0)], "A (line 12)": [("line", 2)]}
    for part in ("whole grid: line 1", 'line 2 "DOUBLE', "line 7 'REMOVE", "line 10 'SET BUS", "line 15 'C'"):
        assert part in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CON.replace("'b '", "3"), "line 5: in 'Tower 1/2', there is no circuit 3 between buses 1.*2; the ids there"),
        (CON.replace("BUS 5", "BUS 9"), "line 9: in 'UNIT', there is no bus 9"),
        (CON.replace("G2", "7"), "line 8: .*no machine 7 at bus 3"),
        (CON.replace("1 TO BUS 2\n", "1\n"), "line 4: cannot read"),
        (CON.replace("END\nCONT", "CONT"), "line 3: .* has no END"),
        ("OPEN LINE FROM BUS 1 TO BUS 2", "line 1: .* outside"),
        (CON.replace("trip", "> trip"), "line 5: cannot read"),
        (RAW, "is it a .con file"),
    ],
    ids=range(8),
)
def test_faults_name_their_line(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_a_study_adds_the_single_outages_to_its_own(tmp_path):
    (tmp_path / "ring.raw").write_text(RAW)
    (tmp_path / "a.con").write_text("SINGLE TIE FROM BUS 2\nSKIP\n2 TO 3\nEND")
    study = 'format_version = 1\ngrid = "ring.raw"\ncontingencies = "a.con"\n[n_minus_1]\noutages = [["line", 4]]\n'
    (tmp_path / "study.toml").write_text(study)
    assert read_study(tmp_path / "study.toml").options["n_minus_1"].outages == [("line", 4), ("line", 0), ("line", 1)]
