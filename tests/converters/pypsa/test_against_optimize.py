"""On random networks, a random plan is as feasible and as dear to operate as PyPSA finds the expanded network."""

import numpy as np
import pandas as pd
import pytest

import pp_tnep
from pp_tnep.converters import expand_pypsa, scenarios_from_pypsa, study_from_pypsa

from .networks import operating_cost, random_network


def compare(network, net, seed, **options):
    random, offers = np.random.default_rng(seed), net.tnep_candidate
    last = random.integers(offers["committed"], offers["max_circuits"] + 1)
    first = offers.get("earliest_stage", 0 * offers["cost"]).fillna(0)
    stage = np.where(offers["committed"] > 0, first, random.integers(first, len(options.get("stages", [0]))))
    built = pd.DataFrame({"candidate": offers.index, "stage": stage.astype(int), "circuits": last})
    result = pp_tnep.evaluate(net, None, built, losses=False, costs=pp_tnep.Costs(generation=True), **options)
    theirs = operating_cost(expand_pypsa(network, result))
    assert result.res_tnep_stage["feasible"].all() == (theirs is not None)
    if theirs is not None:
        assert result.res_tnep["generation_cost"] == pytest.approx(theirs, rel=1e-4)
    return theirs is not None


def test_scenarios():
    network = random_network(1)
    net, scenarios = scenarios_from_pypsa(network, None)
    assert compare(network, net, 1, scenarios=scenarios)


def test_investment_periods():
    network = random_network(5, (2030, 2040))
    net, options = study_from_pypsa(network)
    assert compare(network, net, 5, **options)
