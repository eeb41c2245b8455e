"""Figures of locations that were fitted together."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from hivjax.errors import require_known
from hivjax.report.figures.canvas import COLOURS, labelled_axes, literal, symbol, typeset_axes

if TYPE_CHECKING:
    from hivjax.calibrate.groups.pooled import PooledFits

_CURVE_POINTS = 48  # the most that share one compiled run
_MOST_CURVES = 24  # more would hide each other
_MOST_NAMES = 40
_ROOM_BELOW = 30  # a curve is followed this many times below the least value, on a log scale


def curves(result: "PooledFits", name: str | None = None, ax: Axes | None = None) -> Axes:
    """The data and the shrunken curves of one series, for locations evenly spread over the list."""
    from hivjax.calibrate.problem.curves import ensemble_curves

    first = result._fitted()[0]
    name = first._links[0].label if name is None else name
    require_known("fitted series", name, first.rmse_by_series)
    fits = [fit for fit in result.fits.values() if len(fit._link(name).series)]
    shown = [fits[index] for index in np.unique(np.linspace(0, len(fits) - 1, _MOST_CURVES).astype(int))]
    link = shown[0]._link(name)
    time_unit = "years" if link.series.is_dated else first._problem.model._spec.time_unit
    caption = first._caption(name).text(name)
    ax = labelled_axes(ax, f"time ({time_unit})", f"{caption} in each period" if link.is_count else caption)
    ax.ticklabel_format(axis="x", useOffset=False)
    for index, fit in enumerate(shown):
        own = fit._link(name)
        data = own.series
        is_smooth = not (own.is_count or own.likelihood.takes_trials)
        times = np.linspace(data.t[0], data.t[-1], _CURVE_POINTS) if is_smooth else data.t
        best = {key: value[None] for key, value in fit._values.items()}
        colour = COLOURS[index % (len(COLOURS) - 1)]
        ax.plot(times, ensemble_curves(fit._problem, fit._links, best, name, times, None)[0][0], color=colour, lw=1)
        for kind, marker in ((own.exact, "o"), (data.below, "v"), (data.above, "^")):
            ax.plot(data.t[kind], data.value[kind], marker, color=colour, markersize=3 if marker == "o" else 4)
    series = [fit._link(name).series for fit in shown]
    if link.likelihood.relative:
        ax.set_yscale("log")
        ax.set_ylim(bottom=max(ax.get_ylim()[0], min(data.value.min() for data in series) / _ROOM_BELOW))
    ax.plot([], [], color="0.4", lw=1, label="shrunken curve")
    ax.plot([], [], "o", color="0.4", markersize=3, label="data")
    for side, marker in (("below", "v"), ("above", "^")):
        if any(getattr(data, side).any() for data in series):
            ax.plot([], [], marker, color="0.4", markersize=4, label=f"{side} this")
    ax.set_title(f"{len(shown)} of {len(fits)} locations" if len(shown) < len(fits) else f"{len(fits)} locations")
    ax.legend(frameon=False, fontsize="small")
    return ax


def estimates(result: "PooledFits", label: str, ax: Axes | None = None) -> Axes:
    """Each location's shrunken estimate of one pooled number, in order, over the population's centre."""
    roles = result._roles
    space = roles.problem.space
    index = space.labels.index(label)
    rows = {place: fit.to_pandas().iloc[index] for place, fit in result.fits.items()}
    places = sorted(rows, key=lambda place: rows[place]["value"])
    value, lower, upper = np.array([rows[place] for place in places]).T
    centre = result.to_pandas().loc[[label]].iloc[0]
    ax = typeset_axes(ax, "location", symbol(label))
    meaning = "median" if roles.is_lognormal[index] else "mean"
    if np.isfinite(centre["lower"]):
        ax.axhspan(centre["lower"], centre["upper"], color=COLOURS[1], alpha=0.2, lw=0)
    ax.axhline(centre["value"], color=COLOURS[1], lw=1, label=f"the population's {meaning}")
    ax.vlines(range(len(places)), lower, upper, color=COLOURS[0], lw=1, alpha=0.6)
    ax.plot(value, "o", color=COLOURS[0], markersize=3, label="shrunken estimate")
    if roles.is_lognormal[index] and upper.max() > 10 * lower.min():
        ax.set_yscale("log")
    names = [literal(place)[:16] for place in places] if len(places) <= _MOST_NAMES else []
    ax.set_xticks(range(len(names)), names, rotation=90, fontsize="small")
    ax.legend(frameon=False, fontsize="small", loc="upper left", title="with 95% intervals", title_fontsize="small")
    return ax
