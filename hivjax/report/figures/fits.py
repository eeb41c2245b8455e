"""Figures of fits."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from hivjax.errors import InputError, require_known
from hivjax.report.figures import populations
from hivjax.report.figures.canvas import COLOURS, add_legend, labelled_axes, literal, panel_axes, symbol, typeset_axes

if TYPE_CHECKING:
    from hivjax.calibrate.groups.pooled import PooledFits
    from hivjax.calibrate.petab.result import PetabFit
    from hivjax.calibrate.result import Fit
    from hivjax.calibrate.uncertainty.profiles import ProfileCurve

_CURVE_POINTS = 101
_UNEVEN = 1.2  # periods or numbers tested that differ by more than this factor make a smooth curve meaningless
_MOST_PROFILES = 12  # on one page
_WIDE_RANGE = 100  # values that span this factor get a logarithmic axis
_HEADROOM = 2.2  # a profile is shown up to this many times its 95% limit


def fit(
    result: "Fit | PooledFits",
    name: str | None = None,
    ax: Axes | None = None,
    *,
    until: float | None = None,
    count: int = 200,
) -> Axes:
    """A fitted series: the data, and the curve with its 95% band.

    Args:
        result: from `fit`; or from `fit_locations` with shared or pooled parameters, for its locations' curves.
        name: the series; by default the first.
        ax: the axes to draw on; by default new ones.
        until: a later time, up to which a forecast is added.
        count: how many refits make the band.

    >>> model = hj.load_model("sica")
    >>> ax = hj.plot.fit(hj.fit(model, {"I": hj.synthesize(model, "I", np.arange(1, 30), spread=0.05)}, free=["beta"]))
    """
    from hivjax.calibrate.forecasting.forecast import times_until
    from hivjax.calibrate.groups.pooled import PooledFits

    if isinstance(result, PooledFits):
        if until is not None:
            raise InputError("`until` is for one location. Draw that of `fits[location]`.")
        return populations.curves(result, name, ax)
    links = {link.label: link for link in result._links}
    name = next(iter(links)) if name is None else name
    require_known("fitted series", name, links)
    link = links[name]
    data = links[name].series
    if not len(data):
        raise InputError(f"{result.location} has no values of {name!r} to draw.")
    exposure = link.exposure(data.t)
    is_even = exposure.max() < _UNEVEN * exposure.min()
    times = np.linspace(data.t[0], data.t[-1], _CURVE_POINTS) if is_even else data.t
    band = result.band(name, times, count=count)

    caption = result._caption(name).text(name)
    time_unit = "years" if data.is_dated else result._problem.model._spec.time_unit
    ax = labelled_axes(ax, f"time ({time_unit})", f"{caption} in each period" if link.is_count else caption)
    ax.ticklabel_format(axis="x", useOffset=False)  # a few weeks of 2021 would be shown as fractions, plus 2.021e3
    ax.fill_between(times, band.lower, band.upper, color=COLOURS[0], alpha=0.25, lw=0, label="95% band of the curve")
    ax.plot(times, band.value, color=COLOURS[0], label="fitted")
    ax.vlines(data.t, data.lower, data.upper, color="0.6", lw=1)
    for shown, marker, label in (
        (link.exact, "o", "data"),
        (data.below, "v", "below this"),
        (data.above, "^", "above this"),
    ):
        if shown.any():
            ax.plot(data.t[shown], data.value[shown], marker, color=COLOURS[1], markersize=4, label=label)
    if until is not None and until > data.t[-1]:
        ahead = result.forecast(name, times_until(link, until))
        meaning = "95% band of what will be observed"
        if len(ahead) > 1:
            ax.fill_between(ahead.t, ahead.lower, ahead.upper, lw=0, color=COLOURS[2], alpha=0.25, label=meaning)
        else:
            ax.vlines(ahead.t, ahead.lower, ahead.upper, lw=6, color=COLOURS[2], alpha=0.25, label=meaning)
        ax.plot(ahead.t, ahead.value, "--" if len(ahead) > 1 else "s", color=COLOURS[2], label="forecast")
    miss = "the curve misses these data" if name in result.missed else ""
    ax.set_title(": ".join(filter(None, [literal(result.location or ""), miss])))
    ax.legend(frameon=False, fontsize="small")
    return ax


def profile(result: "Fit | PetabFit", name: str | None = None, ax: Axes | None = None) -> Axes:
    """The profile likelihood: how far the log-likelihood falls as one parameter moves, with the others at their best.

    The 95% interval is where the curve is below the dotted limit. A curve that stays below it on one side shows a
    parameter that the data do not bound there.

    Args:
        result: from `fit`, or of a PEtab problem.
        name: a free parameter; by default each, in a panel of its own. The first panel is returned.
        ax: the axes to draw on, for one parameter; by default new ones.

    >>> model = hj.load_model("sica")
    >>> result = hj.fit(model, {"I": hj.synthesize(model, "I", np.arange(1, 30), spread=0.05)}, free=["beta"])
    >>> hj.plot.profile(result, "beta").get_ylabel()
    'fall in log-likelihood'
    """
    from hivjax.calibrate.petab.result import PetabFit
    from hivjax.calibrate.result import Fit

    if not isinstance(result, Fit | PetabFit):
        raise InputError(f"A profile likelihood is of one fit, from `fit` or PEtab, not of a {type(result).__name__}.")
    names = result._free_labels if name is None else [name]
    require_known("free parameter", names[0], result._free_labels)
    if len(names) > (_MOST_PROFILES if ax is None else 1):
        room = f"a figure has room for {_MOST_PROFILES}" if ax is None else "`ax` has room for one"
        raise InputError(f"This fit has {len(names)} free parameters, and {room}. Give `name`, such as {names[0]!r}.")
    curves = [result._profile_curve(own) for own in names]
    places = [ax] if len(names) == 1 else panel_axes(len(names))
    fall = "fall in log-likelihood with priors" if result._has_priors else "fall in log-likelihood"
    axes = [_profile(curve, typeset_axes(place, symbol(own), fall)) for own, curve, place in zip(names, curves, places)]
    add_legend(axes[0])
    return axes[0]


def _profile(curve: "ProfileCurve", ax: Axes) -> Axes:
    ax.plot(curve.values, curve.rises, color=COLOURS[0])
    ax.axhline(curve.limit, color="black", linestyle=":", lw=1, label="95% limit")
    ax.plot(curve.estimate, 0, "o", color=COLOURS[1], label="estimate", clip_on=False)
    ax.set_ylim(min(curve.rises.min(), 0), _HEADROOM * curve.limit)
    if 0 < _WIDE_RANGE * curve.values[0] < curve.values[-1]:
        ax.set_xscale("log")
    else:
        ax.locator_params(axis="x", nbins=5)  # an estimate's digits make long labels
        ax.ticklabel_format(axis="x", useOffset=False)
    return ax
