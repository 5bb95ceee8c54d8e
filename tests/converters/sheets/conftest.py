import openpyxl
import pandapower as pp
import pytest

from pp_tnep.converters import read_candidates


@pytest.fixture(scope="session")
def grid():
    """Four buses at 230 kV and one at 138 kV. No test may change it."""
    net = pp.create_empty_network(f_hz=60)
    names = ["São João", "Peñón", "Nord-Est", "=1+1", "Low"]
    pp.create_buses(net, 5, [230, 230, 230, 230, 138], index=[1, 2, 3, 4, 5], name=names)
    return net


@pytest.fixture
def read(tmp_path, grid):
    """Read candidates from a text, from bytes, or from a workbook."""

    def read(content, reader=read_candidates, net=grid, **options):
        path = tmp_path / "list.csv"
        if isinstance(content, openpyxl.Workbook):
            content.save(path := tmp_path / "list.xlsx")
        else:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return reader(path, net, **options)

    return read
