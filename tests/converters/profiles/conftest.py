import pandapower as pp
import pytest

from pp_tnep.converters import read_profiles


@pytest.fixture(scope="module")
def net():
    net = pp.create_empty_network()
    pp.create_bus(net, 110)
    pp.create_loads(net, [0, 0], 1.0, index=[4, 7], name=["Köln", "Mill"])
    pp.create_sgens(net, [0, 0], 1.0, name=["1", "0"])
    return net


@pytest.fixture
def read(tmp_path, net):
    def read(content, name="load_mw.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_profiles(tmp_path / name, net, **options)

    return read
