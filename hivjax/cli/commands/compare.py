"""hivjax compare"""

from typing import Annotated

import typer

from hivjax.cli import decisions as d
from hivjax.cli import options as o
from hivjax.cli.session import Output, progress_bar, session
from hivjax.errors import InputError


def compare(
    context: typer.Context,
    source: d.Source,
    change: Annotated[
        list[str] | None,
        d.change_option(
            'Or NAME=VALUE@TIME; @TIME:UNTIL ends it. Repeat for more, and begin with "LABEL:" for each scenario.'
        ),
    ] = None,
    between: d.Between = None,
    discount: d.Discount = d.DISCOUNT,
    wtp: d.Wtp = None,
    members: o.Members = None,
    posterior: d.Posterior = False,
    fits_model: d.FitsModel = None,
    vary: o.Vary = None,
    seed: o.Seed = 0,
    preset: o.Preset = None,
    settings: o.Set = None,
    as_json: o.Json = False,
    out: o.Out = None,
    page: o.Page = None,
    form: o.Format = "png",
    overwrite: o.Overwrite = False,
) -> None:
    """Find what a change costs or averts, and for whom: infections, deaths, and with economics DALYs and money."""
    with session(context, Output(out, page, form, overwrite, as_json), d.FILES) as report:
        from hivjax.decide.evaluation.evaluating import evaluated
        from hivjax.report.findings.evaluations import describe_evaluation

        subject = d.subject(context)
        scenarios = d.scenarios(change, subject.time)
        times, period = subject.between(between)
        d.check_wtp(subject.model, wtp)
        if o.given(context, "discount") and not (subject.model._spec.economics or subject.model._spec.programmes):
            raise InputError(f"--discount is for costs and DALYs, and {subject.model.name!r} declares no economics.")
        with progress_bar("Comparing"):
            result = evaluated(subject.model, scenarios, subject.params, between=times, discount=discount)
        describe_evaluation(report, result, wtp, period)
        subject.describe(report)
