"""Recognising a table's layout, long or with the years across, and turning either into the same records."""

import re
from dataclasses import dataclass
from typing import NamedTuple

from hivjax.data import headers
from hivjax.data.numbers import decimal_mark, is_missing, looks_numeric, read_cell, side_of
from hivjax.data.periods import calendar_time, is_dayfirst, part_of_year, text_of
from hivjax.data.sheets import Cell, Row, Sheet
from hivjax.errors import DataError, hint

_HEADER_SEARCH = 60  # rows
_TOTALS = re.compile(r"(grand |sub)?totals?\b|sum\b|all\b", re.IGNORECASE)


@dataclass(frozen=True)
class Hints:
    time: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None


class Record(NamedTuple):
    """One time of one row. `cells` has the value, the lower and the upper bound for each value column."""

    row: Row
    place: str
    time: float
    cells: dict[str, tuple[Cell, Cell, Cell]]


@dataclass
class Layout:
    sheet: Sheet
    headings: list[str]
    columns: list[str]  # of values
    labels: list[int]  # the columns that describe a row
    place: int | None
    code: int | None
    records: list[Record]


def recognise(sheet: Sheet, hints: Hints) -> Layout | None:
    """The first heading row decides. Title lines before it and footer lines after the table are passed over."""
    for at, row in enumerate(sheet.rows[:_HEADER_SEARCH]):
        body = sheet.rows[at + 1 :]
        if not body:
            break
        periods = [p for cell in row.cells if (p := headers.period_heading(cell))]
        numeric = [cell for cell in row.cells if looks_numeric(cell) and not headers.period_heading(cell)]
        timed = [i for i, cell in enumerate(row.cells) if calendar_time(cell) is not None]
        continues = bool(timed) and all(calendar_time(r.at(timed[0])) is not None for r in body[:3])
        if (
            hints.time is None
            and len({time for time, _ in periods}) > 1
            and not numeric
            and not (continues and len(periods) < 4)
        ):
            return _wide(sheet, row, body, hints)
        if (
            continues
            and len(row.cells) > 1
            and hints.time is None
            and (numeric or len(timed) > 1)
            and all(len(r.cells) > 1 for r in body[:1])
        ):
            headings: list[Cell] = ["year" if i == timed[0] else f"column {i + 1}" for i in range(len(row.cells))]
            return _long(sheet, headings, [row, *body], timed[0], hints)
        if (
            sum(cell != "" for cell in row.cells) > 1
            and not numeric
            and not timed
            and (time := _time_column(row, body, hints)) is not None
        ):
            return _long(sheet, row.cells, body, time, hints)
    return None


def _time_column(row: Row, body: list[Row], hints: Hints) -> int | None:
    names = headers.TIME if hints.time is None else [" ".join(headers.words(hints.time))]
    named = headers.find(row.cells, names)
    if named is not None and any(re.search(r"\d", text_of(r.at(named))) for r in body[:3]):
        return named
    if (
        hints.time is None
        and len(body[0].cells) <= len(row.cells)
        and sum(bool(headers.period_heading(c)) for c in body[0].cells) < 3
    ):
        return next(
            (i for i in range(len(row.cells)) if all(calendar_time(r.at(i)) is not None for r in body[:3])), None
        )
    return None


def _names(cells: list[Cell]) -> list[str]:
    texts = [text_of(cell) or f"column {i + 1}" for i, cell in enumerate(cells)]
    return [f"{text} ({i + 1})" if texts.count(text) > 1 else text for i, text in enumerate(texts)]


def _check_width(sheet: Sheet, row: Row, width: int) -> None:
    if any(looks_numeric(cell) for cell in row.cells[width:]):
        raise DataError(
            f"{sheet.label}, line {row.line}, has more cells than there are headings. Put numbers and names that "
            f"hold {sheet.separator or ','!r} in quotes, or give every column a heading."
        )


def _places(headings: list[Cell], body: list[Row], before: int) -> tuple[int | None, int | None]:
    place, code = headers.find(headings, headers.PLACE), headers.find(headings, headers.PLACE_CODE)
    if place is None and code is None:
        texts = (
            i for i in range(before) if any(not looks_numeric(r.at(i)) and not is_missing(r.at(i)) for r in body[:5])
        )
        place = next((i for i in texts if "".join(headers.words(headings[i])) not in headers.PARTS_OF_YEAR), None)
    return code if place is None else place, code


