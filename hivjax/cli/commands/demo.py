"""hivjax demo"""

import typer

from hivjax.cli import options as o
from hivjax.cli.session import Output, fresh_folder, progress_bar, session

_FILES = [
    *(f"{name}.csv" for name in "parameters projection coverage incidence averted drivers cut".split()),
    "fit.json",
]


def demo(
    context: typer.Context,
    out: o.Out = None,
    page: o.Page = None,
    form: o.Format = "png",
    overwrite: o.Overwrite = False,
) -> None:
    """Fit South Africa's HIV prevalence and ART coverage, project them to 2035, and find the toll of a cut."""
    where = Output(out or (None if page else fresh_folder("hivjax-demo")), page, form, overwrite)
    with session(context, where, _FILES) as report:
        from hivjax.report.findings.demo import describe_demo

        describe_demo(report, progress_bar)
