"""Reading series and parameter tables from users' files."""

import math
import os
from collections import defaultdict
from collections.abc import Mapping
from functools import lru_cache

import numpy as np

from hivjax.data import headers
from hivjax.data.layouts import Hints, Layout, Record, no_table, recognise
from hivjax.data.numbers import decimal_mark, is_missing, looks_numeric, read_cell
from hivjax.data.periods import text_of
from hivjax.data.series import Series
from hivjax.data.sheets import read_sheets
from hivjax.errors import DataError, hint, warn

Path = str | os.PathLike[str]


@lru_cache(maxsize=4096)
def _key(name: str) -> str:
    return headers.folded(name) or name


class _Table:
    """One value column of a file, by location."""

    def __init__(
        self, layout: Layout, column: str | None, where: Mapping[str, str] | None, decimal: str | None
    ) -> None:
        self.layout, self.label, self.records = layout, layout.sheet.label, layout.records
        for heading, wanted in (where or {}).items():
            position = layout.headings.index(self._one("column", heading, layout.headings))
            self._keep(position, self._one(f"{heading!r} of", wanted, self._texts(position)))
        self.name = self._column(column, decimal)
        cells = (cell for record in self.records for cell in record.cells[self.column])
        self.mark = decimal_mark(cells, layout.sheet.separator, self.label, decimal)
        self.places: dict[str, list[Record]] = defaultdict(list)
        spellings: dict[str, str] = {}
        for record in self.records:
            self.places[spellings.setdefault(_key(record.place), record.place)].append(record)

    def _texts(self, position: int) -> list[str]:
        return list(dict.fromkeys(text_of(record.row.at(position)) for record in self.records))

    def _keep(self, position: int, text: str) -> None:
        self.records = [r for r in self.records if text_of(r.row.at(position)).casefold() == text.casefold()]

    def _one(self, kind: str, wanted: str, known: list[str]) -> str:
        wanted = str(wanted).strip()
        found = [wanted] if wanted in known else [n for n in known if headers.folded(n) == headers.folded(wanted)]
        if len({name.casefold() for name in found}) != 1:
            partly = [
                name for name in known if headers.folded(wanted) and headers.folded(wanted) in headers.folded(name)
            ]
            near = f"Did you mean {' or '.join(map(repr, partly[:4]))}?" if partly else hint(wanted, known)
            raise DataError(f"{self.label} has no {kind} {wanted[:80]!r}. {near}")
        return found[0]

    def _column(self, wanted: str | None, decimal: str | None) -> str:
        """Choose the value column. `wanted` may also name an indicator that picks rows."""
        columns = self.layout.columns
        if wanted is not None and not any(headers.folded(wanted) == headers.folded(name) for name in columns):
            for position in self.layout.labels if len(columns) == 1 else ():
                texts = [text for text in self._texts(position) if headers.folded(text) == headers.folded(wanted)]
                if texts and self.layout.headings[position] not in columns:
                    self._keep(position, texts[0])
                    self.column = columns[0]
                    return texts[0]
        if wanted is None and len(columns) == 2:
            columns = next(([a] for a, b in (columns, columns[::-1]) if self._repeats(a, b, decimal)), columns)
        if wanted is None and len(columns) > 1:
            raise DataError(
                f"{self.label} has several value columns: {', '.join(map(repr, columns[:30]))}. "
                "Choose one with column= (--column)."
            )
        self.column = columns[0] if wanted is None else self._one("value column", wanted, columns)
        return self.column

    def _repeats(self, first: str, second: str, decimal: str | None) -> bool:
        """Whether the second column only displays the first, as text with its bounds in brackets."""
        if not any(text_of(record.cells[second][0]).endswith(("]", ")")) for record in self.records):
            return False
        values = []
        for column in (first, second):
            cells = [record.cells[column][0] for record in self.records]
            mark = decimal_mark(cells, self.layout.sheet.separator, self.label, decimal)
            values.append([read_cell(cell, mark, self.label).value for cell in cells])
        return bool(np.allclose(*values, rtol=0.05, atol=0.05, equal_nan=True))  # type: ignore[misc, arg-type]

    def find(self, location: str | None) -> str:
        if location is None:
            if len(self.places) > 1:
                some = ", ".join(list(self.places)[:5])
                raise DataError(
                    f"{self.label} has {len(self.places)} locations ({some}, "
                    "...). Choose one with location= (--location)."
                )
            return next(iter(self.places))
        if self.layout.place is None:
            raise DataError(f"{self.label} has no column of locations, so leave out the location {location!r}.")
        code = self.layout.code
        names = {} if code is None else {text_of(rs[0].row.at(code)): place for place, rs in self.places.items()}
        names |= {place: place for place in self.places}
        return names[self._one("location", location, [name for name in names if name])]

    def series(self, place: str) -> Series:
        rows: dict[float, tuple] = {}
        for record in self.places[place]:
            if is_missing(record.cells[self.column][0]):
                continue
            where = f"{self.label}, line {record.row.line}"
            value, lower, upper = (read_cell(cell, self.mark, where) for cell in record.cells[self.column])
            if record.time in rows:
                raise self._twice(rows[record.time][0], record)
            low = value.lower if math.isnan(lower.value) else math.nan if lower.side == "<" else lower.value
            high = value.upper if math.isnan(upper.value) else math.nan if upper.side == ">" else upper.value
            rows[record.time] = (record, value.value, low, high, value.side == "<", value.side == ">")
        columns = [[row[i] for row in rows.values()] for i in range(1, 6)]
        series = Series(list(rows), *columns, name=self.name, location=place or None)
        if (
            any(w.startswith(("cum", "running")) for w in headers.words(self.name))
            and (fall := series.first_fall()) is not None
        ):
            warn(
                f"{self.label}: {self.name!r} is cumulative, but it falls "
                f"at {fall:g}{f' for {place}' if place else ''}."
            )
        return series

    def _twice(self, first: Record, second: Record) -> DataError:
        layout = self.layout
        differing = [
            i for i in layout.labels if first.row.at(i) != second.row.at(i) and layout.headings[i] != self.column
        ]
        differing.sort(key=lambda i: looks_numeric(first.row.at(i)))
        remedy = "Keep one row for each time."
        if differing:
            heading, choices = layout.headings[differing[0]], self._texts(differing[0])
            remedy = (
                f"They differ in {heading!r}, which is one of {', '.join(map(repr, choices[:8]))}. "
                f"Choose with where={{{heading!r}: ...}} (--where)."
            )
        whose = f" of {first.place}" if first.place else ""
        return DataError(
            f"{self.label}, lines {first.row.line} and {second.row.line}: "
            f"duplicate time {first.time:g}{whose}. {remedy}"
        )


