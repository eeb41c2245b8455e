"""A country's estimates from its PJNZ file: EPP's model fitted to each region, and their total."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from hivjax.calibrate.fitting import fit
from hivjax.calibrate.problem.curves import Band
from hivjax.calibrate.result import Fit
from hivjax.calibrate.sampling.posterior import Posterior
from hivjax.data.series import Series
from hivjax.data.writing import stacked
from hivjax.errors import DataError, InputError, require_count, require_known
from hivjax.runtime.progress import Progress, Stages, unnamed
from hivjax.solve.arguments import number
from hivjax.spectrum.counts import Counts, Gap, gaps_between
from hivjax.spectrum.reading.pjnz import regions_named
from hivjax.spectrum.regions import Region, art_numbers, read_pjnz

if TYPE_CHECKING:
    import pandas as pd

TOTAL = "Total"
NOTICE = "This is a research cross-check, and not an official estimate."
ON_ART = "on_art_persons"
COUNTS = ("living_with_hiv_persons", "new_infections_persons", "aids_deaths_persons", ON_ART)
NEARLY_ALL = 0.95  # a coverage of ART that few programmes reach
_RATE_OF = {"living_with_hiv_persons": "prevalence_percent", "new_infections_persons": "incidence_percent"}
_DRAWS = 12_000  # with these, two seeds seldom differ by 0.1 points at the ends of an interval that is 4 points wide
_STARTS = 8  # the priors are narrow, and the sampler needs only a place to begin
_LONGEST_PROJECTION = 30  # years after the file's inputs end
_FIT_OPTIONS = ("free", "start", "params", "bounds", "priors", "starts", "seed", "dt", "method")


@dataclass(frozen=True, eq=False, repr=False)
class Epidemic:
    """The estimates of one region, or of their total, for ages 15-49.

    Attributes:
        times: the middle of each year.
        bands: posterior medians with 95% intervals, by the name of the model's output.
        stored: the file's own fit, by output.
        last_data: the time after which the estimates are a projection.
        gaps: the spans of years in which a count is more than 20% from the file's.
    """

    name: str
    times: Float[np.ndarray, " times"]
    bands: Mapping[str, Band]
    stored: Mapping[str, Series]
    last_data: float
    region: Region | None = None  # the total has none
    _art_numbers: Series | None = None  # an input of the file's fit, so not among `stored`

    def stored_at_times(self, output: str) -> Float[np.ndarray, " times"]:
        """The file's own fit, or its ART numbers. NaN where it has no value."""
        series = self._art_numbers if output == ON_ART else self.stored.get(output)
        by_time = dict(zip(series.t, series.value)) if series else {}
        return np.array([by_time.get(time, np.nan) for time in self.times])

    @property
    def _compared(self) -> dict[str, str]:
        """For each count that can be checked against the file, by what: itself, or else the rate behind it."""
        known = {output for output in self.bands if np.isfinite(self.stored_at_times(output)).any()}
        outputs = {count: count if count in known else _RATE_OF.get(count, count) for count in COUNTS}
        return {count: output for count, output in outputs.items() if output in known}

    @property
    def gaps(self) -> list[Gap]:
        return [
            gap
            for output in self._compared.values()
            for gap in gaps_between(output, self.times, self.bands[output].value, self.stored_at_times(output))
        ]

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each output and time."""
        import pandas as pd

        tables = [
            pd.DataFrame({"series": output, "time": self.times, **band._asdict()})
            for output, band in self.bands.items()
        ]
        return pd.concat(tables, ignore_index=True)


@dataclass(frozen=True, eq=False, repr=False)
class NationalEstimates:
    """What `fit_pjnz` found.

    Attributes:
        regions, fits, posteriors: by the name of each region that was fitted.
        total: of the regions; None if only one was asked for, or if one was skipped.
        national: all that the file covers, which is the total or its only region; None if a region has no fit.
        skipped: why a region has no fit.
        notes: what was assumed, and what is in doubt.
    """

    country: str
    regions: dict[str, Epidemic]
    total: Epidemic | None
    fits: dict[str, Fit]
    posteriors: dict[str, Posterior]
    skipped: dict[str, str]
    notes: tuple[str, ...]
    national: Epidemic | None = None

    @property
    def epidemics(self) -> list[Epidemic]:
        """The regions, and then any total."""
        return [*self.regions.values(), *([self.total] if self.total else [])]

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each region, output and time."""
        return stacked({epidemic.name: epidemic.to_pandas() for epidemic in self.epidemics}, "region")

    def __repr__(self) -> str:
        names = "; ".join(epidemic.name for epidemic in self.epidemics)
        far = " Some counts are far from the file's own: see `gaps` of each." * any(one.gaps for one in self.epidemics)
        return f"NationalEstimates({self.country}: {names}. {NOTICE}{far})"


def fit_pjnz(
    path: str | os.PathLike[str],
    location: str | None = None,
    *,
    until: float | None = None,
    draws: int | None = None,
    progress: Progress | None = None,
    **options: object,
) -> NationalEstimates:
    """Fit EPP's model to each region of a Spectrum file, sample its posterior, and add the regions up.

    The regions are fitted apart, so pairing their draws at random gives draws of the total. The result is a research
    cross-check, and not an official estimate.

    Args:
        path: a PJNZ file with a generalised epidemic.
        location: one region, by its name or a part of it. By default all.
        until: the last year; by default that of the file's inputs.
        draws: from each posterior; by default 12,000.
        progress: called with the work done and the work in all, for each stage of each region in turn.
        options: any of `free`, `start`, `params`, `bounds`, `priors`, `starts`, `seed`, `dt` and `method`, for `fit`.

    >>> from importlib.resources import files
    >>> found = hj.fit_pjnz(files("hivjax.data") / "example.PJNZ", until=2030)  # doctest: +SKIP
    >>> found.total.bands["prevalence_percent"].value  # doctest: +SKIP
    """
    for name in options:
        require_known("option of fit_pjnz", name, _FIT_OPTIONS)
    return estimated(path, location, until, options, unnamed(progress), draws)


