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
from ..flat.injections import UNLIMITED_MW
from .mending import free_slacks, rate_impedances

logger = logging.getLogger(__name__)

_NEEDED = {"eq": "equipment (EQ)", "ssh": "steady-state hypothesis (SSH)"}
_NO_LIMIT = 1e30  # exporters write the largest float, which JSON cannot hold
_PASSIVE = ("ACLineSegment", "DCLineSegment", "EquivalentBranch", "SeriesCompensator", "PowerTransformer")


def read_cgmes(path: FilePath) -> pp.pandapowerNet:
    """`path` is a folder with all the profiles' XML files."""
    from pandapower.converter.cim.cim2pp.from_cim import from_cim_dict
    from pandapower.converter.cim.cim_classes import CimParser

    place = Path(path).expanduser()
    files = sorted(file for file in place.iterdir() if file.suffix.lower() == ".xml") if place.is_dir() else [place]
    version = "3.0" if any(b"CIM100" in read_head(file, 5000) for file in files) else "2.4.15"
    try:
        parser = CimParser(cgmes_version=version)
        parser.parse_files(file_list=list(map(str, files)), prepare_cim_net=True)
        if missing := [title for profile, title in _NEEDED.items() if profile not in parser.file_names]:
            cure = "give the folder or zip archive with all of the model's files, and the boundary set"
            raise InputError(f"{path} is CGMES without the profile {listing(missing)}: {cure}")
        if version == "3.0":
            _complete_in_service(parser.get_cim_dict())
        parser.set_cim_data_types()
        net = from_cim_dict(parser, cim_version=version, sn_mva=BASE_MVA, create_tap_controller=False)
    except InputError:
        raise
    except Exception as error:  # from lxml, or from pandas inside the converter
        raise InputError(f"{path}: pandapower cannot convert this CGMES ({type(error).__name__}: {error})") from error
    if net.bus.empty:
        raise InputError(f"{path} is CGMES without nodes: add the topology (TP) to it")
    if len(unknown := net.bus["name"][net.bus["vn_kv"].isna()]):
        raise InputError(f"{path}: the nodes {listing(unknown)} have no base voltage; add the boundary set (EQ_BD)")
    converters = sum(len(parser.get_cim_dict()["eq"].get(kind, ())) for kind in ("CsConverter", "VsConverter"))
    if converters > 2 * len(net.dcline):
        logger.warning("%s: %d HVDC converters gave only %d DC lines", path, converters, len(net.dcline))
    net.pop("report_container", None)  # it cannot be saved
    net.name = place.stem
    rate_impedances(net, _current_limits_mva(net, parser.get_cim_dict()), path)
    for table in (own for own in net.values() if isinstance(own, pd.DataFrame)):
        for column, values in table.select_dtypes(float).items():
            table[column] = values.mask(values.abs() > _NO_LIMIT, np.sign(values) * UNLIMITED_MW)
    # The converter calls a machine controllable if it controls a voltage.
    for table in (net.gen, net.sgen):
        has_range = numbers(table, "max_p_mw") > numbers(table, "min_p_mw", 0)
        table["controllable"] = has_range & (texts(table, "origin_class") == "SynchronousMachine")
    net.gen["controllable"] |= net.gen["slack"].astype(bool)
    for column in ("vm_from_pu", "vm_to_pu"):  # 0 for a converter that holds no voltage
        net.dcline[column] = net.dcline[column].where(net.dcline[column] > 0, 1.0)
    free_slacks(net, path)
    return net


def _complete_in_service(cim: dict[str, Any]) -> None:
    """Version 3 states `inService` under an object's own class, under `Equipment`, or not at all.

    The converter looks in one place for each class, and takes silence for out of service.
    """
    ssh, passive = cim["ssh"], [cim["eq"][kind] for kind in _PASSIVE]
    off = [
        own["rdfId"][own["inService"].astype(str).str.lower() == "false"] for own in ssh.values() if "inService" in own
    ]
    ssh["Equipment"] = pd.concat([own[["rdfId"]] for own in passive], ignore_index=True).assign(inService=True)
    for own in (
        *(own for own in ssh.values() if "inService" in own),
        cim["eq"]["ACLineSegment"],
        cim["eq"]["DCLineSegment"],
    ):
        own["inService"] = ~own["rdfId"].isin(pd.concat(off))


def _current_limits_mva(net: pp.pandapowerNet, cim: dict[str, Any]) -> Floats:
    """The lowest at either end of each impedance, as the converter takes it for a line."""
    equipment = cim["eq"]
    limits = equipment["CurrentLimit"].set_index("rdfId")
    ampere = pd.Series(numbers(limits, "value"), limits.index)
    if "CurrentLimit" in cim["ssh"]:
        ampere = cim["ssh"]["CurrentLimit"].set_index("rdfId")["value"].astype(float).combine_first(ampere)
    terminal = limits["OperationalLimitSet"].map(equipment["OperationalLimitSet"].set_index("rdfId")["Terminal"])
    owner = terminal.map(equipment["Terminal"].set_index("rdfId")["ConductingEquipment"])
    lowest = ampere.reindex(limits.index).groupby(owner).min().reindex(texts(net.impedance, "origin_id"))
    return np.sqrt(3) * net.bus["vn_kv"].loc[net.impedance["from_bus"]].to_numpy(float) * lowest.to_numpy(float) / 1000
