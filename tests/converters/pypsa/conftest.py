import pypsa
import pytest


@pytest.fixture(scope="session")
def _template():
    network = pypsa.Network()
    network.add("Bus", ["north", "east", "south"], v_nom=380.0)
    network.add("Bus", ["town", "works"], v_nom=110.0)
    network.add(
        "Line",
        "N-E",
        bus0="north",
        bus1="east",
        type="Al/St 240/40 4-bundle 380.0",
        length=90.0,
        num_parallel=2.0,
        s_nom=2000.0,
        s_max_pu=0.7,
    )
    network.add("Line", "E-S", bus0="east", bus1="south", x=30.0, r=3.0, b=2e-4, length=100.0, s_nom=500.0)
    network.add("Line", "T-W", bus0="town", bus1="works", x=8.0, r=1.0, s_nom=100.0)
    network.add("Transformer", "typed", bus0="east", bus1="town", type="160 MVA 380/110 kV", tap_position=2)
    network.add(
        "Transformer",
        "shifter",
        bus0="south",
        bus1="works",
        x=0.12,
        r=0.003,
        s_nom=200.0,
        tap_ratio=1.04,
        tap_side=1,
        phase_shift=2.0,
    )
    network.add("Link", "cable", bus0="north", bus1="south", p_nom=50.0, p_set=40.0, efficiency=0.97)
    network.add("Generator", "coal", bus="north", p_nom=900.0, p_min_pu=0.1, marginal_cost=30.0)
    network.add("Generator", "wind", bus="south", p_nom=200.0, p_max_pu=0.25, p_set=50.0)
    network.add("Load", ["city", "mill"], bus=["town", "works"], p_set=[120.0, 60.0], q_set=20.0)
    network.add("ShuntImpedance", "bank", bus="town", b=1e-3, g=1e-5)
    network.add("StorageUnit", "pump", bus="east", p_nom=30.0, p_set=-10.0)
    return network


@pytest.fixture
def network(_template):
    return _template.copy()
