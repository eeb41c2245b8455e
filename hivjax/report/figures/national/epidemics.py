"""Figures of a national epidemic's estimates, with the surveillance data behind them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, StrMethodFormatter

from hivjax.calibrate.observing.observations import Z_95
from hivjax.calibrate.problem.curves import Band
from hivjax.data.series import Series
from hivjax.report.figures.canvas import COLOURS, labelled_axes, legend_below, literal
from hivjax.spectrum.counts import FAR
from hivjax.spectrum.national import ON_ART, Epidemic
from hivjax.spectrum.regions import Region

_FIRST_SHOWN = 1980
_CAVEAT = "a research cross-check, and not an official estimate"
_PANELS = {
    "incidence_percent": "incidence (% a year)",
    "aids_deaths_persons": "AIDS deaths a year",
    "on_art_persons": "people on ART",
}


class Panel(NamedTuple):
    title: str
    unit: str
    times: np.ndarray
    band: Band
    data: Series | None = None


def _shade_projection(ax: Axes, since: float, until: float) -> None:
    if until > since:
        ax.axvspan(since, until, color="0.94", zorder=0, lw=0, label="projection")


def _posterior(ax: Axes, times: np.ndarray, band: Band) -> None:
    ax.fill_between(times, band.lower, band.upper, color=COLOURS[0], alpha=0.25, lw=0, zorder=3, label="95% interval")
    ax.plot(times, band.value, color=COLOURS[0], lw=2, zorder=4, label="posterior median")


def _curve(ax: Axes, epidemic: Epidemic, output: str) -> None:
    times = epidemic.times
    _posterior(ax, times, epidemic.bands[output])
    if np.isfinite(stored := epidemic.stored_at_times(output)).any():
        style, label = (":", "the file's ART numbers") if output == ON_ART else ("--", "the file's own fit")
        ax.plot(times, stored, style, color="black", lw=1.2, zorder=5, label=label)
    if output.endswith("_persons"):
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
    _shade_projection(ax, epidemic.last_data, times[-1])
    ax.set_xlim(_FIRST_SHOWN if times[0] < _FIRST_SHOWN < times[-1] else times[0], times[-1])
    ax.set_ylim(bottom=0)
    ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))


def _clinics(ax: Axes, clinics: Series) -> None:
    for is_routine, colour, label in ((False, "0.6", "clinics: sentinel"), (True, COLOURS[4], "clinics: routine")):
        of_kind = clinics.details["routine"] == is_routine
        for number, site in enumerate(np.unique(clinics.details["site"][of_kind])):
            own = of_kind & (clinics.details["site"] == site)
            named = None if number else label
            ax.plot(clinics.t[own], clinics.value[own], ".-", color=colour, lw=0.5, ms=3, alpha=0.7, label=named)


def _antenatal(ax: Axes, clinics: Series | None, census: Series | None) -> None:
    if clinics:
        _clinics(ax, clinics)
    if census:
        ax.plot(census.t, census.value, "s", color=COLOURS[2], ms=4, zorder=6, label="all routine testing")


def _surveillance(ax: Axes, region: Region) -> None:
    _antenatal(ax, region.clinics, region.census)
    if len(surveys := region.surveys):
        margins = Z_95 * surveys.details["standard_error"]
        ax.errorbar(surveys.t, surveys.value, margins, fmt="o", color=COLOURS[1], ms=5, zorder=7, label="surveys")


def _title(epidemic: Epidemic) -> str:
    return f"{literal(epidemic.name)}, ages 15-49\n({_CAVEAT})"


def counts(epidemic: Epidemic, labels: Mapping[str, str]) -> Axes:
    """Four counts, by their outputs, with the years marked in which they are far from the file's."""
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(2, 2, figsize=(8, 5.8), layout="constrained")
    for ax, (output, label) in zip(axes.flat, labels.items(), strict=True):
        labelled_axes(ax, "", "").set_title(label, fontsize="medium")
        _curve(ax, epidemic, output)
        for gap in epidemic.gaps:
            if gap.series == output:
                years = gap.first_year, gap.last_year + 1
                ax.axvspan(*years, color=COLOURS[1], alpha=0.15, lw=0, zorder=1, label=f"over {FAR:.0%} from the file")
    figure.suptitle(_title(epidemic))
    legend_below(*axes.flat)
    return axes[0, 0]


def prevalence(epidemic: Epidemic) -> Axes:
    ax = labelled_axes(None, "year", "HIV prevalence (%)", height=4.6)
    if epidemic.region is not None:
        _surveillance(ax, epidemic.region)
    _curve(ax, epidemic, "prevalence_percent")
    ax.set_title(_title(epidemic))
    legend_below(ax)
    return ax


def in_pregnancy(name: str, times: np.ndarray, band: Band, clinics: Series | None, census: Series | None) -> Axes:
    ax = labelled_axes(None, "end of the year of the test", "HIV prevalence (%)", height=4.6)
    _antenatal(ax, clinics, census)
    _posterior(ax, times, band)
    ax.set(xlim=(max(_FIRST_SHOWN, times[0]), None), ylim=(0, None))
    ax.set_title(f"{literal(name)}, pregnant women\n({_CAVEAT})")
    legend_below(ax)
    return ax


def course(epidemic: Epidemic) -> Axes:
    """Incidence, deaths and treatment, one above the other."""
    import matplotlib.pyplot as plt

    axes = plt.subplots(len(_PANELS), figsize=(6.4, 6.4), sharex=True, layout="constrained")[1]
    for ax, (output, label) in zip(axes, _PANELS.items()):
        _curve(labelled_axes(ax, "year" if ax is axes[-1] else "", label), epidemic, output)
    axes[0].set_title(_title(epidemic))
    legend_below(*axes)
    return axes[0]


def overview(title: str, panels: Sequence[Panel], last_data: float) -> Axes:
    """Two or four curves with their bands and any data."""
    import matplotlib.pyplot as plt

    rows = len(panels) // 2
    figure, axes = plt.subplots(rows, 2, figsize=(8, 0.8 + 2.4 * rows), layout="constrained", squeeze=False)
    for ax, panel in zip(axes.flat, panels):
        labelled_axes(ax, "", panel.unit).set_title(panel.title, fontsize="medium")
        ax.fill_between(panel.times, *panel.band[1:], color=COLOURS[0], alpha=0.25, lw=0, label="95% band")
        ax.plot(panel.times, panel.band.value, color=COLOURS[0], label="model")
        if panel.data is not None:
            ax.plot(panel.data.t, panel.data.value, "o", color=COLOURS[1], ms=3, label="UNAIDS estimates")
        _shade_projection(ax, last_data, panel.times[-1])
        ax.set(xlim=panel.times[[0, -1]], ylim=(0, None))
    figure.suptitle(title)
    legend_below(axes[0, 0])
    return axes[0, 0]
