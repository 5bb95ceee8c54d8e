"""The headers of dates, times and labels, in English and the larger European languages."""

from __future__ import annotations

import re

from ..sheets.cells import fold

_AROUND = (
    "(?:utc|gmt|local|cet|cest|ept|start|starting|begin|beginning|end|ending|ended|from|to|von|bis|of|de|the"
    "|delivery|settlement|trading|operating|oper|opr|market|forecast|no|nr|number|id|index|ofday|ofyear)*"
)
_ROLES = {
    role: re.compile(f"{_AROUND}(?:{words}){_AROUND}")
    for role, words in {
        "year": "year|yr|yyyy|jahr|ano|anno|annee|jaar",
        "month": "month|monat|mes|mois|mese|maand",
        "day": "day|dy|dt|tag|dia|jour|giorno|dag",
        "hour": "hour|hr|he|h|stunde|std|hora|heure|ora|uur",
        "minute": "minutes?|minuto|min",
        "quarter": "quarterhour|qh|viertelstunde",
        "half": "halfhour|hh",
        "period": "period[eo]?|interval[lo]?|sp|isp|ptu|slot|block|quarter",
        "date": "date|datum|fecha|data",
        "time": "(?:date|day)?(?:and)?time(?:stamp|interval)?|fechahora|datahora|(?:datum)?(?:uhr)?zeit(?:stempel|punkt"
        "|raum)?|mtu|tijd|hhmm|t|start|begin|end|from|to|von|bis|utc",
        "zone": "timezone|tz|utcoffset|zeitzone",
        "flag": "dst(?:flag)?|repeatedhour(?:flag)?|weekday|dayofweek|wochentag",
        "label": "|(?:time)?step|snapshots?|unnamed0|label|scenario|szenario|case|season",
    }.items()
}
_END = re.compile(r"end(?:ing|ed)?(?:utc|gmt|local|ept)?$|^(?:he|to|bis|end.*)$|(?<=time|date|zeit)(?:to|bis)$")
_UNIT_ROLES = {"h": "hour", "min": "minute", "s": "second"}


def step_word(header: str) -> str:
    return re.sub(r"[\W_]+", "", fold(re.sub(r"[(\[].*", "", header[:100]) or header[:100]))


def role_named(header: str) -> str | None:
    word = step_word(header)
    role = next((role for role, pattern in _ROLES.items() if pattern.fullmatch(word)), None)
    unit = re.search(r"[(\[](h|min|s)[)\]]", header[:100].lower())
    return _UNIT_ROLES[unit[1]] if unit and role == "time" else role


def names_end(header: str) -> bool:
    """As "Hour ending" and "To" do."""
    return bool(_END.search(step_word(header)))
