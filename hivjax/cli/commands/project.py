"""hivjax project"""

from pathlib import Path
from typing import Annotated

import typer

import hivjax as hj
from hivjax.cli import decisions as d
from hivjax.cli import options as o
from hivjax.cli.session import Output, progress_bar, session
from hivjax.errors import InputError

_FILES = ["national.csv", "agreement.csv", "estimates.csv", "stored.csv"]
_OF_A_SCENARIO = ["scenario.csv", "effect.csv"]


def project(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(callback=o.required, metavar="FILE", help="A Spectrum file (PJNZ).")],
    change: Annotated[
        list[str] | None,
        d.change_option("Of art, dropout or incidence, say. Or NAME=VALUE@TIME; @TIME:UNTIL ends it. Repeat for more."),
    ] = None,
    until: Annotated[float | None, typer.Option(metavar="YEAR", help="The last year; by default the file's.")] = None,
    as_json: o.Json = False,
    out: o.Out = None,
    page: o.Page = None,
    form: o.Format = "png",
    overwrite: o.Overwrite = False,
) -> None:
    """Project a Spectrum file by age and sex, with any scenario. It is a research cross-check, and not official."""
    files = _FILES + (_OF_A_SCENARIO if change else [])
    with session(context, Output(out, page, form, overwrite, as_json), files) as report:
        from hivjax.report.findings.spectrum.projections import describe_projection

        scenario, *others = d.scenarios(change, o.number).values() if change else [None]
        if others:
            raise InputError("`project` takes one scenario, so give its changes one label or none. See hivjax compare.")
        with progress_bar("Projecting"):
            found = hj.read_spectrum(file).run(scenario, until=until)
        describe_projection(report, found)
