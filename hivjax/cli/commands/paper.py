"""hivjax paper"""

from pathlib import Path
from typing import Annotated

import typer

from hivjax.cli import options as o
from hivjax.cli.session import Output, fresh_folder, session


def paper(
    context: typer.Context,
    model_name: o.ModelName,
    preset: o.Preset = None,
    settings: o.Set = None,
    at: o.At = None,
    seconds: Annotated[float | None, typer.Option(help="The time limit for the algebra of each formula.")] = None,
    out: Annotated[Path | None, typer.Option(metavar="DIR", help="The folder; by default a new one, `paper`.")] = None,
    overwrite: o.Overwrite = False,
) -> None:
    """Write a paper's LaTeX: equations, diagram, parameters, R0, states, stability and elasticities."""
    from hivjax.report.paper.writing import FILES, FORMAT, describe_paper

    with session(context, Output(out or fresh_folder("paper"), None, FORMAT, overwrite), FILES) as report:
        describe_paper(report, o.load(model_name, preset, settings), at, seconds)
