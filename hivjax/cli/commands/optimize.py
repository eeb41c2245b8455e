"""hivjax optimize"""

from typing import TYPE_CHECKING, Annotated

import typer

import hivjax as hj
from hivjax.cli import decisions as d
from hivjax.cli import options as o
from hivjax.cli.session import Output, progress_bar, session
from hivjax.errors import InputError

if TYPE_CHECKING:
    from hivjax.report.page import Report

_OF_CONTROLS = ("control", "cost", "knots", "until", "campaign_cost", "coverage_cost", "p_range", "period_range")
_OF_BUDGETS = ("bounds", "between", "discount", "wtp")
_CONTROL_MEMBERS = 64


def optimize(
    context: typer.Context,
    source: d.Source,
    budget: Annotated[
        list[str] | None,
        typer.Option(metavar="MONEY", help="The yearly budget to split among the programmes. Repeat for a frontier."),
    ] = None,
    bounds: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=LO:HI", help="With a budget: a programme's least and most. Leave an open end out."),
    ] = None,
    between: d.Between = None,
    discount: d.Discount = d.DISCOUNT,
    wtp: d.Wtp = None,
    posterior: d.Posterior = False,
    fits_model: d.FitsModel = None,
    control: Annotated[
        str | None, typer.Option(metavar="NAME=LO:HI", help="The parameter to schedule, and its bounds.")
    ] = None,
    cost: Annotated[
        float | None, typer.Option(help="With --control: the weight w of the running cost w u^2 / 2.")
    ] = None,
    burden: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="What to keep low; by default dalys, or with --control the infected."),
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
    target: Annotated[
        str,
        typer.Option(
            metavar="BURDEN=MOST", help="Find the least budget for this. A bare number is the highest R0, for pulses."
        ),
    ] = "1",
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
    """Find the best split of a budget, the best schedule of a control, or the cheapest pulsed campaign."""
    output = Output(out, page, form, overwrite, as_json)
    if budget or "=" in target:
        if others := o.given(context, *_OF_CONTROLS):
            raise InputError(f"{others[0]} is for a control or for pulses, and not for a budget.")
        if budget and o.given(context, "target"):
            raise InputError("Give either --budget, or a --target for which to find the least budget.")
        with session(context, output, [*d.FILES, "frontier.csv"]) as report:
            subject = d.subject(context)
            _allocate(report, subject, budget, target, burden, bounds, between, discount, wtp)
        return

    from hivjax.report.findings.decisions import describe_campaign, describe_schedule

    usage = InputError(
        "Give --budget or --target BURDEN=MOST for programmes; --control NAME=LO:HI and --cost for a schedule; or, for "
        "pulses, only --campaign-cost and --coverage-cost."
    )
    if o.given(context, *_OF_BUDGETS):
        raise usage
    is_schedule = control is not None or cost is not None or bool(vary or burden or until or members)
    if is_schedule and (campaign_cost is not None or coverage_cost is not None):
        raise usage
    with session(context, output, ["schedule.csv", "frontier.csv"]) as report:
        if d.is_saved_fit(source) and not is_schedule:
            raise InputError("A campaign is found for one model, and not for a saved fit. In Python, use its `model`.")
        subject = d.subject(context, _CONTROL_MEMBERS)
        model = subject.model
        if campaign_cost is not None and coverage_cost is not None:
            most_r0 = o.number("--target", target)
            p_ends = o.ends("--p-range", p_range)
            period_ends = o.ends("--period-range", period_range)
            with progress_bar("Searching"):
                campaign = hj.least_cost_pulse(
                    model, campaign_cost, coverage_cost, target=most_r0, p_range=p_ends, T_range=period_ends
                )
            describe_campaign(report, campaign, model)
        elif control is not None and cost is not None:
            ((name, text),) = o.pairs("--control", [control]).items()
            ends = o.ends(f"--control {name}", text)
            sets = subject.params
            end = o.times(model, None if until is None else subject.time("--until", repr(until)), 2)[-1]
            with progress_bar("Optimising") as progress:
                best = hj.optimal_control(
                    model, name, ends, end, cost=cost, burden=burden, params=sets, knots=knots, progress=progress
                )
            describe_schedule(report, best, is_ensemble=bool(sets))
            subject.describe(report)
        else:
            raise usage


def _allocate(
    report: "Report",
    subject: d.Subject,
    budget: list[str] | None,
    target: str,
    burden: list[str] | None,
    bounds: list[str] | None,
    between: str | None,
    discount: float,
    wtp: float | None,
) -> None:
    from hivjax.report.findings.plans import describe_plan

    name, most = (None, None) if budget else next(iter(o.numbers("--target", [target]).items()))
    burdens = {*(burden or ()), *([name] if name else ())}
    if len(burdens) > 1:
        raise InputError(f"A budget is split for one burden, and --burden and --target name {len(burdens)}.")
    budgets = [o.number("--budget", text) for text in budget] if budget else None
    limits = {programme: _limits(programme, text) for programme, text in o.pairs("--bounds", bounds).items()}
    times, period = subject.between(between)
    d.check_wtp(subject.model, wtp)
    with progress_bar("Allocating"):
        plan = hj.allocate(
            subject.model,
            budgets,
            subject.params,
            between=times,
            burden=burdens.pop() if burdens else "dalys",
            bounds=limits,
            discount=discount,
            target=most,
        )
        describe_plan(report, plan, wtp, period)
    subject.describe(report)


def _limits(programme: str, text: str) -> tuple[float | None, float | None]:
    low, sign, high = text.partition(":")
    if not sign:
        raise InputError(f"--bounds {programme} needs LO:HI, LO: or :HI, not {text[:40]!r}.")
    least, most = (o.number(f"--bounds {programme}", end) if end.strip() else None for end in (low, high))
    return least, most
