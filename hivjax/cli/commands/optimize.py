"""hivjax optimize"""

from typing import Annotated

import typer

import hivjax as hj
from hivjax.cli import options as o
from hivjax.cli.session import Output, progress_bar, session
from hivjax.errors import InputError


def optimize(
    context: typer.Context,
    model_name: o.ModelName,
    control: Annotated[
        str | None, typer.Option(metavar="NAME=LO:HI", help="The parameter to schedule, and its bounds.")
    ] = None,
    cost: Annotated[
        float | None, typer.Option(help="With --control: the weight w of the running cost w u^2 / 2.")
    ] = None,
    burden: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="With --control: what to keep low; by default the infected."),
    ] = None,
    knots: Annotated[
        int, typer.Option(help="With --control: the number of times at which the schedule can bend.")
    ] = 41,
    until: o.Until = None,
    vary: o.Vary = None,
    members: o.Members = None,
    seed: o.Seed = 0,
    campaign_cost: Annotated[float | None, typer.Option(help="For pulses: the fixed cost of one campaign.")] = None,
    coverage_cost: Annotated[float | None, typer.Option(help="For pulses: the cost of treating everyone once.")] = None,
    target: Annotated[float, typer.Option(help="For pulses: the highest R0 allowed.")] = 1.0,
    p_range: Annotated[
        str, typer.Option(metavar="LO:HI", help="For pulses: the range of the proportion p.")
    ] = "0:0.95",
    period_range: Annotated[
        str, typer.Option(metavar="LO:HI", help="For pulses: the range of the period T.")
    ] = "0.25:10",
    preset: o.Preset = None,
    settings: o.Set = None,
    as_json: o.Json = False,
    out: o.Out = None,
    page: o.Page = None,
    form: o.Format = "png",
    overwrite: o.Overwrite = False,
) -> None:
    """Find the best schedule of a control, or the cheapest pulsed campaign that meets a target R0."""
    from hivjax.report.findings.decisions import describe_campaign, describe_schedule

    usage = InputError(
        "Give --control NAME=LO:HI and --cost for a schedule; or, for pulses, only --campaign-cost and --coverage-cost."
    )
    is_schedule = control is not None or cost is not None or bool(vary or burden or until or members)
    if is_schedule and (campaign_cost is not None or coverage_cost is not None):
        raise usage
    with session(context, Output(out, page, form, overwrite, as_json), ["schedule.csv", "frontier.csv"]) as report:
        varied = o.ranges("--vary", vary)
        model = o.load(model_name, preset, settings, varied)
        varied = o.by_entry(model, varied)
        if campaign_cost is not None and coverage_cost is not None:
            p_ends = o.ends("--p-range", p_range)
            period_ends = o.ends("--period-range", period_range)
            with progress_bar("Searching"):
                campaign = hj.least_cost_pulse(
                    model, campaign_cost, coverage_cost, target=target, p_range=p_ends, T_range=period_ends
                )
            describe_campaign(report, campaign, model)
        elif control is not None and cost is not None:
            ((name, text),) = o.pairs("--control", [control]).items()
            ends = o.ends(f"--control {name}", text)
            sets = o.ensemble(varied, members, seed, default=64)
            end = o.times(model, until, 2)[-1]
            with progress_bar("Optimising") as progress:
                best = hj.optimal_control(
                    model, name, ends, end, cost=cost, burden=burden, params=sets, knots=knots, progress=progress
                )
            describe_schedule(report, best, is_ensemble=bool(sets))
        else:
            raise usage
