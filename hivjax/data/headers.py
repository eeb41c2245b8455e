"""What a column's heading says about it."""

import re
import unicodedata

from hivjax.data.periods import calendar_time, text_of
from hivjax.data.sheets import Cell

# Each list is in order of preference.
TIME = ["year", "date", "period", "time period", "time", "time dim", "dim time", "yr", "years", "calendar year",
        "ano", "annee", "jahr", "anno", "fecha", "datum", "t", "quarter", "month", "week", "day"]  # fmt: skip
PARTS_OF_YEAR = {
    "quarter": 4,
    "qtr": 4,
    "q": 4,
    "trimestre": 4,
    "quartal": 4,
    "month": 12,
    "mes": 12,
    "mois": 12,
    "monat": 12,
}
PLACE = ["country name", "country", "location", "location name", "entity", "country or area", "country region",
         "geo name short", "area", "reference area", "geographic area", "countries territories and areas", "economy",
         "pais", "pays", "land", "province", "state", "district", "region", "name"]  # fmt: skip
PLACE_CODE = ["country code", "iso 3", "iso", "iso code", "iso 3 code", "iso 2", "code", "spatial dim value code",
              "spatial dim", "location code", "area id", "area code", "ref area"]  # fmt: skip
_BOUNDS = {
    "lower": {"lower", "low", "lo", "lb", "lcl", "lci", "min", "minimum", "nl"},
    "upper": {"upper", "high", "hi", "ub", "ucl", "uci", "max", "maximum", "nu"},
}
_FILLERS = {
    "bound",
    "limit",
    "ci",
    "ui",
    "95",
    "estimate",
    "est",
    "value",
    "uncertainty",
    "interval",
    "range",
    "central",
    "mid",
}
_NOTES = {"footnote", "footnotes", "note", "notes", "flag", "comment", "comments", "source"}


def folded(text: Cell) -> str:
    """Without letter case, accents or punctuation."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", text_of(text)) if not unicodedata.combining(c))
    return " ".join(re.findall(r"[^\W_]+", plain.casefold()))


def words(heading: Cell) -> list[str]:
    return folded(re.sub(r"(?<=[a-z])(?=[A-Z0-9])|(?<=[A-Z])(?=[0-9])", " ", text_of(heading)[:300])).split()


def find(headings: list[Cell], names: list[str]) -> int | None:
    """The column whose heading is the most preferred of `names`."""
    joined = ["".join(words(heading)) for heading in headings]
    return next((joined.index(key) for name in names if (key := name.replace(" ", "")) in joined), None)


def is_label(heading: Cell) -> bool:
    """Whether a column of numbers only identifies or annotates."""
    text = "".join(words(heading))
    return (
        words(heading)[-1:] in (["id"], ["code"])
        or text.endswith(("translationid", "valuecode"))
        or text in {"index", "unnamed0", *_NOTES}
    )


def bound_of(heading: Cell, value_heading: Cell = "") -> str | None:
    """ "lower" or "upper", if the heading names that bound of the value and nothing else."""
    own, of_value = words(heading), words(value_heading)
    for side, marks in _BOUNDS.items():
        rest = [word for word in own if word not in marks]
        if len(rest) < len(own) and set(rest) <= {*of_value, *_FILLERS} and not marks & set(of_value):
            return side
        if of_value and "".join(own) in {"".join([*of_value, mark]) for mark in marks}:  # written in one case
            return side
    return None


def role_of(suffix: Cell) -> str | None:
    """What a column under a period's heading holds: "value", "lower", "upper" or "note"."""
    if set(words(suffix)) <= _FILLERS:
        return "value"
    return bound_of(suffix) or ("note" if set(words(suffix)) <= _NOTES else None)


def period_heading(heading: Cell, dayfirst: bool = True) -> tuple[float, str] | None:
    """The time and the role, for a heading such as 1990 or 1990_lower."""
    if (time := calendar_time(heading, dayfirst)) is not None:
        return time, "value"
    text = text_of(heading)
    for pattern, at in ((r"(.*\d)[ _.:-]*\(?([^\W\d_][^\d)]*)\)?", 1), (r"([^\W\d_][^\d]*?)[ _.:-]+(\d.*)", 2)):
        if (
            len(text) < 60
            and (m := re.fullmatch(pattern, text))
            and (time := calendar_time(m[at], dayfirst)) is not None
        ):
            return time, role_of(m[3 - at]) or m[3 - at].strip()
    return None
