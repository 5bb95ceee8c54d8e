import io
import pickle
import zipfile

import pandapower as pp
import pandas as pd
import pytest

import pp_tnep
from pp_tnep import InputError
from pp_tnep.converters import read_grid, to_pypsa
from pp_tnep.converters.grids import archives
from tests.converters.matpower.samples import text as matpower_text
from tests.converters.psse.samples import raw

from .samples import UCTE, Cgmes


def zipped(files):
    with zipfile.ZipFile(data := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return data.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(content, name="grid.dat"):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_grid(tmp_path / name)

    return read


def test_text_formats_are_told_by_content(read):
    assert read(raw(35).encode("utf-16"), "case.m").bus.at[30, "name"] == "C"
    assert read("% a comment\n" + matpower_text(), "case.raw").bus.index.tolist() == [10, 20, 35, 4, 7]
    assert len(read(zipped({"in/case.raw": raw(30), "read me.txt": "hello"})).trafo3w) == 1
    assert read(UCTE).bus.at[0, "name"] == "SAAAAA11"
    assert len(read(zipped({"inner.zip": zipped(Cgmes().line("line").files())})).line) == 1


@pytest.mark.parametrize(
    "save", [pp.to_excel, pp.to_sqlite, lambda net, path: to_pypsa(net).export_to_csv_folder(path)]
)
def test_saved_nets_keep_their_candidates(tmp_path, save):
    save(pp_tnep.cases.garver6(), str(tmp_path / "grid.xlsx"))
    net = read_grid((tmp_path / "grid.xlsx").rename(tmp_path / "grid"))
    assert net.load["p_mw"].sum() == 760
    assert net.tnep_candidate.eval("cost * max_circuits").sum() == 628 * net.tnep_candidate["max_circuits"].max()


@pytest.mark.parametrize(
    ("content", "name", "message"),
    [
        (pickle.dumps({}), "grid.json", "a pickle can run any code"),
        ("from,to,cost\n1,2,3\n", "list.csv", "a sheet holds candidates"),
        ("hello", "grid.dat", "no grid in a known format. These are read: pandapower"),
        (zipped({"a.raw": "", "b.raw": ""}), "grid.zip", "holds a.raw, b.raw, which is not one grid"),
        (zipped({"../a.raw": raw()[:300]}), "grid.zip", "grid.zip/a.raw, line"),
        (zipped({"a.raw": raw()})[:-30], "grid.zip", "damaged zip archive"),
        (zipped({"inner.zip": zipped({"a.xml": " " * 200_000})}), "grid.zip", "more than the limit of 0.1 MB"),
    ],
    ids=["pickle", "sheet", "unknown", "two grids", "inner fault", "cut", "too large"],
)
def test_refusals(read, monkeypatch, content, name, message):
    monkeypatch.setattr(archives, "MAX_UNPACKED_BYTES", 100_000)
    with pytest.raises(InputError, match=message):
        read(content, name)


def test_a_workbook_of_candidates_is_no_grid(tmp_path):
    pd.DataFrame({"from": [1]}).to_excel(tmp_path / "list.xlsx")
    with pytest.raises(InputError, match="give the workbook as its candidates"):
        read_grid(tmp_path / "list.xlsx")