def _layout(path: Path, sheet: str | None, encoding: str | None, hints: Hints) -> Layout:
    sheets, found, errors = read_sheets(path, sheet, encoding), [], []
    for one in sheets:
        try:
            layout = recognise(one, hints)
            found += [layout] if layout and layout.records and layout.columns else []
        except DataError as error:
            errors.append(error)
    if len(found) > 1:
        raise DataError(
            f"{' and '.join(f.sheet.label for f in found[:4])} each hold a table. Choose one with sheet= (--sheet)."
        )
    if not found:
        raise errors[0] if errors else no_table(sheets, hints)
    return found[0]


def read_series(
    path: Path,
    location: str | None = None,
    column: str | None = None,
    *,
    where: Mapping[str, str] | None = None,
    time: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
) -> Series:
    """One series from a CSV, TSV, xls or xlsx file, as it was downloaded.

    Args:
        location: a name or a code, if the file has several.
        column: the value column, or the indicator, if the file has several.
        where: other columns' values that pick the rows, such as {"Sex": "Both"}.
        time, sheet, decimal, dayfirst, encoding: needed only when an error says that the file is ambiguous.

    >>> _ = open("cases.csv", "w").write("Country;1990;1991\\nMalawi;<200;1 100 [900-1 300]\\n")
    >>> series = hj.read_series("cases.csv", location="malawi")
    >>> series.value, series.below, series.upper
    (array([ 200., 1100.]), array([ True, False]), array([  nan, 1300.]))
    """
    table = _Table(_layout(path, sheet, encoding, Hints(time, decimal, dayfirst)), column, where, decimal)
    series = table.series(table.find(location))
    if not len(series):
        raise DataError(
            f"{table.label} has no data{f' for {series.location}' if series.location else ''}: every value is missing."
        )
    return series


