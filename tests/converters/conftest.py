import copy
import functools

import pandapower as pp
import pytest

_empty = functools.cache(pp.create_empty_network)


@pytest.fixture(autouse=True)
def _empty_nets_are_copied(monkeypatch):
    """Making one takes longer than reading a small file."""

    def create(name="", **options):
        net = copy.deepcopy(_empty(**options))
        net.name = name
        return net

    monkeypatch.setattr(pp, "create_empty_network", create)
