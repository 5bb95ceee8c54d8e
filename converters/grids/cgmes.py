"""CGMES 2.4.15 and 3.0, through pandapower's converter."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import Any

import numpy as np
import pandapower as pp
import pandas as pd

from pp_tnep.errors import InputError
from pp_tnep.model.problem.grid import BASE_MVA, Floats
from pp_tnep.tables.columns import listing, numbers, texts

from ..files import FilePath, read_head
from .mending import free_slacks, rate_impedances

logger = logging.getLogger(__name__)

_NEEDED = {"eq": "equipment (EQ)", "ssh": "steady-state hypothesis (SSH)"}


def read_cgmes(path: FilePath) -> pp.pandapowerNet:
    """`path` is a folder with all the profiles' XML files."""
    from pandapower.converter.cim.cim2pp.from_cim import from_cim_dict
    from pandapower.converter.cim.cim_classes import CimParser

    place = Path(path).expanduser()
    files = sorted(file for file in place.iterdir() if file.suffix.lower() == ".xml") if place.is_dir() else [place]
    version = "3.0" if any(b"CIM100" in read_head(file, 5000) for file in files) else "2.4.15"
    try:
        parser = CimParser(cgmes_version=version)
        parser.parse_files(file_list=list(map(str, files)), prepare_cim_net=True, set_data_types=True)
        if missing := [title for profile, title in _NEEDED.items() if profile not in parser.file_names]:
            cure = "give the folder or zip archive with all of the model's files, and the boundary set"
            raise InputError(f"{path} is CGMES without the profile {listing(missing)}: {cure}")
        net = from_cim_dict(parser, cim_version=version, sn_mva=BASE_MVA, create_tap_controller=False)
    except InputError:
        raise
    except Exception as error:  # from lxml, or from pandas inside the converter
        raise InputError(f"{path}: pandapower cannot convert this CGMES ({type(error).__name__}: {error})") from error
    if net.bus.empty:
        raise InputError(f"{path} is CGMES without nodes: add the topology (TP) to it")
    net.pop("report_container", None)  # it cannot be saved
    net.name = place.stem
    rate_impedances(net, _current_limits_mva(net, parser.get_cim_dict()), path)
    # The converter calls a machine controllable if it controls a voltage.
    for table in (net.gen, net.sgen):
        has_range = numbers(table, "max_p_mw") > numbers(table, "min_p_mw", 0)
        table["controllable"] = has_range & (texts(table, "origin_class") == "SynchronousMachine")
    net.gen["controllable"] |= net.gen["slack"].astype(bool)
    free_slacks(net, path)
    return net


def _current_limits_mva(net: pp.pandapowerNet, cim: dict[str, Any]) -> Floats:
    """The lowest at either end of each impedance, as the converter takes it for a line."""
    equipment = cim["eq"]
    limits = equipment["CurrentLimit"].set_index("rdfId")
    ampere = pd.Series(numbers(limits, "value", numbers(limits, "normalValue")), limits.index)
    if "CurrentLimit" in cim["ssh"]:
        ampere = cim["ssh"]["CurrentLimit"].set_index("rdfId")["value"].astype(float).combine_first(ampere)
    terminal = limits["OperationalLimitSet"].map(equipment["OperationalLimitSet"].set_index("rdfId")["Terminal"])
    owner = terminal.map(equipment["Terminal"].set_index("rdfId")["ConductingEquipment"])
    lowest = ampere.reindex(limits.index).groupby(owner).min().reindex(texts(net.impedance, "origin_id"))
    return np.sqrt(3) * net.bus["vn_kv"].loc[net.impedance["from_bus"]].to_numpy(float) * lowest.to_numpy(float) / 1000
