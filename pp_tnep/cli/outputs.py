"""The files that the command writes, in the format that each one's suffix names."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from pathlib import Path

import pandapower as pp

from pp_tnep.converters.grids import GRID_SUFFIXES, write_grid
from pp_tnep.converters.pypsa.tables import import_pypsa
from pp_tnep.converters.results import PLAN_SUFFIXES, write_plan
from pp_tnep.converters.sheets.writer import SHEET_SUFFIXES, write_candidates

from ..atomic import check_writable
from ..errors import InputError
from ..search.interrupt import finishing
from .terminal import Terminal

logger = logging.getLogger(__name__)


class Outputs:
    """The files of one command. Each fails by itself, and the failures are raised once all were tried."""

    def __init__(self, terminal: Terminal) -> None:
        self._terminal = terminal
        self.written: list[str] = []
        self.failures: list[str] = []

    def save(self, paths: Sequence[str], write: Callable[[str], object]) -> None:
        """For what a long computation gave: a first Ctrl-C or SIGTERM waits for these."""
        with finishing():
            for path in paths:
                self.write(path, write)

    def write(self, path: str, write: Callable[[str], object]) -> None:
        try:
            write(path)
        except InputError as error:
            self.failures.append(str(error))
        except Exception as error:  # each library has its own for a full disk
            self.failures.append(f"cannot write {path}: {type(error).__name__}: {error}")
        else:
            self.written.append(path)
            self._terminal.record["written"] = self.written

    def close(self) -> None:
        if self.written:
            self._terminal.say(f"\nWrote {', '.join(self.written)}")
        if self.failures:
            raise InputError("\n".join(self.failures))


def saving_as_it_goes(paths: Sequence[str]) -> Callable[[pp.pandapowerNet], None] | None:
    """To those of the outputs that --start reads. One that fails is left for the end, and the search goes on."""
    resumable = [path for path in paths if Path(path).suffix.lower() in (".json", *SHEET_SUFFIXES)]

    def save(expanded: pp.pandapowerNet) -> None:
        for path in list(resumable):
            try:
                write_output(expanded, path)
            except Exception as error:  # each library has its own for a full disk
                resumable.remove(path)
                logger.warning("the plan so far could not be saved to %s: %s", path, error)

    return save if resumable else None


def check_outputs(outputs: Sequence[str], inputs: Sequence[str], known: Sequence[str] = ()) -> None:
    """Raise now what would otherwise be found only after the search."""
    known = known or (*GRID_SUFFIXES, *PLAN_SUFFIXES)
    for path in outputs:
        suffix = Path(path).suffix.lower()
        if suffix not in known:
            raise InputError(f"cannot write {path}: the suffix names the format, and is one of {', '.join(known)}")
        check_writable(path)
        target = Path(path).expanduser()
        if target.exists() and any(Path(name).exists() and target.samefile(name) for name in inputs):
            raise InputError(f"cannot write {path}: it is one of the inputs; choose another name")
        if suffix == ".nc":
            import_pypsa()


def check_report(path: str) -> None:
    """The suffix also keeps a report from taking the place of an input or another output."""
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"cannot write {path}: a report's name ends in .html")
    check_writable(path)


def mark_not_secure(expanded: pp.pandapowerNet) -> None:
    """Every format keeps the status or the name. A plan that fails only in AC is marked too."""
    expanded.res_tnep["status"] = "infeasible"
    expanded.name = f"{expanded.name or 'Plan'} (not secure)"


def write_output(net: pp.pandapowerNet, path: str, origin: str = "") -> None:
    """Write the net to a grid file. A sheet gets its plan, or its candidates if it has no plan."""
    if Path(path).suffix.lower() in GRID_SUFFIXES:
        write_grid(net, path, origin)
    elif "res_tnep" in net:
        write_plan(net, path)
    elif Path(path).suffix.lower() == ".geojson":
        raise InputError(f"cannot write {path}: GeoJSON holds a plan, and this grid has none; 'pp-tnep plan' makes one")
    elif "tnep_candidate" in net:
        write_candidates(net.tnep_candidate, path, net)
        logger.warning("%s holds the candidates, not the grid", path)
    else:
        raise InputError(f"cannot write {path}: a sheet holds a plan or candidates, and this grid has neither")
