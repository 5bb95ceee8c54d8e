"""Small PyPSA networks, and PyPSA's own verdict on them."""

import numpy as np
import pandas as pd
import pypsa

MODULES = {"s_nom_extendable": True, "s_nom_mod": 100.0, "s_nom_max": 500.0, "capital_cost": 0.1}


def corridor(load_mw, **line):
    """A plant, a town, and between them 100 MW that can grow by circuits of 100 MW at 10 each."""
    network = pypsa.Network()
    if isinstance(load_mw, list):
        network.set_snapshots(range(len(load_mw)))
        load_mw = pd.Series(load_mw, dtype=float)
    network.add("Bus", ["plant", "town"], v_nom=220)
    network.add("Generator", "big", bus="plant", p_nom=5000, marginal_cost=10)
    network.add("Load", "town", bus="town", p_set=load_mw)
    network.add("Line", "corridor", bus0="plant", bus1="town", **{"x": 10, "r": 1, "s_nom": 100} | MODULES | line)
    return network


def random_network(seed, periods=()):
    """Five buses that use the modelled attributes. About half of these networks can serve their load."""
    random, network = np.random.default_rng(seed), pypsa.Network()
    network.set_snapshots(pd.date_range("2030-01-01", periods=3, freq="h"))
    if periods:
        network.investment_periods = list(periods)
        network.investment_period_weightings["objective"] = random.uniform(1, 9, len(periods))
    network.snapshot_weightings["objective"] = random.uniform(1, 5, len(network.snapshots))
    buses = ["a", "b", "c", "d", "e"]
    network.add("Bus", buses, v_nom=[380, 380, 380, 380, 220])

    def draw(low, high, names):
        """Half of the rows keep one value."""
        values = random.uniform(low, high, (len(network.snapshots), len(names)))
        return pd.DataFrame(np.where(random.random(len(names)) < 0.5, values[0], values), network.snapshots, names)

    def branches(nominal, count):
        extendable = random.random(count) < 0.6
        return {
            nominal: random.uniform(60, 200, count) * (~extendable | (random.random(count) < 0.6)),
            f"{nominal}_extendable": extendable,
            f"{nominal}_mod": random.uniform(50, 150, count),
            f"{nominal}_max": 500.0,
            "capital_cost": random.uniform(1, 9, count),
            "build_year": random.choice([0, 0, 0, *periods], count),
        }

    network.add(
        "Line",
        ["ab", "bc", "cd", "da", "ac"],
        bus0=list("abcda"),
        bus1=list("bcdac"),
        x=random.uniform(10, 40, 5),
        type=random.choice(["", "Al/St 240/40 4-bundle 380.0"], 5),
        length=random.uniform(50, 150, 5),
        num_parallel=random.choice([1, 2, 1.5], 5),
        s_max_pu=random.uniform(0.7, 1, 5),
        **branches("s_nom", 5),
    )
    taps = {"tap_ratio": random.uniform(0.9, 1.1, 2), "tap_side": random.integers(2, size=2)}
    network.add("Transformer", ["be", "de"], bus0=["b", "d"], bus1="e", x=0.1, **taps, **branches("s_nom", 2))
    ranges = {"p_min_pu": [0, -random.uniform(0.2, 1), -1], "p_max_pu": [0.9, 1, 0], "efficiency": [0.9, 1, 1]}
    ends = np.array([random.choice(buses, 2, replace=False) for _ in range(3)])
    network.add("Link", ["out", "both", "back"], bus0=ends[:, 0], bus1=ends[:, 1], **ranges, **branches("p_nom", 3))

    units = ["coal", "gas", "heat", "wind", "trade", "boiler", "closed"]
    network.add(
        "Generator",
        units,
        bus=random.choice(buses, 7),
        p_nom=[500, 300, 120, 2e5, 80, 40, 300],
        sign=[1, 1, 1, 1e-3, 1, -1, 1],
        active=[True] * 6 + [False],
        p_nom_extendable=[False, True] + [False] * 5,
        p_nom_set=[np.nan, 200] + [np.nan] * 5,
        p_min_pu=draw(0, 0.4, units) * [0, 0, 1, 0, -2, 1, 1],
        p_max_pu=draw(0.5, 1, units),
        marginal_cost=draw(10, 60, units) * [1, 1, 1, 1e-4, 1, -1, 1],
        marginal_cost_quadratic=np.array([0.02, 0, 0.1, 0, 0.1, 0, 0]) * (seed % 3 == 0),
        build_year=[0, 0, *random.choice([0, *periods], 5)],
        lifetime=[np.inf, np.inf, 2035, *[np.inf] * 4],
    )
    loads = [*buses, "gone"]
    network.add("Load", loads, bus=[*buses, "a"], p_set=draw(-10, 170, loads), active=[True] * 5 + [False])
    energy = {"p_nom": 30, "max_hours": 100, "state_of_charge_initial": 1500}
    network.add("StorageUnit", ["pump"], bus=random.choice(buses), p_set=draw(-30, 30, ["pump"]), **energy)
    return network


def operating_cost(network):
    """By PyPSA's optimize, or None if no dispatch exists. A branch must not be extendable any more."""
    # PyPSA fails on quadratic costs beside a generator that is never active.
    units = network.components["generators"]
    network.remove("Generator", units.static.index.difference(units.active_assets))
    staged = network.has_investment_periods
    _, condition = network.optimize(
        multi_investment_periods=staged,
        log_to_console=False,
        include_objective_constant=False,
        qp_regularization_value=1e-12,  # the default would price the wind, which is in kW
    )
    assert condition in ("optimal", "infeasible")
    return network.objective if condition == "optimal" else None