def _wide(sheet: Sheet, head: Row, body: list[Row], hints: Hints) -> Layout:
    dayfirst = is_dayfirst(head.cells, sheet.label, hints.dayfirst)
    periods = [headers.period_heading(cell, dayfirst) for cell in head.cells]
    first = next(i for i, period in enumerate(periods) if period)
    if any(headers.bound_of(cell) for cell in body[0].cells[first:]):  # a second heading row, under merged cells
        second, body = body[0], body[1:]
        periods += [None] * (len(second.cells) - len(periods))
        for i in range(first, len(periods)):
            above = periods[i] or periods[i - 1]
            periods[i] = above and (above[0], headers.role_of(second.at(i)) or text_of(second.at(i)))
    slots: dict[tuple[float, str], int] = {}
    for i, period in enumerate(periods):
        if period and slots.setdefault(period, i) != i:
            raise DataError(
                f"{sheet.label}, line {head.line}, has {text_of(head.at(i))!r} twice. Keep one column for each time."
            )
        if not period and first < i and any(periods[i:]) and any(looks_numeric(row.at(i)) for row in body):
            raise DataError(
                f"{sheet.label}, line {head.line}: the heading {text_of(head.at(i))!r} is not a year, quarter or date."
            )
    columns = list(dict.fromkeys(role for _, role in slots if role not in ("lower", "upper", "note")))
    place, code = _places(head.cells, body, first)
    records, name = [], ""
    for row in body:
        is_footer = len(row.cells) <= max(first, 1) and re.search(r":|.{60}", text_of(row.cells[0]))
        if is_footer or row.cells == head.cells:
            continue
        _check_width(sheet, row, len(periods))
        name = (text_of(row.at(place)) or name) if place is not None else ""
        for time in dict.fromkeys(time for time, _ in slots):
            lower, upper = (
                row.at(slots[time, side]) if (time, side) in slots and len(columns) == 1 else ""
                for side in ("lower", "upper")
            )
            cells = {
                column: (row.at(slots[time, column]) if (time, column) in slots else "", lower, upper)
                for column in columns
            }
            records.append(Record(row, name, time, cells))
    labels = [i for i in range(len(head.cells)) if not periods[i]]
    return Layout(sheet, _names(head.cells), columns, labels, place, code, records)


def _long(sheet: Sheet, headings: list[Cell], body: list[Row], time: int, hints: Hints) -> Layout:
    names = _names(headings)
    body = [row for row in body if row.cells != headings]
    place, code = _places(headings, body, time)
    part = headers.find(headings, list(headers.PARTS_OF_YEAR))
    part = None if part == time else part
    timed = _timed_rows(sheet, headings, body, time, part, hints)
    rows = [row for row, _ in timed]
    filled = {
        i: [cell for row in rows if not is_missing(cell := row.at(i))]
        for i in range(len(headings))
        if i not in (time, part, place, code)
    }
    signs = {
        i
        for i, cells in filled.items()
        if cells and all(isinstance(c, str) and len(c) <= 2 and side_of(c) for c in cells)
    }
    numeric = [
        i for i, cells in filled.items() if cells and 2 * sum(map(looks_numeric, cells[:2000])) > len(cells[:2000])
    ]
    numeric = [i for i in numeric if not headers.is_label(headings[i]) and not (headings[i] == "" and i < time)]
    bounds = _bounds(headings, numeric)
    values = [i for i in numeric if i not in {column for own in bounds.values() for column in own.values()}]

    def signed(row: Row, column: int | None) -> Cell:
        if column is None or is_missing(row.at(column)):
            return ""
        return (
            f"{row.at(column - 1)}{text_of(row.at(column))}"
            if column - 1 in signs and row.at(column - 1)
            else row.at(column)
        )

    records, name = [], ""
    for row, when in timed:
        _check_width(sheet, row, len(headings))
        name = (text_of(row.at(place)) or name) if place is not None else ""
        cells = {
            names[i]: (signed(row, i), signed(row, bounds[i].get("lower")), signed(row, bounds[i].get("upper")))
            for i in values
        }
        records.append(Record(row, name, when, cells))
    if not values:
        raise DataError(
            f"{sheet.label} has no column of numbers beside its times. Its columns are: {', '.join(names[:20])}."
        )
    labels = [i for i in range(len(headings)) if i not in (time, part, *signs)]
    return Layout(sheet, names, [names[i] for i in values], labels, place, code, records)


