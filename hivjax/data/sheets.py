"""A CSV, TSV or Excel file as rows of cells, however it was saved."""

import csv
import datetime
import io
import os
import re
import unicodedata
import zipfile
from collections import Counter
from typing import NamedTuple

from hivjax.errors import DataError, require_known
from hivjax.model.text import decode, read_bytes

MOST_BYTES = 50_000_000
_MOST_UNPACKED_BYTES = 300_000_000
_MOST_CELLS = 10_000_000
_SEPARATORS = ("\t", ";", "|", ",")  # on a tie the comma loses, since it may be a decimal mark
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200c\u200d\u200e\u200f\ufeff\u00ad"))

Cell = str | float  # a float is a spreadsheet's own number, which needs no parsing


class Row(NamedTuple):
    line: int
    cells: list[Cell]

    def at(self, column: int) -> Cell:
        return self.cells[column] if column < len(self.cells) else ""


class Sheet(NamedTuple):
    label: str
    rows: list[Row]  # without blank rows, or blank cells at the end of a row
    separator: str  # empty for a spreadsheet


def read_sheets(path: str | os.PathLike[str], sheet: str | None = None, encoding: str | None = None) -> list[Sheet]:
    raw, label = read_bytes(path, MOST_BYTES), str(path)
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook(raw, label, sheet)
    text = decode(raw, label, encoding)
    if re.match(r"\s*(<[!?a-zA-Z]|[{\[]\s*[\"{\[])", text):
        raise DataError(f"{label} is a web page, XML or JSON, not a table. Download it as CSV, or save it as xlsx.")
    return [_delimited(text, label)]


def _clean(cell: object) -> Cell:
    if isinstance(cell, int | float) and not isinstance(cell, bool):
        return float(cell)
    text = cell.isoformat() if isinstance(cell, datetime.date) else str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    text = " ".join(text.split())
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text


def _row(line: int, cells: list) -> Row:
    cleaned = [cell and _clean(cell) if isinstance(cell, str) else _clean(cell) for cell in cells]
    while cleaned and cleaned[-1] == "":
        cleaned.pop()
    return Row(line, cleaned)


def _workbook(raw: bytes, label: str, wanted: str | None) -> list[Sheet]:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if (
            raw.startswith(b"PK")
            and sum(f.file_size for f in zipfile.ZipFile(io.BytesIO(raw)).infolist()) > _MOST_UNPACKED_BYTES
        ):
            raise DataError(f"{label} unpacks to more than {_MOST_UNPACKED_BYTES // 10**6} MB. Cut it down.")
        book = CalamineWorkbook.from_filelike(io.BytesIO(raw))
        if wanted is not None:
            require_known("sheet", wanted, book.sheet_names)
        sheets = []
        for name in book.sheet_names if wanted is None else [wanted]:
            sheet = book.get_sheet_by_name(name)
            if sheet.height * sheet.width > _MOST_CELLS:
                raise DataError(f"{label}, sheet {name!r}, spans more than {_MOST_CELLS:,} cells. Cut it down.")
            rows = (_row(line, cells) for line, cells in enumerate(sheet.to_python(), 1 + (sheet.start or (0,))[0]))
            sheets.append(Sheet(f"{label}, sheet {name!r}", [row for row in rows if row.cells], ""))
        return sheets
    except (CalamineError, zipfile.BadZipFile) as error:
        raise DataError(
            f"{label} is not a workbook that can be read ({error}). Unzip it, or save it as xlsx or CSV."
        ) from None


def _delimited(text: str, label: str) -> Sheet:
    declared = re.match(r'"?sep=(.)"?[ ,;\t]*\n', text, re.IGNORECASE)
    if declared:
        text = "\n" + text[declared.end() :]
    separator = declared[1] if declared else _separator(text[:200_000].split("\n")[:200])
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [row for cells in reader if (row := _row(reader.line_num, cells)).cells]
    except csv.Error as error:
        raise DataError(f"{label}, line {reader.line_num}: {error}. Look for a quote that is not closed.") from None
    if (
        text.count('"') % 2
        and reader.line_num - (rows[-2].line if len(rows) > 1 else 0) > 1
        and separator in str(rows[-1].cells[-1])
    ):
        raise DataError(
            f"{label} has a quote that is not closed, which swallows the lines after it. Close or remove it."
        )
    return Sheet(
        label, [row for row in rows if not re.match(r"#(\s|#|$)", str(row.cells[0])) or len(row.cells) > 1], separator
    )


def _separator(lines: list[str]) -> str:
    """The one that splits the most lines into the same number of cells."""

    def agreement(separator: str) -> int:
        rows = csv.reader((line[:100_000] for line in lines), delimiter=separator, skipinitialspace=True)
        try:
            counts = Counter(len(cells) for cells in rows if len(cells) > 1)
        except csv.Error:
            return 0
        return max(counts.values(), default=0) + sum(counts.values())

    scores = {separator: agreement(separator) for separator in _SEPARATORS}
    best = max(scores.values())
    if not best:
        return " " if agreement(" ") >= 1.6 * sum(bool(line.strip()) for line in lines) else ","
    return next(separator for separator, score in scores.items() if score >= 0.8 * best)
