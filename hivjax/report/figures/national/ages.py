"""Figures of a population by age and sex: national counts, pyramids and prevalence by age."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, StrMethodFormatter

from hivjax.calibrate.observing.observations import Z_95
from hivjax.calibrate.problem.curves import Band
from hivjax.report.figures.canvas import COLOURS, labelled_axes, legend_below, literal
from hivjax.spectrum.age_sex.outputs import WORDS
from hivjax.spectrum.by_age.tables import ByBand
from hivjax.spectrum.groups import BANDS, SEXES
from hivjax.spectrum.national import NOTICE

_FILES = "the file's own"
_FIRST_SHOWN = 1980  # little happens before
HIV_COUNTS = ("plhiv", "new_infections", "aids_deaths", "on_art")
_SIDES = np.array([[-1], [1]])  # men to the left of a pyramid


class Counts(NamedTuple):
    """Ours and the file's, by year, sex and band."""

    name: str
    years: np.ndarray
    label: str  # of `ours`
    ours: ByBand
    stored: ByBand
    scenario: ByBand | None = None
    totals: Mapping[str, Band] | None = None  # of a posterior, whose medians do not add up

    def of_all_adults(self, output: str) -> tuple[Float[np.ndarray, " years"], Float[np.ndarray, " years"]]:
        """Ours and the file's, which is NaN where it has none."""
        ours = self.totals[output].value if self.totals else self.ours[output].sum((1, 2))
        theirs = np.full(len(ours), np.nan)
        if output in self.stored:
            stored = self.stored[output][: len(ours)].sum((1, 2))
            theirs[: len(stored)] = stored
        return ours, theirs


def _panels(rows: int, columns: int, title: str, height: float, sharey: bool = False) -> list[Axes]:
    import matplotlib.pyplot as plt

    figure, axes = plt.subplots(rows, columns, figsize=(8, height), layout="constrained", sharey=sharey, squeeze=False)
    figure.suptitle(f"{title}\n{NOTICE}", fontsize="medium")
    return list(axes.flat)


def totals(counts: Counts) -> Axes:
    years = counts.years
    axes = _panels(2, 2, f"{literal(counts.name)}, ages 15+", 5.8)
    for ax, output in zip(axes, HIV_COUNTS):
        labelled_axes(ax, "", "").set_title(WORDS[output], fontsize="medium")
        ours, theirs = counts.of_all_adults(output)
        if counts.totals:
            _, lower, upper = counts.totals[output]
            ax.fill_between(years, lower, upper, color=COLOURS[0], alpha=0.25, lw=0, label="95% interval")
        if counts.scenario:
            ax.plot(years, counts.scenario[output].sum((1, 2)), color=COLOURS[1], lw=2, label="scenario")
        ax.plot(years, ours, color=COLOURS[0], lw=2, label=counts.label)
        if output in counts.stored:
            ax.plot(years, theirs, "--", color="black", lw=1.2, label=_FILES)
        ax.yaxis.set_major_formatter(StrMethodFormatter("{x:,.0f}"))
        ax.xaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10], integer=True))
        ax.set(xlim=(_FIRST_SHOWN if years[0] < _FIRST_SHOWN < years[-1] else years[0], years[-1]), ylim=(0, None))
    legend_below(*axes)
    return axes[0]


def pyramids(counts: Counts, year: int) -> Axes:
    """Each count in one year, with men to the left and women to the right."""
    index = int(year - counts.years[0])
    axes = _panels(2, 3, f"{literal(counts.name)} in {year}: men to the left, and women to the right", 6.6, sharey=True)
    axes.pop().set_visible(False)
    rows = np.tile(np.arange(len(BANDS)), len(SEXES))
    for ax, output in zip(axes, ("population", *HIV_COUNTS)):
        labelled_axes(ax, "", "").set_title(WORDS[output], fontsize="medium")

        def sideways(by_band: ByBand, output: str = output) -> Float[np.ndarray, " sexes*bands"]:
            return np.ravel(_SIDES * by_band[output][index])

        ax.barh(rows, sideways(counts.ours), color=COLOURS[0], alpha=0.6, label=counts.label)
        if counts.scenario:
            ax.barh(rows, sideways(counts.scenario), height=0.3, color=COLOURS[1], label="scenario")
        if index < len(counts.stored.get(output, ())):
            ax.plot(sideways(counts.stored), rows, "|", color="black", ms=8, label=_FILES)
        reach = np.abs(ax.get_xlim()).max()
        ax.axvline(0, color="white", lw=1)
        ax.set(xlim=(-reach, reach), yticks=range(len(BANDS)), yticklabels=BANDS)
        ax.xaxis.set_major_locator(MaxNLocator(3, symmetric=True))
        ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{abs(x):,.10g}"))
        ax.tick_params(labelsize="small")
    legend_below(*axes)
    return axes[0]


class SurveyValue(NamedTuple):
    year: int
    sex: str
    band: str
    prevalence: float
    standard_error: float


def prevalence_by_age(name: str, years: np.ndarray, fitted: Band, values: Sequence[SurveyValue]) -> Axes:
    """A row for each year with a survey, and a column for each sex."""
    surveyed = sorted({value.year for value in values})
    axes = _panels(
        len(surveyed), len(SEXES), f"{literal(name)}: HIV prevalence by age", 1.2 + 1.9 * len(surveyed), True
    )
    places = np.arange(len(BANDS))
    for ax, (row, sex) in zip(axes, np.ndindex(len(surveyed), len(SEXES))):
        year = surveyed[row]
        labelled_axes(ax, "", "" if sex else "percent").set_title(f"{SEXES[sex]}, {year}", fontsize="medium")
        median, lower, upper = (curve[year - years[0], sex] for curve in fitted)
        ax.fill_between(places, lower, upper, color=COLOURS[0], alpha=0.25, lw=0, label="95% interval")
        ax.plot(places, median, color=COLOURS[0], lw=2, label="posterior median")
        own = [value for value in values if (value.year, value.sex) == (year, SEXES[sex])]
        margins = [Z_95 * value.standard_error for value in own]
        at = [BANDS.index(value.band) for value in own]
        ax.errorbar(at, [value.prevalence for value in own], margins, fmt="o", color=COLOURS[1], ms=4, label="surveys")
        ax.set_xticks(places[::2], BANDS[::2], fontsize="small")
    axes[0].set_ylim(bottom=0)
    legend_below(*axes)
    return axes[0]
