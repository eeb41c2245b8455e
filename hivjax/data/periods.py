"""Years, quarters, months and dates as a decimal year. A period is placed at its start."""

import calendar
import datetime
import re
from collections.abc import Sequence

from hivjax.data.sheets import Cell
from hivjax.errors import DataError

_YEAR = r"(1[89]\d\d|2[01]\d\d)"
_MONTH_NAMES = "january february march april may june july august september october november december"
_MONTHS = {name[:letters]: i for i, name in enumerate(_MONTH_NAMES.split(), 1) for letters in (3, 4, 9)}
_CLOCK = r"(?:[t ]\d\d?:\d\d(?::[\d.]+)?(?: ?[ap]m)?(?:z|[+-]\d\d:?\d\d)?)?"
_SHORT_DATE = re.compile(rf"(\d\d?)[-/.] ?(\d\d?)[-/.] ?{_YEAR}{_CLOCK}")


def _date(year: int, month: int, day: int) -> float | None:
    try:
        days = datetime.date(year, month, day).timetuple().tm_yday - 1
    except ValueError:
        return None
    return year + days / (365 + calendar.isleap(year))


def text_of(cell: Cell) -> str:
    return f"{cell:.12g}" if isinstance(cell, float) else cell


def calendar_time(cell: Cell, dayfirst: bool = True) -> float | None:
    """None if the cell is not a calendar time."""
    text = text_of(cell).lower().lstrip("'").rstrip("*†")
    if m := re.fullmatch(rf"(?:yr?|x|year )?{_YEAR}(?:[.,]0+)?(?: ?\[yr\d+\])?", text):
        return float(m[1])
    if m := re.fullmatch(rf"{_YEAR}[ _/-]?[qt]([1-4])", text):
        return int(m[1]) + (int(m[2]) - 1) / 4
    if m := re.fullmatch(rf"[qt]([1-4])[ _/-]?{_YEAR}", text):
        return int(m[2]) + (int(m[1]) - 1) / 4
    if m := re.fullmatch(rf"{_YEAR}[-/.](\d\d?)[-/.](\d\d?){_CLOCK}", text) or re.fullmatch(
        rf"{_YEAR}(\d\d)(\d\d)", text
    ):
        return _date(*map(int, m.groups()))
    if m := _SHORT_DATE.fullmatch(text):
        first, second, year = map(int, m.groups())
        return _date(year, second, first) if dayfirst else _date(year, first, second)
    if m := re.fullmatch(rf"{_YEAR}(?:[-/]|-?m)(0?[1-9]|1[0-2])", text):
        return int(m[1]) + (int(m[2]) - 1) / 12
    if m := re.fullmatch(rf"(0?[1-9]|1[0-2])/{_YEAR}", text):
        return int(m[2]) + (int(m[1]) - 1) / 12
    if (m := re.fullmatch(rf"(?:(\d\d?)[ .-]+)?([a-z]+)[ .-]+(?:(\d\d?),? )?{_YEAR}", text)) and m[2] in _MONTHS:
        day = m[1] or m[3]
        return _date(int(m[4]), _MONTHS[m[2]], int(day)) if day else int(m[4]) + (_MONTHS[m[2]] - 1) / 12
    return None


def part_of_year(cell: Cell, parts: int) -> float | None:
    """The fraction of the year before the start of a quarter (4 parts) or a month (12)."""
    text = text_of(cell).lower()
    number = re.fullmatch(r"[qtm]? ?(\d\d?)(?:[.,]0+)?", text)
    index = (
        int(number[1])
        if number
        else _MONTHS.get(text, 0)
        if parts == 12
        else {"i": 1, "ii": 2, "iii": 3, "iv": 4}.get(text, 0)
    )
    return (index - 1) / parts if 1 <= index <= parts else None


def is_dayfirst(cells: Sequence[Cell], label: str, given: bool | None) -> bool:
    """Whether dates such as 01/02/2024 have the day first. If they could be read both ways, ask."""
    texts = sorted({text_of(cell).lower() for cell in cells})
    spans = [m for text in texts if (m := re.fullmatch(rf"{_YEAR}[-/](\d\d)", text))]
    if len(spans) > 1 and all((int(m[1]) + 1) % 100 == int(m[2]) for m in spans):
        raise DataError(f"{label} has periods such as {spans[0][0]!r} that span two years. Write each as one number.")
    dates = [m for text in texts if (m := _SHORT_DATE.fullmatch(text))]
    if given is not None:
        return given
    day_first, month_first = any(int(m[1]) > 12 for m in dates), any(int(m[2]) > 12 for m in dates)
    doubtful = next((m[0] for m in dates if int(m[1]) != int(m[2])), None)
    if day_first == month_first and doubtful:
        raise DataError(
            f"{label} has dates such as {doubtful!r}, where the day or the month may come first. "
            "Say which with dayfirst=True or False (--dayfirst, --monthfirst)."
        )
    return day_first
