"""Excel files: where the table is, what cells hold, and archives that are not what they seem."""

import datetime
import io
import re
import zipfile

import openpyxl
import pandapower.toolbox
import pandas as pd
import pytest
import xlwt

import pp_tnep
from pp_tnep import InputError
from pp_tnep.converters.sheets.writer import write_tables

HEADER = ["From", "To", "X (pu)", "Rating (MW)", "Cost"]
ROWS = [HEADER, [1, 2, 0.4, 100, 40], [1, 3, 0.2, 80, 60]]
SHEET = "xl/worksheets/sheet1.xml"


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    return book


def edited(book, pattern, replacement):
    """The workbook's bytes, with its first sheet's XML changed."""
    book.save(source := io.BytesIO())
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as new:
        for name in old.namelist():
            data, count = (
                re.subn(pattern, replacement, old.read(name), count=1) if name == SHEET else (old.read(name), 1)
            )
            assert count == 1
            new.writestr(name, data)
    return target.getvalue()


def test_the_table_is_found_on_a_later_sheet_and_away_from_a1(read):
    moved = [["Candidates for 2035"], [], *([None, None, *row] for row in ROWS), [], ["Source: own study"]]
    book = workbook(Notes=[["Read me"]], Empty=[], Existing=[row[:4] for row in ROWS], Lines=moved)
    assert read(book).cost.tolist() == [40, 60]


def test_several_tables_need_a_choice(read, caplog):
    book = workbook(North=ROWS, South=ROWS[:2])
    with pytest.raises(InputError, match=r"'North', 'South' all look like candidates.*sheet="):
        read(book)
    assert len(read(book, sheet="south")) == len(read(book, sheet=1)) == 1
    with pytest.raises(InputError, match="no sheet 'West'; the workbook has 'North', 'South'"):
        read(book, sheet="West")
    book["South"].title = "Candidatas"
    assert len(read(book)) == 1
    assert "and not 'North'" in caplog.text


def test_merged_cells_percentages_and_hidden_rows(read, caplog):
    rows = [[*HEADER, "Max loading", "Group"], [1, 2, 0.4, 100, 40, 0.8, "A"], [None, 3, 0.2, "80", "1.200,5", 90]]
    sheet = (book := workbook(Lines=rows)).active
    sheet.merge_cells("A2:A3")
    sheet.merge_cells("G2:G3")
    sheet["F2"].number_format = sheet["C2"].number_format = "0%"
    sheet.row_dimensions[3].hidden = True
    table = read(book)[["from_bus", "x_pu", "cost", "max_loading_percent", "group"]]
    assert table.to_numpy().tolist() == [[1, 0.4, 40, 80, "A"], [1, 0.2, 1200.5, 90, "A"]]
    assert "hidden row 3" in caplog.text


@pytest.mark.parametrize(
    ("cell", "message"),
    [("=50*2", "formula has no saved result"), ("#REF!", "the error #REF!"), (datetime.date(2024, 5, 1), "the date")],
)
def test_a_cell_without_a_value_is_never_taken_for_empty(read, cell, message):
    with pytest.raises(InputError, match=rf"sheet 'Lines', row 2, column Rating \(MW\): .*{message}"):
        read(workbook(Lines=[HEADER, [1, 2, 0.4, cell, 40]]))
    assert len(read(workbook(Lines=[[*HEADER, "Remark"], [1, 2, 0.4, 100, 40, cell]]))) == 1


def test_a_formula_gives_its_saved_result(read):
    book = workbook(Lines=[HEADER, [1, 2, 0.4, 100, "=6*7"]])
    assert read(edited(book, rb"<v ?/>|<v></v>", b"<v>42</v>")).cost[0] == 42
    with pytest.raises(InputError, match="no saved result"):
        read(edited(book, rb"<v ?/>|<v></v>", b"<v>0</v>"))


@pytest.mark.parametrize("declared", [b"A1:XFD1048576", b"A1:A1"])
def test_the_declared_size_is_ignored(read, declared):
    assert len(read(edited(workbook(Lines=ROWS), b"A1:E3", declared))) == 2


@pytest.mark.parametrize(
    ("pattern", "replacement", "message"),
    [
        (b"<sheetData>", lambda match: match[0] + b" " * 30_000_000, "unpacks to 30 MB"),
        (b"<worksheet", b'<!DOCTYPE w [<!ENTITY a "aa">]><worksheet', "XML entities"),
        (b'<row r="3"', b'<row r="99999999999"', "spans more than the limit"),
        (b"</sheetData>", b"", "is damaged"),
    ],
    ids=["bomb", "entities", "far row", "cut"],
)
def test_hostile_archives_are_refused(read, pattern, replacement, message):
    with pytest.raises(InputError, match=message):
        read(edited(workbook(Lines=ROWS), pattern, replacement))


@pytest.mark.parametrize(
    ("data", "message"), [(b"\xd0\xcf\x11\xe0" + bytes(600), "is damaged"), (b"PK\x03\x04 cut short", "is damaged")]
)
def test_other_files_get_a_cure(read, data, message):
    with pytest.raises(InputError, match=message):
        read(data)


def test_text_stays_text_in_what_is_written(tmp_path):
    table = pd.DataFrame({"=name": ["=1+1", "#N/A", "@x", "bell\x07"], "mw": [-1.5, None, 2, 3]})
    write_tables({"built": table}, tmp_path / "plan.xlsx")
    cells = [row[0] for row in openpyxl.load_workbook(tmp_path / "plan.xlsx")["built"]]
    assert [cell.value for cell in cells] == ["=name", "=1+1", "#N/A", "@x", "bell\ufffd"]
    assert {cell.data_type for cell in cells} == {"s"}
    write_tables({"built": table}, tmp_path / "plan.csv")
    assert (tmp_path / "plan.csv").read_text("utf-8-sig").splitlines()[:3] == ["'=name,mw", "'=1+1,-1.5", "#N/A,"]


def test_the_table_is_found_far_down_and_ends_where_another_starts(read, caplog):
    buses = [["Bus", "Demand", "Cost"], *([bus, 10.0, 1] for bus in range(1, 300))]
    rows = [*buses, [], ["Candidates"], *ROWS, [], *buses]
    assert read(workbook(Case=rows)).cost.tolist() == [40, 60]
    assert read("\n".join(";".join(map(str, row)) for row in rows)).cost.tolist() == [40, 60]
    assert "left out the other table that starts in row 307" in caplog.text
    with pytest.raises(InputError, match="row 5: a second table of candidates"):
        read(workbook(Case=[*ROWS, [], *(row[::-1] for row in ROWS)]))


def test_xls_and_ods(read):
    old = xlwt.Workbook()
    old.add_sheet("Notes").write(0, 0, "Read me")
    sheet = old.add_sheet("Lines")
    for number, row in enumerate(ROWS, 2):
        for column, value in enumerate(row[1:] if number > 2 else row, 2 if number > 2 else 1):
            sheet.write(number, column, value)
    sheet.write_merge(3, 4, 1, 1, 1)
    old.save(xls := io.BytesIO())
    pd.DataFrame(ROWS[1:], columns=HEADER).to_excel(ods := io.BytesIO(), index=False, engine="odf", startrow=2)
    for data in (xls, ods):
        pd.testing.assert_frame_equal(read(data.getvalue()), read(workbook(Lines=ROWS)))
    with pytest.raises(InputError, match="row 5, column To: the net has no bus"):
        read(ods.getvalue(), net=pandapower.toolbox.select_subnet(pp_tnep.cases.garver6(), [1, 2]))
