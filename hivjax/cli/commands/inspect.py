"""hivjax inspect"""

import warnings
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from hivjax.cli import options as o
from hivjax.cli.terminal import say
from hivjax.errors import HivjaxWarning, InputError, own_messages


def inspect(
    file: Annotated[
        Path, typer.Argument(callback=o.required, metavar="FILE", help="The data: CSV, TSV, xls, xlsx or PJNZ.")
    ],
    location: Annotated[str | None, typer.Option(metavar="NAME", help="Whose first values to show.")] = None,
    where: o.Where = None,
    time: o.TimeColumn = None,
    sheet: o.SheetName = None,
    decimal: o.Decimal = None,
    dayfirst: o.DayFirst = None,
    encoding: o.Encoding = None,
    calendar: o.Calendar = None,
    dated: o.Dated = None,
    count_by: o.CountBy = None,
    limit: o.Limit = None,
    as_json: o.Json = False,
) -> None:
    """Show what a data file holds: its times, locations, first values, and how each column is understood."""
    from hivjax.data.contents import contents
    from hivjax.data.reading import tables_in
    from hivjax.data.tables.records import Hints
    from hivjax.data.writing import json_text
    from hivjax.report.findings.files import pjnz_contents, table_text

    hints = Hints(time, decimal, dayfirst, calendar, dated, count_by, limit)
    if o.is_pjnz(file):
        if where or hints != Hints() or sheet is not None or encoding is not None:
            raise InputError("A PJNZ file is not a table, so it takes only --location and --json.")
        text, record = pjnz_contents(file, location)
        say(json_text(record).rstrip() if as_json else text)
        return
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", HivjaxWarning)
        layouts = tables_in(file, sheet, encoding, hints)
        tables = [contents(layout, location, o.pairs("--where", where)) for layout in layouts]
    messages = own_messages(caught)
    for message in messages:
        say(f"warning: {message}", error=True)
    if as_json:
        say(json_text({"tables": [asdict(table) for table in tables], "warnings": messages}).rstrip())
    else:
        say("\n\n".join(map(table_text, tables)))