def _bounds(headings: list[Cell], numeric: list[int]) -> dict[int, dict[str, int]]:
    """For each column, the columns of its bounds. A bare "lower" belongs to the nearest value before it."""
    found: dict[int, dict[str, int]] = {i: {} for i in numeric}
    some = numeric[:100]
    claims = {
        c: [(i, side) for i in some if i != c and (side := headers.bound_of(headings[c], headings[i]))] for c in some
    }
    for column, claimed in claims.items():
        if owners := [(i, side) for i, side in claimed if not claims[i]]:
            own = set(headers.words(headings[column]))
            owner, side = min(
                owners,
                key=lambda o: (-len(own & set(headers.words(headings[o[0]]))), o[0] > column, abs(o[0] - column)),
            )
            found[owner].setdefault(side, column)
    return found


def _timed_rows(
    sheet: Sheet, headings: list[Cell], body: list[Row], time: int, part: int | None, hints: Hints
) -> list[tuple[Row, float]]:
    dayfirst = is_dayfirst([row.at(time) for row in body], sheet.label, hints.dayfirst)
    known = {cell: calendar_time(cell, dayfirst) for cell in {row.at(time) for row in body}}
    plain = [cell for cell, when in known.items() if when is None and looks_numeric(cell)]
    heading = "".join(headers.words(headings[time]))
    if heading in ("year", "period") and len(plain) < len(known) / 2:  # among years, 19992 is a slip and not a time
        plain = [cell for cell in plain if re.fullmatch(r"[12][ ,.'’]?\d{3}([.,]\d+)?|.*[eE]\+0?3", text_of(cell))]
    if plain and heading not in ("date", "fecha", "datum"):
        grouped = [re.sub(r"[ ,.'’]", "", text_of(c)) for c in plain if re.fullmatch(r"[12][ ,.'’]\d{3}", text_of(c))]
        if heading == "year" and len(grouped) == len(plain) and all(map(calendar_time, grouped)):
            known |= dict(zip(plain, map(float, grouped)))
        else:
            mark = decimal_mark(plain, sheet.separator, sheet.label, hints.decimal)
            known |= {cell: read_cell(cell, mark, sheet.label).value for cell in plain}
    parts = 0 if part is None else headers.PARTS_OF_YEAR["".join(headers.words(headings[part]))]
    timed, year = [], None
    for row in body:
        when = year if parts and row.at(time) == "" else known[row.at(time)]
        has_numbers = any(looks_numeric(cell) for i, cell in enumerate(row.cells) if i not in (time, part))
        if (
            not has_numbers
            and when is None
            or any(_TOTALS.match(text_of(row.at(i))) for i in (time, part) if i is not None)
        ):
            continue
        if when is None and any(_TOTALS.match(text_of(cell)) for cell in row.cells[:time]):
            continue
        year = when
        if when is not None and part is not None and when == int(when):
            within = part_of_year(row.at(part), parts)
            when = calendar_time(row.at(part)) if within is None else when + within
        if when is None and has_numbers:
            shown = " ".join(text_of(row.at(i)) for i in (time, part) if i is not None)[:40]
            raise DataError(
                f"{sheet.label}, line {row.line}: {shown!r} is not a time. Write 1990, 1990Q1 or 1990-01-31."
            )
        if when is not None:
            timed.append((row, when))
    return timed


def no_table(sheets: list[Sheet], hints: Hints) -> DataError:
    first = next((sheet for sheet in sheets if sheet.rows), sheets[0])
    seen = [text_of(cell)[:30] for row in first.rows[:5] for cell in row.cells[:12] if not looks_numeric(cell)]
    if hints.time is not None:
        return DataError(f"{first.label} has no column of times called {hints.time!r}. {hint(hints.time, seen)}")
    return DataError(
        f"{first.label} has no table that can be recognised. It needs a heading row over rows of data, with a column "
        "of years or dates, or with the years across. If the times have another heading, name it with time= (--time)."
    )