def estimated(
    path: str | os.PathLike[str],
    location: str | None,
    until: float | None,
    options: Mapping[str, object],
    stage: Stages,
    draws: int | None = None,
) -> NationalEstimates:
    """`fit_pjnz`, for a caller who shows the name of each stage."""
    every = read_pjnz(path)
    chosen = [every[name] for name in regions_named(location, list(every))]
    times = _mid_years(chosen[0], until)
    count = _DRAWS if draws is None else require_count("draws", draws)
    settings: dict = {"method": "euler", "starts": _STARTS, **options}
    fits = {}
    posteriors = {}
    regions = {}
    skipped = {}
    everyone = None
    for region in chosen:
        name = region.name
        try:
            if not region.data:
                raise DataError("it has no clinic or survey data.")
            with stage(f"Fitting {name}") as progress:
                fits[name] = fit(region.model, region.data, progress=progress, **settings)
        except DataError as error:
            skipped[name] = str(error)
            continue
        with stage(f"Sampling {name}") as progress:
            # Regions need their own random numbers, or the errors of their draws would add up in the total.
            seed = int(np.random.default_rng([fits[name].seed, list(every).index(name)]).integers(2**62))
            posteriors[name] = fits[name].sample(count, seed=seed, method="importance", progress=progress)
        with stage(f"Projecting {name}") as progress:
            counts = Counts.of(fits[name].model, posteriors[name].draws(), times, progress)
        last_data = max(observed.series.t[-1] for observed in region.data.values())
        regions[name] = Epidemic(name, times, counts.bands(), region.stored, last_data, region, art_numbers(region))
        everyone = counts if everyone is None else everyone + counts
    if everyone is None:
        raise DataError(f"No region could be fitted. For {chosen[0].name}: {skipped[chosen[0].name]}")

    notes = _input_notes(chosen, times)
    notes += [f"{name}: {note}" for name, posterior in posteriors.items() for note in posterior.notes]
    notes += filter(None, map(_nearly_all_treated, regions.values()))
    notes += [f"Skipped {name}, so there is no total: {reason}" for name, reason in skipped.items()]
    total = _total(list(regions.values()), everyone) if len(regions) > 1 and not skipped else None
    return NationalEstimates(
        country=chosen[0].country,
        regions=regions,
        total=total,
        fits=fits,
        posteriors=posteriors,
        skipped=skipped,
        notes=tuple(notes),
        national=regions[chosen[0].name] if len(every) == 1 else total,
    )


def _mid_years(region: Region, until: float | None) -> Float[np.ndarray, " times"]:
    first = int(region.model.start)
    most = region.last_year + _LONGEST_PROJECTION
    if until is not None and not first < number("until", until) <= most:
        raise InputError(f"`until` or --until must be a year from {first + 1} to {most}, not {until:g}.")
    return np.arange(first, int(until or region.last_year) + 1) + 0.5


def _total(regions: Sequence[Epidemic], everyone: Counts) -> Epidemic:
    """The file has no total, so its counts are added up, and its rates are weighted by our own populations."""
    times = everyone.times
    people = np.array([region.bands["population_persons"].value for region in regions])
    uninfected = people - [region.bands["living_with_hiv_persons"].value for region in regions]
    weights = {"prevalence_percent": people, "incidence_percent": uninfected}
    stored = {}
    for output in regions[0].stored:
        if all(output in region.stored for region in regions):
            curves = np.array([region.stored_at_times(output) for region in regions])
            values = np.average(curves, 0, weights[output]) if output in weights else curves.sum(0)
            stored[output] = Series(times, values)
    on_art = Series(times, np.sum([region.stored_at_times(ON_ART) for region in regions], axis=0))
    last_data = min(region.last_data for region in regions)
    return Epidemic(TOTAL, times, everyone.bands(), stored, last_data, _art_numbers=on_art)


def _input_notes(regions: Sequence[Region], times: Float[np.ndarray, " times"]) -> list[str]:
    notes = [
        "Figures are posterior medians with 95% intervals, for ages 15-49 at mid-year. Projections take the file's "
        "population and ART numbers as given. The file's own fit is its posterior median, or for counts its best "
        "curve. The official program also has children who reach 15 with HIV, dropout and a trend in ART mortality."
    ]
    if times[-1] > regions[0].last_year + 1:
        notes.append(f"The file's inputs end in {regions[0].last_year}. From then on they stay level, ART numbers too.")
    shared = [note for note in regions[0].notes if all(note in region.notes for region in regions)]
    return [*notes, *shared, *(f"{one.name}: {note}" for one in regions for note in one.notes if note not in shared)]


def _nearly_all_treated(epidemic: Epidemic) -> str | None:
    on_art, infected = (epidemic.bands[f"{name}_persons"].value for name in ("on_art", "living_with_hiv"))
    if not (reached := on_art > NEARLY_ALL * infected).any():
        return None
    return (
        f"{epidemic.name}: in {int(epidemic.times[reached][0])}, the file's ART numbers come to over {NEARLY_ALL:.0%} "
        "of the people with HIV in this fit. If that is too many, incidence and deaths are too low from then on."
    )
