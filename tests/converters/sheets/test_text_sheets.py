"""CSV and TSV files: encodings, separators, numbers and layout."""

import contextlib

import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from pp_tnep import InputError
from pp_tnep.converters.files import decode, read_bytes
from pp_tnep.converters.sheets import cells as sheet_cells
from pp_tnep.converters.sheets.numbers import parse

HEADER = "from_bus,to_bus,x_pu,rating_mw,cost\n"
PLAIN = HEADER + "1,2,0.4,100,1234.5\n2,3,0.25,1500,60\n"
EXPECTED = pd.DataFrame(
    {"from_bus": [1, 2], "to_bus": [2, 3], "cost": [1234.5, 60], "rating_mw": [100.0, 1500], "x_pu": [0.4, 0.25]}
)
seeded = settings(derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck))


@pytest.mark.parametrize(
    "text",
    [
        PLAIN,
        PLAIN.replace("\n", "\r\n"),
        PLAIN.replace("\n", "\r"),
        PLAIN.replace(",", "\t"),
        PLAIN.replace(",", " | "),
        PLAIN.replace(",", "   "),
        PLAIN.upper(),
        "sep=;\n" + PLAIN.replace(",", ";"),
        "Expansion plan, 2035\n\nDraft;;\n" + PLAIN.replace("\n", "\n,,,,\n\n"),
        "".join(f",,{line},\n" for line in PLAIN.splitlines()),
        PLAIN + "Total,,,1600,1294.5\nSource: our study, 2024\n",
        PLAIN.replace("\n2,3", "\n# 3,4,0.1,100,5\n" + HEADER + "2,3"),
        '"From" , "To" , "X (pu)" , "Limit [MW]" , "Cost"\n"1" , "2" , ".4" , "1e2" , "1,234.50"\n2,3,.25,"1,500",60',
        "De;Para;Reatância (%);Capacidade (MVA);Custo (R$ mil)\n1;2;40;100;1.234,5\n2;3;25,0;1.500;60\n",
        "Origen;Destino;Reactancia [p.u.];Límite [GW];Inversión\n1;2;0,4;0,1;1\u202f234,5 €\n2;3;0,25;1,5;60 €\n",
        "From,To,X,Rating,Cost\n,,p.u.,MW,k$\n1,2,0.4,100,1234.5\n2,3,0.25,1500,60\n",
        "From,To,X (pu),Rating,Cost\n,,pu,MW,\n1,2,\uff10.\uff14,100,1234.5\n2,3,0.25,1500,60\n",
        ",,%,MW,\nFrom,To,X,Rating,Cost\n1,2,40,100,1234.5\n2,3,25,1500,60\n",
        "Bus,,X,Thermal,Investment\nFrom,To,pu,limit MW,cost\n1,2,0.4,100,1234.5\n2,3,0.25,1500,60\n",
        "bus0,bus1,x_pu,s_nom,capital_cost\nSAO JOAO,peñón,0.4,100,1234.5\n2.0,Nord-Est,0.25,1.5 GW,60\n",
        "Bus 1,Bus 2,x_pu,rating_mw,cost\n1,2,0.4,100,1234.5\n2,3,0.25,1500,60\n",
    ],
)
def test_every_layout_gives_the_same_table(read, text):
    pd.testing.assert_frame_equal(read(text), EXPECTED)


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "cp850", "mac_roman"]
)
def test_encodings(read, encoding, caplog):
    text = "De;Para;Reatância (pu);Capacidade (MW);Custo\nSão João;Peñón;0,4;100;1234,5\nPeñón;3;0,25;1500;60\n"
    pd.testing.assert_frame_equal(read(text.encode(encoding)), EXPECTED)
    assert ("not in UTF-8" in caplog.text) == (not encoding.startswith("utf"))


def test_a_stray_byte_does_not_garble_utf8(caplog):
    assert decode("São João, Zürich, ".encode() + "é".encode("cp1252"), "f") == "São João, Zürich, é"
    assert "mixes UTF-8" in caplog.text


def test_other_scripts_are_recognised_or_can_be_named():
    text = "Северная подстанция;Южная подстанция;новая линия электропередачи\n"
    assert decode(text.encode("cp1251"), "f") == text
    assert decode("a linha é nova".encode("cp1252"), "f") == "a linha é nova"
    assert decode("Łódź".encode("cp1250"), "f", "cp1250") == "Łódź"


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("1,234.5", {".": 1234.5}),
        ("1.234.567", {",": 1234567}),
        ("12,34,567", {".": 1234567}),
        ("0,125", {",": 0.125}),
        ("1'234.5", {".": 1234.5}),
        ("\u22121,5E-3", {",": -0.0015}),
        ("1.234", {".": 1.234, ",": 1234}),
        *((text, None) for text in ("1,23,4", "1 2", "1.2.3", "(5)", "10-12", "1_000", "<5", "0x10", ".")),
    ],
)
def test_what_a_number_may_mean(text, values):
    assert (written.values if (written := parse(text)) else None) == values


