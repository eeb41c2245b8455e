"""A Spectrum file that has been read and run once, from which its projections, models and data are made."""

import dataclasses
import math
import warnings
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hivjax.catalogue.epp_transmission import SPAN, WALK_START
from hivjax.errors import DataError, HivjaxWarning, InputError
from hivjax.model.model import Model, Params
from hivjax.solve.arguments import number
from hivjax.solve.simulate import simulate
from hivjax.solve.solution import Solution
from hivjax.spectrum.age_sex.model import Funded, age_sex_model, with_values_of_file
from hivjax.spectrum.age_sex.rules import STEP, STEPS_A_YEAR, YEARS_BEYOND, Rules
from hivjax.spectrum.age_sex.transmission import SEED_TIME, Transmission
from hivjax.spectrum.by_age.agreement import distances, doubts_of
from hivjax.spectrum.by_age.surveillance import Surveillance, surveillance_of
from hivjax.spectrum.by_age.tables import ByBand
from hivjax.spectrum.groups import IN_BAND
from hivjax.spectrum.reading.archive import Archive
from hivjax.spectrum.reading.dp import read_age_sex
from hivjax.spectrum.reading.inputs import Values
from hivjax.spectrum.reading.pjnz import Workset, workset_in
from hivjax.spectrum.reading.results import COUNTS


def run_quietly(model: Model, params: Params, times: Float[np.ndarray, " times"], outputs: Sequence[str]) -> Solution:
    """For a caller who judges a failure by its time, and says what it means."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"The run (went negative|overflowed)", HivjaxWarning)
        return simulate(model, params, times, outputs=outputs)


class _Baseline(NamedTuple):
    counts: ByBand
    infectious_share: Float[np.ndarray, " steps"]  # which a scenario's is set against
    fails_at: float


def _baseline_of(rules: Rules, values: Values) -> _Baseline:
    """The run with incidence as it is given, for as long as the model can be run."""
    calendar = rules.calendar
    times = calendar.start + np.arange(calendar.most_steps + 1) / STEPS_A_YEAR
    model = with_values_of_file(age_sex_model(rules), values)
    run = run_quietly(model, {"feedback": 0}, times, [*COUNTS, "cumulative_infectious_share"])
    # A running total has what each step saw. The output itself would be read before the ageing that opens a year.
    shares = np.diff(run["cumulative_infectious_share"]) / STEP
    return _Baseline(
        counts={name: np.array(run[name][::STEPS_A_YEAR]) for name in COUNTS},
        infectious_share=np.nan_to_num(shares).clip(0, 1),
        fails_at=math.inf if run.ok else float(run.failed_at),
    )


class Source:
    def __init__(self, archive: Archive) -> None:
        self._archive = archive
        self.file = read_age_sex(archive)
        self.rules = Rules.of(self.file)
        self.calendar = self.rules.calendar
        self.baseline, infectious_share, self.fails_at = _baseline_of(self.rules, self.file.values)
        if not all(np.isfinite(counts[: len(self.file.years)]).all() for counts in self.baseline.values()):
            raise DataError(f"{archive.label} cannot be projected: its inputs overflow by {self.fails_at:g}.")
        self.values = {**self.file.values, "baseline_infectious_share": infectious_share}
        self.stored = {name: by_age @ IN_BAND for name, by_age in self.file.stored.items()}
        self.distances = distances(self.file.years, self.baseline, self.stored)
        self.notes = (*self.file.doubts, *doubts_of(self.distances), *self.notes_of_failure(self.file.years[-1]))

    def notes_of_failure(self, last_year: int) -> list[str]:
        if self.calendar.end_of(last_year) < self.fails_at:
            return []
        return [
            f"By {self.fails_at:.1f} the file's inputs take more people from a group than it holds, as emigration "
            "can, so some numbers are negative."
        ]

    def years_until(self, until: float | None) -> tuple[Int[np.ndarray, " years"], list[str]]:
        """From the first year, with notes if they go beyond the file's."""
        first, last = self.file.years[[0, -1]]
        if until is None:
            return self.file.years, []
        most = last + YEARS_BEYOND
        if number("until", until) % 1 or not first < until <= most:
            raise InputError(f"`until` or --until must be a year from {first + 1} to {most}, not {until:g}.")
        level = f"The file's inputs end in {last}. From then on they all stay level, the number who turn 15 too."
        return np.arange(first, int(until) + 1), [level, *self.notes_of_failure(int(until))] if until > last else []

    def model(self, funded: Funded | None = None) -> Model:
        return with_values_of_file(age_sex_model(self.rules, None, funded), self.values)

    def transmission_model(self, data: Surveillance, funded: Funded | None = None) -> Model:
        """Its free parameters are those that these data bear on."""
        spans = math.ceil((max(data.last_time, WALK_START + SPAN) - WALK_START) / SPAN)
        transmission = Transmission(spans, fits_ratios=data.has_ages, fits_fertility=data.has_pregnant_women)
        workset = self._workset
        seed_time = min(region.seed_year for region in workset.regions) + 0.5 if workset else SEED_TIME
        values = {**self.values, "seed_time": np.array(max(seed_time, self.calendar.start))}
        rules = dataclasses.replace(self.rules, infects_at_year_end=False)  # as in EPP-ASM, whatever the version
        return with_values_of_file(age_sex_model(rules, transmission, funded), values)

    def surveillance(self, left_out: Sequence[int] = ()) -> Surveillance:
        return surveillance_of(self.calendar, self.file.surveys, self._workset, left_out)

    @cached_property
    def _workset(self) -> Workset | None:
        """The EPP part is read only when its data are wanted, so that no fault in it stops a projection."""
        return workset_in(self._archive) if self._archive.members(".xml") else None
