"""Figures of scenarios and plans: the cost-effectiveness plane, acceptability, spending, and who is affected."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.ticker import FuncFormatter, MaxNLocator, PercentFormatter

from hivjax.calibrate.problem.curves import TAILS_95
from hivjax.decide.allocation.plan import Plan
from hivjax.decide.evaluation.ledger import UNASSIGNED
from hivjax.decide.evaluation.result import Evaluation
from hivjax.decide.frontier import EFFICIENT
from hivjax.errors import InputError
from hivjax.numerics.arrays import Numbers
from hivjax.report.amounts import SCALES, WORDS, amount
from hivjax.report.figures.canvas import COLOURS, add_legend, labelled_axes, line_style, literal
from hivjax.solve.arguments import number

_MOST_POINTS = 1000  # of one scenario's cloud
_MARKERS = "osD^vP*"
_GREY = "0.62"
_WTP_POINTS = 121
_WTP_REACH = 2.5  # times the greatest ratio of interest
_BAR_HEIGHT = 0.3  # inches
_MOST_LABELS = 24  # of a stratum whose bars can be read
_BARS_SHARE = 0.8  # of the room between two labels, which their bars fill


def _in_words(axis: Axis, most_ticks: int = 5) -> None:
    axis.set_major_locator(MaxNLocator(most_ticks, steps=[1, 2, 5, 10]))
    axis.set_major_formatter(FuncFormatter(lambda value, _: _tick(value)))


def _tick(value: float) -> str:
    """With all its digits, since neighbouring ticks may share their first three."""
    for scale, word in SCALES:
        if abs(value) >= scale:
            return f"{value / scale:,.6g} {word}"
    return f"{value:,.6g}"


def _evaluation(figure: str, result: Evaluation | Plan) -> Evaluation:
    if not isinstance(result, Evaluation | Plan):
        raise InputError(f"{figure} needs what cost_effectiveness or allocate returns, not {type(result).__name__}.")
    evaluation = result.evaluation if isinstance(result, Plan) else result
    evaluation._require_dalys()
    return evaluation


def _colour(scenario: int) -> str:
    return COLOURS[(scenario - 1) % len(COLOURS)] if scenario else _GREY


def plane(result: Evaluation | Plan, wtp: float | None = None, ax: Axes | None = None) -> Axes:
    """The cost-effectiveness plane: each scenario against the baseline, as a cloud of members with its mean.

    Args:
        result: from `cost_effectiveness` or `allocate`.
        wtp: the willingness to pay for a DALY averted, to draw as a line. What lies below it is worth its cost.
        ax: the axes to draw on; by default new ones.

    >>> cut = {"cut": {"art.spend": hj.Change(at=2026, factor=0.6)}}
    >>> ax = hj.plot.plane(hj.cost_effectiveness(hj.load_model("programmes"), cut, between=(2026, 2036)), wtp=500)
    """
    evaluation = _evaluation("plot.plane", result)
    ax = labelled_axes(ax, "DALYs averted", "extra cost", height=4.2)
    averted = -evaluation._extra("dalys")
    cost = evaluation._extra("cost")
    ax.axhline(0, color="0.8", lw=0.8, zorder=0)
    ax.axvline(0, color="0.8", lw=0.8, zorder=0)
    for index, name in enumerate(evaluation.scenarios):
        own = {"color": _colour(index), "ls": "", "marker": _MARKERS[index % len(_MARKERS)]}
        if index and averted.shape[1] > 1:
            ax.plot(averted[index, :_MOST_POINTS], cost[index, :_MOST_POINTS], ms=3, alpha=0.3, mew=0, **own)  # type: ignore[arg-type]
        ax.plot(averted[index].mean(), cost[index].mean(), ms=8, mec="black", zorder=4, label=literal(name), **own)  # type: ignore[arg-type]
    efficient = [index for index in np.argsort(cost.mean(1)) if evaluation._frontier.status[index] == EFFICIENT]
    if len(efficient) > 1:
        ax.plot(averted.mean(1)[efficient], cost.mean(1)[efficient], color="black", lw=1, label="efficient frontier")
    if wtp is not None:
        slope = number("wtp", wtp)
        ax.axline((0, 0), slope=slope, color="0.4", ls="--", lw=1, label=f"{amount(slope)} for a DALY")
    _in_words(ax.xaxis)
    _in_words(ax.yaxis, 7)
    add_legend(ax, most_inside=0)
    return ax


def wtp_range(evaluation: Evaluation, wtp: float | None = None) -> Float[np.ndarray, " values"]:
    """From zero to well beyond the ratios at which the choice changes."""
    ratios = [*evaluation._frontier.icer[np.isfinite(evaluation._frontier.icer)], *([wtp] if wtp else [])]
    dalys = np.abs(evaluation._extra("dalys")).mean()
    usual = np.abs(evaluation._extra("cost")).mean() / dalys if dalys else 0
    return np.linspace(0, _WTP_REACH * (max(ratios, default=usual) or 1.0), _WTP_POINTS)


def acceptability(result: Evaluation | Plan, wtp: Numbers | None = None, ax: Axes | None = None) -> Axes:
    """Acceptability curves: the share of members in which each scenario has the greatest net benefit.

    Args:
        result: from `cost_effectiveness` or `allocate`.
        wtp: the values of the willingness to pay for a DALY averted; by default from zero to beyond the ICERs.
        ax: the axes to draw on; by default new ones.

    >>> cut = {"cut": {"art.spend": hj.Change(at=2026, factor=0.6)}}
    >>> ax = hj.plot.acceptability(hj.cost_effectiveness(hj.load_model("programmes"), cut, between=(2026, 2036)))
    """
    import pandas as pd

    evaluation = _evaluation("plot.acceptability", result)
    curves = evaluation.acceptability(wtp_range(evaluation) if wtp is None else wtp)
    if not isinstance(curves, pd.DataFrame):
        raise InputError("A curve needs a list of values for `wtp`.")
    ax = labelled_axes(ax, "willingness to pay for a DALY averted", "chance of being the best choice")
    for index, name in enumerate(evaluation.scenarios):
        dashes = line_style(index)["linestyle"]
        ax.plot(curves.index, curves.iloc[:, index], color=_colour(index), ls=dashes, lw=2, label=literal(name))
    ax.set_ylim(-0.02, 1.02)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    _in_words(ax.xaxis)
    add_legend(ax, most_inside=0)
    return ax


def spending(plan: Plan, ax: Axes | None = None) -> Axes:
    """Each programme's current spending beside the plan's.

    Args:
        plan: from `allocate`.
        ax: the axes to draw on; by default new ones.

    >>> ax = hj.plot.spending(hj.allocate(hj.load_model("programmes"), 210e6, between=(2026, 2036)))
    """
    if not isinstance(plan, Plan):
        raise InputError(f"plot.spending needs what allocate returns, not {type(plan).__name__}.")
    places = np.arange(len(plan.spend))
    ax = labelled_axes(ax, "spending a year", "", height=1.2 + 2 * _BAR_HEIGHT * len(places))
    for side, (label, spend, colour) in enumerate((("current", plan.current, _GREY), ("plan", plan.spend, COLOURS[0]))):
        width = _BARS_SHARE / 2
        bars = ax.barh(places + (side - 0.5) * width, list(spend.values()), width, color=colour, label=label)
        ax.bar_label(bars, list(map(amount, spend.values())), padding=3, fontsize="small")
    ax.set_yticks(places, list(map(literal, plan.spend)))
    ax.invert_yaxis()
    ax.margins(x=0.18)
    _in_words(ax.xaxis, 4)
    add_legend(ax)
    return ax


def budgets(plan: Plan, ax: Axes | None = None) -> Axes:
    """The least burden for each budget, and current spending."""
    ax = labelled_axes(ax, "budget a year", WORDS.get(plan.burden_name, plan.burden_name))
    budget, burden = plan._frontier[np.argsort(plan._frontier[:, 0]), :2].T
    ax.plot(budget, burden, "o-", color=COLOURS[0], ms=4, label="the best split")
    ax.plot(sum(plan.current.values()), plan.current_burden, "s", color=_GREY, mec="black", label="current spending")
    _in_words(ax.xaxis)
    _in_words(ax.yaxis, 7)
    add_legend(ax)
    return ax


def affected_groups(evaluation: Evaluation) -> list[tuple[str, ...]]:
    """Everyone, and the labels of each stratum in which all infections, deaths and DALYs have a place."""
    health = [measure for measure in evaluation.measures if measure != "cost"]
    groups: list[tuple[str, ...]] = [()]
    for stratum, labels in evaluation.by_stratum.items():
        unassigned = evaluation._groups.get((stratum, UNASSIGNED))
        if unassigned is None or not any(unassigned[measure].any() for measure in health):
            groups += [(stratum, label) for label in labels if label != UNASSIGNED]
    return groups


def group_name(group: tuple[str, ...]) -> str:
    return ": ".join(group) or "everyone"


def affected(evaluation: Evaluation, measures: Sequence[str]) -> Axes:
    """What each scenario adds to each measure in each group: the mean, with the range of 95% of the members."""
    import matplotlib.pyplot as plt

    groups = affected_groups(evaluation)
    groups = [own for own in groups if not own or len(evaluation.by_stratum[own[0]]) <= _MOST_LABELS]
    count = len(evaluation.scenarios) - 1
    places = np.arange(len(groups))
    size = (2.4 + 1.9 * len(measures), 1.5 + _BAR_HEIGHT * len(groups) * min(max(count, 1.3), 4))
    figure, panels = plt.subplots(1, len(measures), figsize=size, sharey=True, layout="constrained", squeeze=False)
    for ax, measure in zip(panels[0], measures):
        labelled_axes(ax, f"change in {WORDS[measure]}", "")
        extra = np.stack([evaluation._extra(measure, group) for group in groups], axis=1)
        width = _BARS_SHARE / count
        for index, name in enumerate(evaluation.scenarios[1:], start=1):
            own = places + (index - (count + 1) / 2) * width
            ax.barh(own, extra[index].mean(1), width, color=_colour(index), label=literal(name))
            ax.hlines(own, *np.quantile(extra[index], TAILS_95, axis=1), color="black", lw=1)
        ax.axvline(0, color="black", lw=0.8)
        _in_words(ax.xaxis, 2)
    ax.set_yticks(places, [literal(group_name(group)) for group in groups])
    ax.invert_yaxis()
    if count > 1:
        figure.legend(*ax.get_legend_handles_labels(), loc="outside upper center", ncols=min(count, 4), frameon=False)
    return ax
