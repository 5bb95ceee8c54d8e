"""Planning cases as plain arrays, read without any pp_tnep or pandapower code."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

BASE_MVA = 100.0
CASES = Path(__file__).resolve().parents[2] / "pp_tnep" / "cases" / "data"


@dataclass(frozen=True)
class Case:
    """Buses by position. A corridor holds identical circuits; impedances are per circuit."""

    load_mw: np.ndarray
    gen_max_mw: np.ndarray
    start: np.ndarray
    end: np.ndarray
    existing: np.ndarray
    max_new: np.ndarray
    r_pu: np.ndarray
    x_pu: np.ndarray
    shift_rad: np.ndarray
    rating_mw: np.ndarray
    cost: np.ndarray

    def grown(self, load: float, gen: float = 1.0) -> Case:
        return replace(self, load_mw=self.load_mw * load, gen_max_mw=self.gen_max_mw * gen)

    @property
    def loss_factor(self) -> np.ndarray:
        """q in `loss = q * flow**2` for one circuit, per unit: g * x**2."""
        r = np.maximum(self.r_pu, 0)
        return r * self.x_pu**2 / (r**2 + self.x_pu**2)


def classic(name: str, redispatch: bool = True) -> Case:
    """One of the folders under pp_tnep/cases/data. Bus k has position k - 1."""
    buses = pd.read_csv(CASES / name / "buses.csv")
    rows = pd.read_csv(CASES / name / "corridors.csv")
    return Case(
        load_mw=buses.load_mw.to_numpy(float),
        gen_max_mw=buses["gen_max_mw" if redispatch else "gen_fixed_mw"].to_numpy(float),
        start=rows.from_bus.to_numpy() - 1,
        end=rows.to_bus.to_numpy() - 1,
        existing=rows.existing.to_numpy(),
        max_new=rows.max_new.to_numpy(),
        r_pu=rows.r_pu.to_numpy(float),
        x_pu=rows.x_pu.to_numpy(float),
        shift_rad=np.zeros(len(rows)),
        rating_mw=rows.rating_mw.to_numpy(float),
        cost=rows.cost_musd.to_numpy(float),
    )


def matrix(text: str, name: str) -> np.ndarray:
    """A matrix of a tidy MATPOWER file, such as PGLib's. Not a general parser."""
    found = re.search(rf"^mpc\.{name} = \[(.*?)^\];", text, re.S | re.M)
    if found is None:
        raise ValueError(f"no mpc.{name} in the file")
    lines = (line.split("%")[0].replace(";", " ").split() for line in found.group(1).splitlines())
    return np.array([line for line in lines if line], dtype=float)


def stressed(path: Path) -> Case:
    """A file written by stress_case.py: ne_branch row k duplicates branch row k."""
    text = path.read_text()
    bus, gen, branch, new = (matrix(text, name) for name in ("bus", "gen", "branch", "ne_branch"))
    position = pd.Index(bus[:, 0])
    tap = np.where(branch[:, 8] == 0, 1.0, branch[:, 8])
    return Case(
        load_mw=bus[:, 2] + bus[:, 4],
        gen_max_mw=np.bincount(position.get_indexer(gen[:, 0]), gen[:, 8], len(bus)),
        start=position.get_indexer(branch[:, 0]),
        end=position.get_indexer(branch[:, 1]),
        existing=np.ones(len(branch), int),
        max_new=np.ones(len(branch), int),
        r_pu=branch[:, 2] * tap,
        x_pu=branch[:, 3] * tap,
        shift_rad=np.radians(branch[:, 9]),
        rating_mw=branch[:, 5],
        cost=new[:, 13],
    )
