"""The figure of a least-cost campaign."""

from typing import TYPE_CHECKING

from matplotlib.axes import Axes

from hivjax.report.figures.canvas import COLOURS, labelled_axes

if TYPE_CHECKING:
    from hivjax.decide.campaigns import Campaign


def frontier(campaign: "Campaign", ax: Axes | None = None) -> Axes:
    """The campaigns that just meet the target R0, and the cheapest one.

    Args:
        campaign: from `least_cost_pulse`.
        ax: the axes to draw on; by default new ones.

    >>> ax = hj.plot.frontier(hj.least_cost_pulse(hj.load_model("pulse_art"), 1, 5, p_range=(0, 0.02)))
    """
    ax = labelled_axes(ax, "proportion treated at each pulse, p", "period between pulses, T (years)")
    p, T = campaign.frontier.T
    ax.fill_between(p, 0, T, color=COLOURS[0], alpha=0.15, lw=0, label="target met")
    ax.plot(p, T, color=COLOURS[0], label=f"R0 = {campaign.target:g}")
    ax.plot(
        campaign.p, campaign.T, "o", color=COLOURS[1], label="least cost" if campaign.reachable else "strongest allowed"
    )
    ax.legend(frameon=False, fontsize="small")
    return ax