def test_an_ambiguous_number_is_refused_with_the_cure(read):
    text = "from;to;x (%);rating_mw;cost\n1;2;40;100;1.234\n"
    with pytest.raises(InputError, match=r"row 2, column cost: '1.234' may be 1.234 or 1234.*decimal="):
        read(text)
    assert read(text, decimal=".").cost[0] == 1.234
    assert read(text, decimal=",").cost[0] == 1234
    assert read(text.replace(";", ",")).cost[0] == 1.234
    with pytest.raises(InputError, match="may be"):
        read(text + "1;2;40,5;100;2.5\n")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "is empty"),
        (HEADER, "nothing under the header"),
        ("1,2,0.4,100,40\n", "no row is a header"),
        ("from,to,x_pu,Kosten\n1,2,0.4,5\n", r"need a column for cost. Not understood: 'Kosten'.*columns="),
        (HEADER + "1,2,0,4,100,40\n", "row 2: it has 6 cells and the header has 5"),
        (HEADER + '1,2,0.4,100,"40\n2,3,0.4,100,40\n', "row 2: a quotation mark"),
        ("name," + HEADER + '"a,1,2,0.4,100,40\nb",2,3,0.4,100,40\n', "row 2: a quotation mark"),
        (HEADER + "1,2,0.4,100,1.5M\n1,2,0.4,100,800\n", "rows 2, 3 differ in currency or scale"),
        (HEADER + "1,2,0.4,100 A,40\n", "column rating_mw: '100 A' is not a plain number"),
        (HEADER + "1,2,0.4,#N/A,40\n", "column rating_mw: '#N/A' is not a number"),
        (HEADER + "1\n", "row 2, column to_bus: is missing"),
        ("<html><table>", "HTML or XML"),
        (b"%PDF-1.4", "a PDF document"),
        (bytes(range(256)), "not a text file"),
    ],
)
def test_refusals_name_the_cause(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_all_problems_come_at_once_by_the_files_rows_and_headers(read):
    with pytest.raises(InputError) as caught:
        read("Title\n\nDe,Para,X (pu),Limite (MW),Custo\n1,9,0.4,100,40\n\n1,2,abc,100,40\n1,2,0,100,-1\n")
    found = {(problem.row, problem.column) for problem in caught.value.problems}
    assert found == {(4, "Para"), (6, "X (pu)"), (7, "X (pu)"), (7, "Custo")}


def test_limits(read, tmp_path, monkeypatch):
    with pytest.raises(InputError, match="16,384 columns"):
        read("," * 20_000)
    with pytest.raises(InputError, match="500,000 rows"):
        read(HEADER + "\n" * 2_000_000)
    monkeypatch.setattr(sheet_cells, "MAX_ROWS", 2)
    with pytest.raises(InputError, match="limit of 2 rows"):
        read(PLAIN)
    with pytest.raises(InputError, match="larger than the limit"):
        read_bytes(tmp_path / "list.csv", max_bytes=10)
    with pytest.raises(InputError, match="it is a folder"):
        read_bytes(tmp_path)


@settings(seeded, max_examples=40)
@given(
    cents=st.lists(st.integers(0, 10**11), min_size=1, max_size=4),
    style=st.sampled_from([(".", ","), (".", ""), (".", "'"), (",", "."), (",", " "), (",", "\xa0")]),
    separator=st.sampled_from(",;\t|"),
)
def test_any_number_style_reads_the_same(read, cents, style, separator):
    marks = str.maketrans(dict(zip(".,", style, strict=True)))
    rows = [["1", "2", f"0{style[0]}4", "100", f"{cent / 100:,.2f}".translate(marks)] for cent in cents]
    text = "\n".join(separator.join(f'"{cell}"' for cell in row) for row in [HEADER.strip().split(","), *rows])
    assert read(text).cost.tolist() == [cent / 100 for cent in cents]


@settings(seeded, max_examples=100)
@given(st.lists(st.tuples(st.integers(0, len(PLAIN)), st.integers(0, 6), st.text('",;\n\t .-e9%#(x\0é', max_size=3))))
def test_a_damaged_file_is_read_or_refused_and_never_crashes(read, edits):
    text = PLAIN
    for start, length, inserted in edits[:3]:
        text = text[:start] + inserted + text[start + length :]
    with contextlib.suppress(InputError):
        assert set(read(text).from_bus) <= {1, 2, 3, 4, 5}
