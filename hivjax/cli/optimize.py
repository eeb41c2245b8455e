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
    import pandas as pd

    from hivjax.report.page import Figure, Table

    scheduling, pulsing = [control, cost], [campaign_cost, coverage_cost]
    if sorted([scheduling.count(None), pulsing.count(None)]) != [0, 2] or (
        control is None and (vary or burden or until or members)
    ):
        raise InputError(
            "Give --control NAME=LO:HI and --cost for a schedule; or, "
            "for pulses, only --campaign-cost and --coverage-cost."
        )
    with session(context, Output(out, page, form, overwrite, as_json), ["schedule.csv", "frontier.csv"]) as report:
        varied = o.ranges("--vary", vary)
        model = o.load(model_name, preset, settings, varied)
        if control is None:
            ranges = {
                "p_range": o.interval("--p-range", p_range),
                "T_range": o.interval("--period-range", period_range),
            }
            with progress_bar("Searching"):
                best = hj.least_cost_pulse(model, campaign_cost, coverage_cost, target=target, **ranges)
            report.title, report.finding = f"Least-cost campaign for {model.name}", best.message
            report.data = {
                key: getattr(best, key) for key in ("reachable", "message", "p", "T", "cost", "target", "frontier")
            } | {"R0": best.r0}
            report.tables["frontier"] = Table(f"Campaigns with R0 = {target:g}", best.to_pandas())
            report.figures["frontier"] = Figure("The frontier and the best campaign.", lambda: hj.plot.frontier(best))
            return
        ((name, ends),) = o.ranges("--control", [control]).items()
        sets, end = o.ensemble(varied, members, seed, default=64), o.times(model, until, 2)[-1]
        with progress_bar("Optimising") as progress:
            best = hj.optimal_control(
                model, name, ends, end, cost=cost, burden=burden, params=sets, knots=knots, progress=progress
            )
        report.title = f"Optimal control of {name} in {model.name}"
        report.finding = (
            f"The best schedule of {name} has a total of {best.total:.6g}, "
            f"against {best.baseline:.6g} with {name} held at {ends[0]:g}."
        )
        totals = {key: getattr(best, key) for key in ("burden", "cost", "total", "baseline")}
        report.data = {"control": name, "t": best.t, "values": best.values, "converged": best.converged, **totals}
        report.tables["totals"] = Table("Totals" + " (means over the ensemble)" * bool(sets), pd.DataFrame([totals]))
        report.tables["schedule"] = Table("Schedule", best.to_pandas().reset_index(allow_duplicates=True))
        report.figures["schedule"] = Figure("The best schedule.", lambda: hj.plot.control(best))
