"""A Spectrum file as a model by age and sex, with its projection, its scenarios and its fit."""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float, Int

from hivjax.calibrate.observing.observations import Observed
from hivjax.errors import InputError, warn
from hivjax.model.changes.declaring import changes_in
from hivjax.model.economics.economics import Economics
from hivjax.model.economics.programmes import Programmes
from hivjax.model.model import Model, Params
from hivjax.numerics.arrays import Array
from hivjax.runtime.progress import Progress, unnamed
from hivjax.solve.arguments import number
from hivjax.spectrum.age_sex.model import Funded
from hivjax.spectrum.age_sex.rules import STEP, YEARS_BEYOND
from hivjax.spectrum.by_age.agreement import Distance, in_words
from hivjax.spectrum.by_age.fitting import AgeSexEstimates, estimated_by_age
from hivjax.spectrum.by_age.scenarios import notes_of_scenario
from hivjax.spectrum.by_age.source import Source, run_quietly
from hivjax.spectrum.by_age.surveillance import Surveillance
from hivjax.spectrum.by_age.tables import ByBand, table_of
from hivjax.spectrum.national import NOTICE
from hivjax.spectrum.reading.archive import Archive
from hivjax.spectrum.reading.results import COUNTS

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False, repr=False)
class Projected:
    """What `Projection.run` gives. It is a research cross-check, and not an official estimate.

    Attributes:
        years, times: those that were projected, and the time at which each ends.
        baseline, scenario: the five counts, each by year, sex and band. Without `changes` the scenario is None.
        stored, agreement, notes: as in a `Projection`.
    """

    name: str
    version: str
    years: Int[np.ndarray, " years"]
    times: Float[np.ndarray, " years"]
    baseline: ByBand
    scenario: ByBand | None
    changes: Params
    stored: ByBand
    agreement: Sequence[Distance]
    notes: tuple[str, ...]

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each year, sex and band, with the scenario's counts, or else the baseline's."""
        return table_of(self.years, self.scenario or self.baseline)

    def __repr__(self) -> str:
        changed = f", with changes in {', '.join(self.changes)}" if self.changes else ""
        return "\n".join([f"Projected({self.name}, {self.years[0]} to {self.years[-1]}{changed})", *self.notes, NOTICE])


class Projection:
    """A Spectrum file's adults by age and sex. What follows from it is a research cross-check, and not official.

    Attributes:
        name, version: of the file, and of the Spectrum that saved it.
        model: a map with the file's inputs. Its outputs `population`, `plhiv`, `new_infections`, `aids_deaths` and
            `on_art` are by sex and five-year band.
        years, times: the file's years, and the time at which each ends: 31 December, or in older files 1 July.
        stored: Spectrum's own results, by those outputs and with their shapes.
        agreement: for each of them, the largest difference from Spectrum's in percent, for all adults and in a band.
        notes: what the file has that is not covered, what was assumed, and any count that is far from the file's.
    """

    def __init__(self, source: Source) -> None:
        self._source = source
        self.name = source.file.name
        self.version = source.file.version.text
        self.model = source.model()
        self.years = source.file.years
        self.times = source.calendar.end_of(self.years)
        self.stored = source.stored
        self.agreement = source.distances
        self.notes = source.notes

    @property
    def data(self) -> dict[str, list[Observed]]:
        """The file's surveys, clinics and routine testing by output, as `hj.fit` takes them."""
        return self._source.surveillance().data

    @property
    def transmission_model(self) -> Model:
        """`model` with EPP's r(t) in place of the file's incidence, and with priors."""
        return self._source.transmission_model(self._source.surveillance())

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each of the file's years, each sex and each band, with the five counts."""
        return self.run().to_pandas()

    def run(self, scenario: Params | None = None, *, until: float | None = None) -> Projected:
        """The baseline and a scenario, as `hivjax project` gives them. For ensembles, use `simulate` on the `model`.

        Args:
            scenario: values or changes by parameter, such as `{"art": hj.Change(at=2025, factor=0.6)}`.
            until: the last year; by default the file's. For up to 30 years after that, its inputs stay level.
        """
        source = self._source
        years, notes = source.years_until(until)
        times = source.calendar.end_of(years)
        baseline = {name: counts[: len(years)].copy() for name, counts in source.baseline.items()}
        changed = self._scenario(scenario, times) if scenario else None
        if scenario and changed:
            notes += notes_of_scenario(source, scenario, baseline, changed)
        return Projected(
            name=self.name,
            version=self.version,
            years=years,
            times=times,
            baseline=baseline,
            scenario=changed,
            changes=dict(scenario or {}),
            stored=self.stored,
            agreement=self.agreement,
            notes=tuple(dict.fromkeys([*self.notes, *notes])),
        )

    def _scenario(self, scenario: Params, times: Float[np.ndarray, " years"]) -> ByBand:
        if not isinstance(scenario, Mapping):
            raise InputError('A scenario is a dict, such as {"art": hj.Change(at=2025, factor=0.6)}.')
        for name, setting in scenario.items():
            if any(np.min(change.at) > times[-1] - STEP / 2 for change in changes_in(setting)):
                raise InputError(
                    f"The change in {name!r} is too late for a projection that ends at {times[-1]:g}. Give a later "
                    "`until` or --until."
                )
        solution = run_quietly(self.model, scenario, times, COUNTS)
        if np.ndim(solution.ok):
            raise InputError("`run` takes one scenario. For an ensemble, use hj.simulate or hj.compare on the model.")
        if not solution.ok and solution.failed_at < self._source.fails_at:
            raise InputError(
                f"The scenario cannot be projected: by {solution.failed_at:g}, one step of {STEP:g} years takes more "
                "people from a group than it holds. Lower the rate that was changed."
            )
        return {name: np.asarray(solution[name]) for name in COUNTS}

    def fit(
        self,
        *,
        until: float | None = None,
        draws: int | None = None,
        leave_out: Sequence[int] = (),
        progress: Progress | None = None,
        **options: object,
    ) -> AgeSexEstimates:
        """Fit `transmission_model` to `data`, and sample its posterior, as `hivjax fit FILE --by-age` does.

        Args:
            until: the last year of the estimates, as in `run`.
            draws: from the posterior; by default 1000.
            leave_out: years whose surveys the fit does not see, so that its forecast of them can be checked.
            progress: called with the work done and the work in all, for each stage in turn.
            options: any of `free`, `start`, `params`, `bounds`, `priors`, `starts` and `seed`, for `hj.fit`.
        """
        left_out = [int(number("leave_out", year)) for year in np.atleast_1d(leave_out)]
        return estimated_by_age(self._source, until, options, unnamed(progress), draws, left_out)

    def with_programmes(
        self,
        programmes: Programmes,
        effects: Mapping[str, Callable[..., Array]],
        *,
        since: float,
        economics: Economics | None = None,
        fit: AgeSexEstimates | None = None,
    ) -> Model:
        """The model with programmes, for `cost_effectiveness` and `allocate`.

        Args:
            programmes: named `Programme` objects.
            effects: for any of "art", "dropout" and "incidence", a function of `(t, y, p)` that reads their coverage
                and gives the factor for it.
            since: the time from which the effects hold, so that the past stays as it was.
            economics: an `Economics`, for costs and DALYs.
            fit: a result of `fit`, whose model then takes the place of `model`, and whose draws suit it.
        """
        funded = Funded(programmes, effects, number("since", since), economics)
        if not self.times[0] <= funded.since < self.times[-1] + YEARS_BEYOND:
            raise InputError(f"`since` is {since:g}, which is outside the years that the model can be run for.")
        if fit is None:
            return self._source.model(funded)
        if not isinstance(fit, AgeSexEstimates) or not np.array_equal(
            fit.stored["population"], self.stored["population"]
        ):
            raise InputError(f"`fit` must be what `fit` gave for this file, {self.name}.")
        model = self._source.transmission_model(Surveillance(dict(fit.data), []), funded)
        return model.replace({name: own.value for name, own in fit.fit.model.parameters.items()})

    def __repr__(self) -> str:
        heading = f"Projection({self.name}, Spectrum {self.version}, {self.years[0]} to {self.years[-1]})"
        return "\n".join([heading, in_words(self.agreement), *self.notes, NOTICE])


def read_spectrum(path: str | os.PathLike[str]) -> Projection:
    """A Spectrum file's adults as a model by single age, sex, CD4 stage and time on ART.

    The model is run once, and compared with the results that the file stores. There is a warning if they are far
    apart, or if the file has a feature that the model does not cover. The file is read as plain data.

    Args:
        path: a PJNZ file of Spectrum 5.63 or later. It need not have an EPP part.

    >>> from importlib.resources import files
    >>> projection = hj.read_spectrum(files("hivjax.data") / "example.PJNZ")
    >>> hj.simulate(projection.model, times=projection.times, outputs=["plhiv"])["plhiv"].shape
    (61, 2, 14)
    """
    source = Source(Archive(path))
    for note in source.notes:
        warn(note)
    return Projection(source)
