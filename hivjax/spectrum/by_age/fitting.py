"""The age-sex model with a transmission rate, fitted to a file's clinics, routine testing and surveys."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from hivjax.calibrate.fitting import fit
from hivjax.calibrate.observing.observations import Observed
from hivjax.calibrate.problem.curves import Band, band_of
from hivjax.calibrate.result import Fit
from hivjax.calibrate.sampling.posterior import LEAST_ESS, Posterior
from hivjax.errors import DataError, require_count, require_known
from hivjax.runtime.progress import Stages
from hivjax.solve.simulate import simulate
from hivjax.spectrum.by_age.source import Source
from hivjax.spectrum.by_age.surveillance import ADULTS, BY_BAND, CENSUS, CLINICS, Surveillance, name_of_band
from hivjax.spectrum.by_age.tables import ByBand, table_of
from hivjax.spectrum.groups import BANDS, SEXES
from hivjax.spectrum.national import NOTICE
from hivjax.spectrum.reading.results import COUNTS

if TYPE_CHECKING:
    import pandas as pd

_DRAWS = 1000  # the ends of an interval then vary by about a fiftieth of its width
_STARTS = 4  # the priors are narrow, and the sampler needs only a place to begin
_FIT_OPTIONS = ("free", "start", "params", "bounds", "priors", "starts", "seed")
RATES = ("prevalence_percent", "incidence_percent", "art_coverage_percent")
_OUTPUTS = (*COUNTS, *(f"total_{count}" for count in COUNTS), *RATES, BY_BAND, ADULTS, CLINICS)


@dataclass(frozen=True, eq=False, repr=False)
class AgeSexEstimates:
    """What `Projection.fit` found. It is a research cross-check, and not an official estimate.

    Attributes:
        fit, posterior: of the transmission model. `fit.model` takes `posterior.draws()` as its `params`.
        years, times: those of the estimates, and the time at which each ends.
        bands: posterior medians with 95% intervals by the model's output, each with an axis of years first.
        stored: Spectrum's own results, as in a `Projection`.
        data: what was fitted, by output.
        last_data: the year after which the estimates are a projection.
        notes: what was assumed or left out, and what is in doubt.
    """

    name: str
    fit: Fit
    posterior: Posterior
    years: Int[np.ndarray, " years"]
    times: Float[np.ndarray, " years"]
    bands: Mapping[str, Band]
    stored: ByBand
    data: Mapping[str, list[Observed]]
    last_data: int
    notes: tuple[str, ...]

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each year, sex and band, with the median of each count and the ends of its interval."""
        suffixes = ("", "_lower", "_upper")
        columns = {count + suffix: curve for count in COUNTS for suffix, curve in zip(suffixes, self.bands[count])}
        return table_of(self.years, columns)

    def __repr__(self) -> str:
        return f"AgeSexEstimates({self.name}, {self.years[0]} to {self.years[-1]}). {NOTICE}"


def estimated_by_age(
    source: Source,
    until: float | None,
    options: Mapping[str, object],
    stage: Stages,
    draws: int | None = None,
    left_out: Sequence[int] = (),
) -> AgeSexEstimates:
    """`Projection.fit`, for a caller who shows the name of each stage."""
    for name in options:
        require_known("option of a fit by age", name, _FIT_OPTIONS)
    years, notes = source.years_until(until)
    count = _DRAWS if draws is None else require_count("draws", draws, LEAST_ESS)
    surveillance = source.surveillance(left_out)
    if not surveillance.data:
        raise DataError(f"{source.file.name} has no surveys or clinics to fit to. {' '.join(surveillance.notes)}")
    settings: dict = {"starts": _STARTS, **options}
    with stage("Fitting by age") as progress:
        found = fit(source.transmission_model(surveillance), surveillance.data, progress=progress, **settings)
    with stage("Sampling") as progress:
        posterior = found.sample(count, seed=found.seed, method="importance", progress=progress)
    times = source.calendar.end_of(years)
    with stage("Projecting") as progress:
        runs = simulate(found.model, posterior.draws(), times, outputs=_OUTPUTS, progress=progress)
    doubts = [*(f"At the posterior's mode: {note}" for note in found.notes), *posterior.notes]
    if any(name_of_band(sex, BANDS[0]) in found.missed for sex in SEXES):
        doubts.append(
            f"Many of those with HIV at {BANDS[0]} have had it since birth. They are an input, which no fit can move."
        )
    return AgeSexEstimates(
        name=source.file.name,
        fit=found,
        posterior=posterior,
        years=years,
        times=times,
        bands={name: band_of(np.asarray(runs[name]), np.asarray(runs.ok)) for name in _OUTPUTS},
        stored=source.stored,
        data=surveillance.data,
        last_data=int(years[0] + round(surveillance.last_time - times[0])),
        notes=(*source.notes, *surveillance.notes, *notes, *_what_data_lack(surveillance), *doubts),
    )


def _what_data_lack(surveillance: Surveillance) -> list[str]:
    notes = []
    if not surveillance.has_ages:
        notes.append("There is no survey by age and sex, so the file's own ratios of incidence by those are used.")
    if surveillance.data.keys() <= {CLINICS, CENSUS}:
        notes.append("There is no household survey, so the level of prevalence rests on pregnant women alone.")
    if CLINICS not in surveillance.data:
        notes.append("Without clinics, the years before the first survey rest on the priors and on prevalence by age.")
    return notes
