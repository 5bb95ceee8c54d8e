"""On random networks, a random plan is as feasible and as dear to operate as PyPSA finds the expanded network."""

import numpy as np
import pytest

import pp_tnep
from pp_tnep.converters import expand_pypsa, scenarios_from_pypsa

from .networks import operating_cost, random_network


def compare(network, net, seed, **options):
    random, offers = np.random.default_rng(seed), net.tnep_candidate
    circuits = random.integers(offers["committed"], offers["max_circuits"] + 1)
    built = dict(zip(offers.index, circuits.tolist(), strict=True))
    result = pp_tnep.evaluate(net, None, built, losses=False, costs=pp_tnep.Costs(generation=True), **options)
    theirs = operating_cost(expand_pypsa(network, result))
    assert result.res_tnep_stage["feasible"].all() == (theirs is not None)
    if theirs is not None:
        assert result.res_tnep["generation_cost"] == pytest.approx(theirs, rel=1e-4)
    return theirs is not None


@pytest.mark.parametrize("seed", range(3))
def test_scenarios(seed):
    network = random_network(seed)
    net, scenarios = scenarios_from_pypsa(network, None)
    compare(network, net, seed, scenarios=scenarios)