def read_locations(
    path: Path,
    column: str | None = None,
    *,
    where: Mapping[str, str] | None = None,
    time: str | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    encoding: str | None = None,
) -> dict[str, Series]:
    """The series of every location in a file, as for `read_series`. A location without data has an empty one.

    >>> _ = open("cases.csv", "w").write("Country,1990,1991\\nMalawi,1,2\\nMali,..,..\\n")
    >>> {name: len(series) for name, series in hj.read_locations("cases.csv").items()}
    {'Malawi': 2, 'Mali': 0}
    """
    table = _Table(_layout(path, sheet, encoding, Hints(time, decimal, dayfirst)), column, where, decimal)
    if table.layout.place is None:
        raise DataError(f"{table.label} has no column of locations, so leave out the location.")
    return {place: table.series(place) for place in table.places}


def read_parameters(
    path: Path, *, sheet: str | None = None, decimal: str | None = None, encoding: str | None = None
) -> dict[str, np.ndarray]:
    """An ensemble from a table with a column for each parameter and a row for each member.

    A table with the two columns "parameter" (or "name") and "value" gives one member.

    >>> _ = open("sets.csv", "w").write("beta,mu\\n0.001,0.01\\n0.002,0.02\\n")
    >>> hj.read_parameters("sets.csv")["mu"]
    array([0.01, 0.02])
    """
    filled = [one for one in read_sheets(path, sheet, encoding) if one.rows]
    if len(filled) != 1:
        raise DataError(f"{path} has {len(filled)} sheets with content. Keep one, or choose it with sheet=.")
    label, rows, separator = filled[0]
    first = next((i for i, row in enumerate(rows) if any(map(looks_numeric, row.cells))), 0)
    if not first:
        raise DataError(f"{label} needs a row of parameter names, then a row of numbers for each member.")
    head = rows[first - 1]
    body = [r for r in rows[first:] if r.cells != head.cells]
    while (
        len(body) > 1
        and len(body[-1].cells) == 1
        and len(text_of(body[-1].cells[0]).split()) > 1
        and not looks_numeric(body[-1].cells[0])
    ):
        body.pop()  # a footer line
    if wide := next((row for row in body if len(row.cells) > len(head.cells)), None):
        raise DataError(
            f"{label}, line {wide.line}, has more cells than there are headings. "
            "Write decimals with a point, or use semicolons."
        )
    if headers.find(head.cells[:1], ["parameter", "name"]) == 0 and headers.find(head.cells, ["value"]) == 1:
        columns = [(text_of(row.at(0)), [(row, row.at(1))]) for row in body]
    else:
        kept = [i for i, cell in enumerate(head.cells) if headers.folded(cell) not in ("member", "unnamed 0")]
        kept = [i for i in kept if head.cells[i] != "" or (i > 0 and any(row.at(i) != "" for row in body))]
        columns = [(text_of(head.cells[i]), [(row, row.at(i)) for row in body]) for i in kept]
    mark = decimal_mark((cell for _, cells in columns for _, cell in cells), separator, label, decimal)
    values = {}
    for name, cells in columns:
        readings = [read_cell(cell, mark, f"{label}, line {row.line}, {name[:40]}") for row, cell in cells]
        for (row, cell), reading in zip(cells, readings):
            if math.isnan(reading.value) or reading.side or "%" in text_of(cell):
                raise DataError(f"{label}, line {row.line}: {name[:40]!r} needs a plain number, not {text_of(cell)!r}.")
        if name in values:
            raise DataError(f"{label} has the parameter {name[:40]!r} twice. Keep one.")
        values[name] = np.array([reading.value for reading in readings])
    return values
