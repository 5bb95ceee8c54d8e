import gc
import pickle
import sys
from functools import cache

import pandapower as pp
import pytest

import pp_tnep
from tests.ac.nets import feeder, offer_line
from tests.tables import nets

HOSTILE = (
    "<script>alert(1)</script>",
    r"$\broken{$",
    "_</svg>&amp;\x1b[2J\x00",
    "東京 {{ 7 * 7 }}",
    '"><img src=x>',
    "a\nb",
)


def pytest_collection_finish():
    """A tenth of the run went into building empty nets, and as much into scanning the libraries for garbage."""
    create = pp.create_empty_network
    stored = cache(lambda *arguments, **keywords: pickle.dumps(create(*arguments, **keywords)))
    for module in list(sys.modules.values()):
        if getattr(module, "__dict__", {}).get("create_empty_network") is create:
            module.create_empty_network = lambda *arguments, **keywords: pickle.loads(stored(*arguments, **keywords))
    gc.freeze()
    gc.set_threshold(20_000)


@pytest.fixture(scope="session")
def garver_plan():
    """No test may change a result that these fixtures return."""
    return nets.reloaded(pp_tnep.plan(nets.garver(), losses=False))


@pytest.fixture(scope="session")
def staged_plan():
    """Every name that a user can give is an attempt at markup."""
    net = nets.garver()
    net.name, net.bus["name"], net.tnep_candidate["name"] = HOSTILE[0], HOSTILE, HOSTILE[4]
    stages = [pp_tnep.Stage(name, 0.9**k, (0.58, 0.8, 1.0)[k]) for k, name in enumerate(HOSTILE[:3])]
    scenarios = [pp_tnep.Scenario(HOSTILE[4], 100), pp_tnep.Scenario(HOSTILE[1], 8660, 0.6)]
    return nets.reloaded(pp_tnep.plan(net, losses=False, stages=stages, scenarios=scenarios, method="vgch"))


@pytest.fixture(scope="session")
def ac_plan():
    """The DC model sees no need for the capacitor."""
    net = feeder(q_mvar=35.0)
    offer_line(net, 0, 1, cost=20)
    pp_tnep.create_shunt_candidate(net, 1, q_mvar=-20, cost=1, max_steps=2)
    return nets.reloaded(pp_tnep.plan(net, ac=True))
