"""The DC grids of MatACDC, PowerModelsACDC and FlexPlan, as far as they consist of point-to-point links."""

from __future__ import annotations

import networkx as nx
import numpy as np
import pandas as pd

from ..flat.injections import UNLIMITED_MW
from .branches import check_buses
from .case import Case, listed

_BUS = "busdc_i grid pdc"
_CONVERTER = (
    "busdc_i busac_i type_dc type_ac p_g q_g islcc vtar rtf xtf transformer tm bf filter rc xc reactor basekvac vmmax "
    "vmmin imax status lossa lossb losscrec losscinv droop pdcset vdcset dvdcset pacmax pacmin qacmax qacmin cost"
)
_BRANCH = "fbusdc tbusdc r l c ratea rateb ratec status cost"
_MATACDC_BUS = "busdc_i busac_i grid pdc vdc basekvdc vdcmax vdcmin cdc"
_MATACDC_CONVERTER = (
    "busdc_i type_dc type_ac p_g q_g vtar rtf xtf bf rc xc basekvac vmmax vmmin imax status lossa lossb losscrec"
)
_DEFAULTS = {"status": 1.0, "pacmax": np.inf, "pacmin": -np.inf, "imax": np.inf}
_HOLDS_POWER = 1


class DcGrid:
    """`live` tells by number whether an AC bus is in service. A link loses the share that it loses at its rating."""

    def __init__(self, case: Case, base_mva: float, live: pd.Series) -> None:
        self._case, self._base_mva, self._live = case, base_mva, live
        poles = case.numbers("dcpol")
        self._poles = 1.0 if poles.size == 1 and poles.item() == 1 else 2.0
        matacdc = case.numbers(self._name("busdc")).shape[1] == len(_MATACDC_BUS.split())
        buses = self._table("busdc", _MATACDC_BUS if matacdc else _BUS, "busdc_i")
        case.take(self._name("busdc_ne"))
        if len(fed := buses["busdc_i"][buses["pdc"] != 0]):
            case.warn(f"the power Pdc at DC buses {listed(fed)} was left out")
        self._converters = self._read_converters("convdc", buses if matacdc else None)
        self._offered = self._read_converters("convdc_ne", None)
        self._branches, self._new = (self._read_branches(name) for name in ("branchdc", "branchdc_ne"))
        case.raise_problems()
        self._used_mw: dict[float, float] = {}
        self.links = pd.DataFrame([link for part in self._parts() for link in self._links(part)])
        case.raise_problems()

    def candidates(self) -> pd.DataFrame:
        """A link for each row of `branchdc_ne`, priced with the converters that it needs."""
        rows = []
        for row, branch in self._new.iterrows():
            ends = [self._converter_for(row, branch, end) for end in ("fbusdc", "tbusdc")]
            if ends[0] is None or ends[1] is None:
                continue
            rating = min(branch["rating"], ends[0]["rating"], ends[1]["rating"])
            link = self._link(ends[0], ends[1], rating, branch["r"], f"branchdc_ne {row + 1}")
            rows.append(link | {"dc_rating_mw": rating, "cost": branch["cost"] + ends[0]["cost"] + ends[1]["cost"]})
        self._case.raise_problems()
        ends = pd.concat([self._new["fbusdc"], self._new["tbusdc"]])
        if len(shared := ends[ends.duplicated() | ends.isin(list(self._used_mw))].unique()):
            self._case.warn(
                f"several DC branches may meet at DC buses {listed(shared)}: each candidate is a link of its own, "
                "which shares no new converter and follows no DC voltage law"
            )
        if len(idle := self._offered.index[~self._offered["busdc_i"].isin(ends)]):
            self._case.warn(f"convdc_ne rows {listed(idle + 1)} are at no row of branchdc_ne, and were left out")
        return pd.DataFrame(rows).assign(max_circuits=1) if rows else pd.DataFrame()

    def _name(self, name: str) -> str:
        """Some files say dcbus, dcconv and dcbranch."""
        other = "dc" + name.replace("dc", "")
        return other if other in self._case.fields and name not in self._case.fields else name

    def _table(self, name: str, columns: str, required: str) -> pd.DataFrame:
        case, name = self._case, self._name(name)
        values = case.numbers(name)
        given = [word.lower() for word in (len(values) and case.fields[name].column_names) or columns.split()]
        names = given[: values.shape[1]]
        if len(values) and (missing := [column for column in required.split() if column not in names]):
            case.report(name, None, None, f"lacks the column {listed(missing)}")
            case.raise_problems()
        table = pd.DataFrame(values[:, : len(names)], columns=names)
        table = table.loc[:, ~table.columns.duplicated()].filter(columns.split())
        case.check_finite(name, table, may_be_infinite=("pacmax", "pacmin", "qacmax", "qacmin", "imax", "ratea"))
        return table.assign(**{key: _DEFAULTS.get(key, 0.0) for key in columns.split() if key not in table})

    def _in_use(self, name: str, table: pd.DataFrame) -> pd.DataFrame:
        """As in `ne_branch`, status 0 in every row of candidates means "not built yet"."""
        return table if name.endswith("_ne") and not table["status"].any() else table[table["status"] != 0]

    def _read_branches(self, name: str) -> pd.DataFrame:
        table = self._table(name, _BRANCH, "fbusdc tbusdc ratea" + " cost" * name.endswith("_ne"))
        for column in ("r", "ratea", "cost"):
            self._case.check(self._name(name), table[column], ~(table[column] < 0), "is negative")
        return self._in_use(name, table.assign(rating=table["ratea"].replace(0, np.inf).clip(upper=UNLIMITED_MW)))

    def _read_converters(self, name: str, matacdc_buses: pd.DataFrame | None) -> pd.DataFrame:
        if matacdc_buses is None:
            table = self._table(name, _CONVERTER, "busdc_i busac_i" + " cost" * name.endswith("_ne"))
        else:
            table = self._table(name, f"{_MATACDC_CONVERTER} losscinv", "busdc_i")
            at = matacdc_buses.drop_duplicates("busdc_i").set_index("busdc_i")["busac_i"]
            table = table.assign(busac_i=table["busdc_i"].map(at).fillna(-1), pacmax=np.inf, pacmin=-np.inf, cost=0.0)
        check_buses(self._case, self._name(name), table[["busac_i"]], self._live)
        stated = np.maximum(table["pacmax"].abs(), table["pacmin"].abs()).replace(0, np.inf)
        rating = stated.where(np.isfinite(stated), table["imax"].where(table["imax"] > 0) * self._base_mva)
        return self._in_use(name, table.assign(rating=rating.fillna(np.inf).clip(upper=UNLIMITED_MW)))

    def _parts(self) -> list[nx.Graph]:
        """The DC grids that stand. An edge holds the rows of its parallel branches."""
        graph = nx.Graph()
        graph.add_nodes_from(self._converters["busdc_i"])
        for ends, rows in self._branches.groupby(
            [self._branches[["fbusdc", "tbusdc"]].agg(end, axis=1) for end in ("min", "max")]
        ):
            graph.add_edge(*ends, rows=rows)
        return [graph.subgraph(buses) for buses in nx.connected_components(graph)]

    def _links(self, part: nx.Graph) -> list[dict[str, object]]:
        """A link for each parallel branch between two stations, or one for branches in series or for none."""
        converters = self._converters[self._converters["busdc_i"].isin(list(part))]
        stations = [rows for _, rows in converters.groupby(["busdc_i", "busac_i"], sort=False)]
        if len(stations) < 2:
            return []
        if len(stations) > 2 or not nx.is_tree(part):
            kind = "multi-terminal" if nx.is_tree(part) else "meshed"
            message = f"joins DC buses {listed(sorted(part))} in a {kind} DC grid, which is not modelled: "
            cure = "only point-to-point links are. Put rows of dcline in its place, or set its status to 0"
            self._case.report(self._name("branchdc"), None, None, message + cure)
            return []
        start, end = (self._station(rows) for rows in stations)
        path = nx.shortest_path(part, start["busdc_i"], end["busdc_i"])
        sections = [part.edges[edge]["rows"] for edge in nx.utils.pairwise(path)]
        if len(sections) == 1:
            circuits = list(zip(sections[0]["rating"], sections[0]["r"], strict=True))
        else:
            rating = min((rows["rating"].sum() for rows in sections), default=UNLIMITED_MW)
            circuits = [(rating, sum(rows["r"].mean() / len(rows) for rows in sections))]
        total = sum(rating for rating, _ in circuits)
        most = min(total, start["rating"], end["rating"])
        self._used_mw |= dict.fromkeys(path, most)
        asked = [sign * own["p_g"] for sign, own in ((-1, start), (1, end)) if own["type_dc"] == _HOLDS_POWER]
        sent = next((mw for mw in asked if abs(mw) <= most), 0.0)
        name = f"DC {path[0]:g}-{path[-1]:g}"
        return [
            self._link(start, end, most * rating / total, r, name)
            | {"p_mw": sent * rating / total, "max_p_mw": most * rating / total, "min_p_mw": -most * rating / total}
            for rating, r in circuits
        ]

    @staticmethod
    def _station(converters: pd.DataFrame) -> pd.Series:
        """Converters side by side, as one."""
        station = converters.iloc[0].copy()
        station[["rating", "p_g", "lossa"]] = converters[["rating", "p_g", "lossa"]].sum()
        station["losscrec"] /= len(converters)
        return station

    def _converter_for(self, row: int, branch: pd.Series, end: str) -> pd.Series | None:
        """The cheapest that carries the branch's rating, else the largest. Room in one that stands is free."""
        bus, options = branch[end], []
        if len(standing := self._converters[self._converters["busdc_i"] == bus]):
            station = self._station(standing)
            station[["rating", "cost"]] = [station["rating"] - self._used_mw.get(bus, 0.0), 0.0]
            options.append(station)
        options += [offer for _, offer in self._offered[self._offered["busdc_i"] == bus].iterrows()]
        if not options or len({option["busac_i"] for option in options}) > 1:
            fault = "converters to several AC buses" if options else "no converter"
            message = f"DC bus {bus:g} has {fault}, as in a meshed DC grid; only point-to-point links are modelled"
            self._case.report(self._name("branchdc_ne"), row, end, message)
            return None
        best = min(options, key=lambda option: (-min(option["rating"], branch["rating"]), option["cost"]))
        if best["rating"] <= 0:
            self._case.warn(f"branchdc_ne row {row + 1} was left out: the converter at DC bus {bus:g} has no room")
            return None
        return best

    def _link(self, start: pd.Series, end: pd.Series, rating_mw: float, r_pu: float, name: str) -> dict[str, object]:
        mw = rating_mw if rating_mw < UNLIMITED_MW else self._base_mva
        lost_mw = r_pu * mw**2 / self._base_mva / self._poles
        for converter in (start, end):
            ka = mw / (np.sqrt(3) * converter["basekvac"]) if converter["basekvac"] > 0 else 0.0
            lost_mw += converter["lossa"] + converter["lossb"] * ka + converter["losscrec"] * ka**2
        ends = {"from_bus": int(start["busac_i"]), "to_bus": int(end["busac_i"])}
        live = bool(self._live[list(ends.values())].all())
        return {"name": name, **ends, "loss_percent": 100 * lost_mw / mw, "in_service": live}
