"""What a header means: its quantity and its unit."""

from __future__ import annotations

import difflib
import re
from dataclasses import dataclass, replace
from functools import cache, lru_cache

from .cells import fold
from .vocabulary import LENGTHS, Quantity, Vocabulary

_LONGEST_HEADER = 120
_SYMBOLS = str.maketrans(
    {"ω": "ohm", "μ": "u", "%": "percent", "/": "per", "°": "deg", "$": "usd", "€": "eur", "£": "gbp"}
)
_BRACKETS = re.compile(r"[(\[{]([^)\]}]*)[)\]}]?")
# What may stand beside a unit and changes nothing.
_ASIDES = re.compile(
    r"(?:on|at|base|na base|en base)?(?<!\d)100mva(?:base)?|per(?:circuito?|line|linha|linea|step|passo|paso|bank)"
)
_MONEY = re.compile(
    r"(?:usd|us|euros?|eur|gbp|brl|r(?=usd)|reais|dollars?|dolares|pesos|cop|clp|mxn|ars|pen|inr|cny|chf|cad|aud|"
    r"millions?|millones|milhoes|thousands?|miles|mil|mio|mi|bn|de|[kmx]|10e?\d|000)*+"
)
_PER_LENGTH = re.compile("per(" + "|".join(sorted(LENGTHS, key=len, reverse=True)) + ")(?![wv])")
_PER_YEAR = re.compile("per(?:year|yr|annum|ano|a$)")


@dataclass(frozen=True)
class Meaning:
    """A header, understood. `target` is None where the quantity is known and the unit is not."""

    quantity: Quantity
    unit: str
    target: str | None
    factor: float = 1.0
    rank: int = 0  # of the header among the quantity's names
    assumed: bool = False


@lru_cache(maxsize=4096)
def squash(text: str) -> str:
    """Return the form in which headers and units are compared."""
    words = re.sub(r"(?<![^\W_])por(?![^\W_])", "per", fold(text[:_LONGEST_HEADER]))
    return re.sub(r"[\W_]+", "", words.translate(_SYMBOLS))


@lru_cache(maxsize=4096)
def understand(header: str, vocabulary: Vocabulary) -> Meaning | None:
    """Return the meaning of a header such as "x_pu", "Reatância (Ω/km)" or "Cost per km [k€]"."""
    header = header[:_LONGEST_HEADER]
    name, bracketed = squash(_BRACKETS.sub(" ", header)), bracketed_unit(header)
    known = _headers(vocabulary)
    for length in range(len(name), -1, -1):
        if name[:length] not in known:
            continue
        quantity, rank = known[name[:length]]
        rest = _ASIDES.sub("", re.sub("^(?:in|em|en)(?!r$)(?=.)", "", name[length:]))
        if not length and not rest + bracketed:
            continue
        # "Cost per km (k€)" and "X per km (ohm)" have their unit in two halves.
        meaning = with_unit(quantity, rest if rest == bracketed else bracketed + rest)
        if quantity.kind == "money":
            is_unit = not rest or is_money(rest)
        elif quantity.needs_unit and not meaning.unit:
            is_unit = False
        elif quantity.units:
            is_unit = meaning.target is not None or (length > 0 and (not rest or _is_unit(rest, vocabulary)))
        else:
            is_unit = not rest
        if is_unit:
            return replace(meaning, rank=rank)
    return None


def bracketed_unit(header: str) -> str:
    return _ASIDES.sub("", squash(" ".join(_BRACKETS.findall(header[:_LONGEST_HEADER]))))


def with_unit(quantity: Quantity, unit: str) -> Meaning:
    if quantity.kind == "money":
        return _money(quantity, unit)
    if not quantity.units:
        return Meaning(quantity, unit, quantity.name)
    if unit in quantity.units:
        return Meaning(quantity, unit, *quantity.units[unit])
    if not unit and quantity.assumed:
        return Meaning(quantity, unit, *quantity.units[quantity.assumed.lower()], assumed=True)
    return Meaning(quantity, unit, None)


def is_unit_cell(text: str, vocabulary: Vocabulary) -> bool:
    """Whether a cell can stand in a row of units under the header."""
    unit = _ASIDES.sub("", squash(text))
    in_brackets = text.startswith(("(", "["))
    return in_brackets or _is_unit(unit, vocabulary) or is_money(unit)


def is_money(unit: str) -> bool:
    """Whether a squashed unit is a currency with its scale, such as "kusd" or "meurperkm"."""
    return bool(_MONEY.fullmatch(unit.partition("per")[0]))


def nearest_header(header: str, vocabulary: Vocabulary) -> str | None:
    """Return the column that a misspelt header most likely stands for."""
    known = _headers(vocabulary)
    close = difflib.get_close_matches(squash(_BRACKETS.sub(" ", header)), known, n=1, cutoff=0.85)
    return known[close[0]][0].name if close else None


def _money(quantity: Quantity, unit: str) -> Meaning:
    """Any currency will do, since results come in the same one. A price per km or per MW is another matter."""
    per_length = _PER_LENGTH.search(unit)
    rest = _PER_YEAR.sub("", _PER_LENGTH.sub("", unit, count=1))
    if re.search("per|km|mw|mva|kw|kva", rest):
        return Meaning(quantity, unit, None)
    if per_length:
        return Meaning(quantity, unit, "cost_per_km", 1 / LENGTHS[per_length[1]][1])
    return Meaning(quantity, unit, "cost")


def _is_unit(text: str, vocabulary: Vocabulary) -> bool:
    """Whether text is the unit of some quantity, or such a unit per something."""
    unit = text.partition("per")[0]
    return any(
        text in quantity.units or (len(unit) > 1 and unit in quantity.units) for quantity in vocabulary.quantities
    )


@cache
def _headers(vocabulary: Vocabulary) -> dict[str, tuple[Quantity, int]]:
    known: dict[str, tuple[Quantity, int]] = {}
    for quantity in vocabulary.quantities:
        for rank, header in enumerate(quantity.headers.split(", ")):
            known.setdefault(squash(header), (quantity, rank))
    return known
