"""CSV folders that were edited in a spreadsheet program."""

import pytest

from pp_tnep import InputError
from pp_tnep.converters import read_grid

FILES = {
    "buses.csv": "name,v_nom\nnorth,380\n",
    "snapshots.csv": ";snapshot;objective\n0;2030-01-13 00:00;1,5\n1;2030-01-13 01:00;1,5\n",
    "loads.csv": "bus\tname\nnorth\ttown\n",
    "loads-p_set.csv": "Demand in MW\n\n;Town;gone\n0;1.200,5;1\n1;900;1\n",
    "storage_units.csv": "Name; Bus; P nom; p_set; active\ndam; north; 50; 12,5; TRUE\n;;;;\ncell; north; 5; ; no\n",
}


def read(folder, files):
    for name, text in files.items():
        (folder / name).write_text(text, encoding="utf-8-sig")
    return read_grid(folder, snapshot=0)


def test_separators_decimal_marks_and_headers(tmp_path, caplog):
    net = read(tmp_path, FILES)
    assert net.load["p_mw"].tolist() == [1200.5]
    assert net.storage[["name", "p_mw", "in_service"]].to_numpy().tolist() == [["dam", -12.5, True], ["cell", 0, False]]
    assert "loads-p_set.csv: 'gone' are no loads" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [(",town\n0,#REF!\n1,9\n", "row 2, column town: '#REF!' is not a number"), (",city\n0,1\n1,9\n", "no header with")],
)
def test_faults_name_the_file(tmp_path, text, message):
    with pytest.raises(InputError, match=f"loads-p_set.csv.* {message}"):
        read(tmp_path, FILES | {"loads-p_set.csv": text})
