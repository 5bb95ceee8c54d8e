"""The headers and units that sheets use, in English, Portuguese and Spanish.

Both are compared without case, accents, spaces or punctuation, with "/" as "per" and "%" as "percent".
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Literal

Kind = Literal["number", "money", "text", "bus", "flag", "count"]
Units = Mapping[str, tuple[str, float]]
"""By unit: the column that a value in that unit goes to, and its factor on the way."""


@dataclass(frozen=True, eq=False)
class Quantity:
    """What a column may hold.

    Attributes:
        name: the column that it goes to, unless `units` names another.
        headers: its names, separated by commas, the most telling first.
        units: the unit "" is the one that goes without saying.
        assumed: the unit taken, with a warning, where a header gives none.
        needs_unit: whether a header without a unit is taken for something else, as "Plant" may hold a name.
    """

    name: str
    kind: Kind
    headers: str
    units: Units = field(default_factory=dict)
    assumed: str | None = None
    needs_unit: bool = False


@dataclass(frozen=True, eq=False)
class Vocabulary:
    """The columns of one kind of table. It needs one quantity of each group in `required`."""

    what: str
    quantities: tuple[Quantity, ...]
    required: tuple[tuple[str, ...], ...]
    sheet_names: str  # a pattern for the name of the sheet that most likely holds it


def _units(column: str, factors: Mapping[str, float]) -> dict[str, tuple[str, float]]:
    return {unit: (column, factor) for units, factor in factors.items() for unit in units.split(" ")}


def _per_length(column: str, factors: Mapping[str, float]) -> dict[str, tuple[str, float]]:
    return {
        f"{unit}per{length}": (column, factor / km)
        for unit, (_, factor) in _units(column, factors).items()
        for length, (_, km) in LENGTHS.items()
    }


LENGTHS = _units(
    "length_km",
    {
        "km kms kilometers kilometres kilometros quilometros": 1,
        "m meters metres metros": 1e-3,
        "mi mile miles milha milhas milla millas": 1.609344,
        "ft feet": 3.048e-4,
        "kft": 0.3048,
    },
)
_PER_UNIT = {"pu perunit perunidad perunidade": 1, "percent pct": 0.01}
_PERCENT = {" percent pct": 1, "pu": 100}
_OHMS = {"ohm ohms ohmios": 1, "mohm": 1e-3}
_MICROSIEMENS = {"us umho microsiemens": 1, "ms": 1e3, "s siemens mho": 1e6}
_NANOFARADS = {"nf": 1, "uf": 1e3, "pf": 1e-3}
_POWER = {"mw mva": 1, "gw gva": 1e3, "kw kva": 1e-3}
_MW = {"mw": 1, "gw": 1e3, "kw": 1e-3}
_CURRENT = {"ka": 1, "a amp amps ampere amperes amperios": 1e-3}
_DEGREES = {" deg degree degrees graus grados": 1, "rad radians": 180 / math.pi}
_MVAR = {"mvar": 1, "kvar": 1e-3}

SUSCEPTANCE = "b, susceptance, susceptancia, bij"
"""Headers that some use for the charging and others for 1 / x."""


def _impedance(symbol: str, headers: str) -> Quantity:
    units = _units(f"{symbol}_pu", _PER_UNIT) | _units(f"{symbol}_ohm", _OHMS)
    return Quantity(symbol, "number", headers, units | _per_length(f"{symbol}_ohm_per_km", _OHMS), "pu")


def _measure(column: str, headers: str, factors: Mapping[str, float], assumed: str | None = None) -> Quantity:
    return Quantity(column, "number", headers, _units(column, factors), assumed)


def _with_unit(column: str, headers: str, factors: Mapping[str, float]) -> Quantity:
    return Quantity(column, "number", headers, _units(column, factors), needs_unit=True)


def _plain(column: str, headers: str) -> Quantity:
    return _measure(column, headers, {" n no un qty circuits index": 1})


def _end(column: str, ends: str, others: str) -> tuple[Quantity, Quantity]:
    """Return the quantities for the bus at one end of a branch, and for its name."""
    words = ends.split(", ")
    nouns = ["bus", "node", "substation", "station", "barra", "no", "nodo", "nudo", "se", "subestacao", "subestacion"]
    forms = ("{end} {noun}", "{noun} {end}", "{noun} de {end}")
    headers = [form.format(end=end, noun=noun) for end in words for noun in nouns for form in forms] + words
    numbers = [f"{header} {word}" for header in headers for word in ("number", "no", "id", "index")]
    names = [f"{header} name" for header in headers]
    names += [f"{word} {header}" for header in headers for word in ("name", "nome", "nombre")]
    return (
        Quantity(column, "bus", ", ".join([*headers, others, *numbers])),
        Quantity(f"{column}_name", "text", ", ".join(names)),
    )


_COST = Quantity(
    "cost",
    "money",
    "cost, costs, investment, investment cost, construction cost, capital cost, capex, total cost, line cost, price, "
    "build cost, inv cost, cij, custo, custo total, custo de investimento, custo de construcao, investimento, preco, "
    "costo, coste, costo total, coste total, costo de inversion, coste de inversion, costo de construccion, "
    "inversion, precio",
)
_NAME = Quantity(
    "name",
    "text",
    "name, nome, nombre, project name, line name, candidate name, project, projeto, proyecto, obra, label, branch id, "
    "line id, candidate id, project id, id, code, codigo, description, descricao, descripcion",
)
_INDEX = Quantity("index", "text", "candidate, index, unnamed 0, candidato, candidata")
_IN_SERVICE = Quantity(
    "in_service",
    "flag",
    "in service, status, br status, active, enabled, available, em servico, ativo, ativa, disponivel, "
    "en servicio, activo, activa, disponible, estado",
)

CANDIDATES = Vocabulary(
    "candidates",
    (
        *_end(
            "from_bus",
            "from, start, origin, sending, source, de, origem, inicial, desde, origen, inicio, envio",
            "f bus, bus0, bus i, node i, barra i, nodo i, bus k, hv bus, bus a, node a, barra a, nodo a, ni, i bus, "
            "fr bus, fr, f node, nudo i, sb, sending end, from end",
        ),
        *_end(
            "to_bus",
            "to, end, destination, receiving, target, para, destino, final, ate, hasta, hacia, fin, llegada, a",
            "t bus, bus j, node j, barra j, nodo j, bus m, lv bus, bus b, node b, barra b, nodo b, nj, j bus, "
            "t node, nudo j, rb, receiving end, to end",
        ),
        Quantity("i", "bus", "i"),
        Quantity("j", "bus", "j"),
        Quantity("bus1", "bus", "bus 1, node 1, barra 1, nodo 1, nudo 1, substation 1"),
        Quantity("bus2", "bus", "bus 2, node 2, barra 2, nodo 2, nudo 2, substation 2"),
        Quantity(
            "corridor",
            "text",
            "from to, de para, desde hasta, corridor, corredor, right of way, line, linha, linea, branch, ramo, rama, "
            "trecho, tramo",
        ),
        _COST,
        _NAME,
        _INDEX,
        _IN_SERVICE,
        _plain(
            "max_circuits",
            "max circuits, maximum circuits, max new circuits, max new, max lines, max new lines, max additions, "
            "max number of circuits, maximum number of circuits, max no of circuits, n max, nij max, max n, "
            "max circuitos, maximo de circuitos, max de circuitos, circuitos max, circuitos maximos, "
            "numero maximo de circuitos, n max de circuitos, no max de circuitos, n max circuitos, no max circuitos, "
            "num max circuitos, max novos, max nuevos, max linhas, max lineas, max adicoes, max adiciones",
        ),
        Quantity("std_type", "text", "std type, standard type, tipo padrao, tipo estandar"),
        Quantity(
            "length_km",
            "number",
            "length, line length, route length, distance, len, l, comprimento, extensao, distancia, longitud, largo",
            LENGTHS,
            "km",
        ),
        _impedance("r", "r, resistance, br r, rij, r1, resistencia"),
        _impedance("x", "x, reactance, br x, xij, x1, reatancia, reactancia"),
        Quantity(
            "b",
            "number",
            f"{SUSCEPTANCE}, charging, line charging, charging b, shunt susceptance, br b, bsh, bc, b1",
            _units("b_pu", _PER_UNIT)
            | _units("b_us", _MICROSIEMENS)
            | _per_length("b_us_per_km", _MICROSIEMENS)
            | _units("b_mvar", _MVAR),
            "pu",
        ),
        Quantity(
            "b_series",
            "number",
            "b series, series susceptance, gamma, susceptancia serie",
            _units("b_series_pu", {"pu perunit": 1}),
            "pu",
        ),
        Quantity(
            "c",
            "number",
            "c, capacitance, capacitancia",
            _units("c_nf", _NANOFARADS) | _per_length("c_nf_per_km", _NANOFARADS),
        ),
        Quantity("g", "number", "g, conductance, condutancia, conductancia", _per_length("g_us_per_km", _MICROSIEMENS)),
        Quantity(
            "rating",
            "number",
            "rating, capacity, limit, thermal limit, thermal rating, normal rating, continuous rating, con, rate a, "
            "rating a, flow limit, max flow, f max, fij max, p max, s max, s nom, capacidade, limite, fluxo maximo, "
            "rate, rate 1, line rating, line capacity, line limit, max capacity, max power, power limit, "
            "rated capacity, transfer capacity, transmission capacity, thermal capacity, nominal capacity, "
            "capacidade maxima, limite termico, capacidad, capacidad maxima, flujo maximo, potencia, potencia maxima",
            _units("rating_mw", _POWER) | _units("max_i_ka", _CURRENT) | _units("rating_pu", {"pu": 1}),
            "MW",
        ),
        _measure(
            "max_i_ka",
            "max i, i max, ampacity, max current, rated current, current, corrente, corrente maxima, corriente, "
            "corriente maxima, ampacidade, ampacidad",
            _CURRENT,
        ),
        _measure(
            "rating_b_mva", "rating b, rate b, rate 2, lte, emergency rating, capacidade de emergencia", _POWER, "MVA"
        ),
        _measure("rating_c_mva", "rating c, rate c, rate 3, ste", _POWER, "MVA"),
        _measure("dc_rating_mw", "dc rating, hvdc rating, dc capacity, capacidade cc, capacidad cc", _POWER, "MW"),
        _measure("dc_reverse_mw", "dc reverse, dc reverse rating, reverse rating", _POWER, "MW"),
        _measure("sn_mva", "sn, rated power, nominal power, power rating, potencia nominal", _POWER, "MVA"),
        _measure("base_mva", "base, s base, base power, potencia base", {" mva": 1, "kva": 1e-3}),
        _measure("vk_percent", "vk, uk, vcc, ucc, short circuit voltage", _PERCENT),
        _measure("vkr_percent", "vkr, ukr", _PERCENT),
        _measure("pfe_kw", "pfe, iron losses", {"kw": 1, "mw": 1e3}),
        _measure("i0_percent", "i0, no load current", _PERCENT),
        _measure("loss_percent", "loss, losses, dc losses, perdas, perdidas", {"percent pct": 1}),
        _measure("max_loading_percent", "max loading, carregamento maximo, carga maxima", _PERCENT),
        _measure("max_loading_percent_nminus1", "max loading percent nminus1, max loading nminus1", _PERCENT),
        _measure("temperature_degree_celsius", "temperature degree celsius, conductor temperature", {" c": 1}),
        _plain("alpha", "alpha"),
        _measure("df", "df, derating factor", {" pu": 1, "percent pct": 0.01}),
        _measure("tap_ratio", "tap ratio, tap, ratio, tr", {" pu": 1}),
        _measure("shift_degree", "shift, phase shift, defasagem, desfase", _DEGREES),
        _measure("max_shift_degree", "max shift, max phase shift, defasagem maxima, desfase maximo", _DEGREES),
        _with_unit("plant_mw", "plant, plant capacity, plant size, potencia da usina, potencia de la central", _MW),
        _measure("cost_per_mwh", "cost per mwh, marginal cost, variable cost", {" permwh": 1}),
        _with_unit("co2_t_per_mwh", "co2, emission factor", {"tpermwh": 1, "kgpermwh gperkwh": 1e-3}),
        Quantity(
            "storage",
            "number",
            "storage, battery, storage capacity, battery capacity, storage power, storage energy, bateria",
            _units("storage_mw", _MW) | _units("storage_mwh", {"mwh": 1, "gwh": 1e3, "kwh": 1e-3}),
            needs_unit=True,
        ),
        _with_unit(
            "efficiency_percent", "efficiency, round trip efficiency, eficiencia", {"percent pct": 1, "pu": 100}
        ),
        _measure("min_angle_degree", "min angle, ang min, angulo minimo", _DEGREES),
        _measure("max_angle_degree", "max angle, ang max, angulo maximo", _DEGREES),
        _measure("outages_per_year", "outages per year, outage rate, failure rate", {" peryear peryr pera": 1}),
        _measure("outage_hours", "outage hours, outage duration, repair time, mttr", {" h hours": 1, "d days": 24}),
        Quantity("group", "text", "group, grupo"),
        _plain("replaces_line", "replaces line, substitui linha, reemplaza linea"),
        _plain("replaces_trafo", "replaces trafo, replaces transformer, substitui trafo, reemplaza trafo"),
        _plain("follows_line", "follows line, segue linha, sigue linea"),
        _plain("earliest_stage", "earliest stage, estagio mais cedo, etapa mas temprana"),
        Quantity("committed", "count", "committed, comprometido, comprometida, decidido, decidida"),
    ),
    required=(("from_bus", "from_bus_name", "corridor"), ("to_bus", "to_bus_name", "corridor"), ("cost",)),
    sheet_names="candidat|^new|^nov[ao]s|^nuev[ao]s",
)

SHUNT_CANDIDATES = Vocabulary(
    "shunt candidates",
    (
        Quantity("bus", "bus", "bus, bus number, bus id, node, substation, barra, nodo, nudo, subestacao, subestacion"),
        Quantity("bus_name", "text", "bus name, nome da barra, nombre de barra, nombre de la barra"),
        _measure("q_mvar", "q, q per step", _MVAR, "Mvar"),
        _measure(
            "size_mvar",
            "size, step size, rating, reactive power, potencia, potencia reativa, potencia reactiva, tamanho, tamano, ",
            _MVAR,
            "Mvar",
        ),
        _measure("capacitor_mvar", "capacitor, capacitor bank, capacitive, condensador, capacitivo", _MVAR, "Mvar"),
        _measure("reactor_mvar", "reactor, inductive, reator, indutivo, inductivo", _MVAR, "Mvar"),
        Quantity("kind", "text", "kind, type, tipo"),
        _plain(
            "max_steps",
            "max steps, maximum steps, steps, n max, max banks, max units, max passos, maximo de passos, passos, "
            "max estagios, max pasos, maximo de pasos, pasos, max escalones, escalones",
        ),
        _COST,
        _NAME,
        _INDEX,
        _IN_SERVICE,
    ),
    required=(("bus", "bus_name"), ("q_mvar", "size_mvar", "capacitor_mvar", "reactor_mvar"), ("cost",)),
    sheet_names="shunt|capacitor|reat|react|condensador",
)
