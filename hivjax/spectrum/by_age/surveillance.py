"""A file's surveys, clinics and routine testing, as data for the age-sex model of its whole population."""

from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from hivjax.calibrate.observing.observations import Observed
from hivjax.data.series import Series
from hivjax.errors import InputError
from hivjax.spectrum.age_sex.rules import Calendar
from hivjax.spectrum.groups import BANDS, SEXES
from hivjax.spectrum.reading.pjnz import ProjectionSet, Workset
from hivjax.spectrum.reading.results import SurveyRow

BY_BAND = "survey_prevalence_percent"
ADULTS = "adult_survey_prevalence_percent"
CLINICS = "anc_prevalence_percent"
CENSUS = "census_prevalence_percent"
_SAME_SURVEY = 1  # years, by which the two parts of a file may date one survey differently
_UPPER_TAIL = 0.025


class Surveillance(NamedTuple):
    data: dict[str, list[Observed]]  # by output. A value's time is the end of its year
    notes: list[str]

    @property
    def last_time(self) -> float:
        return max((one.series.t[-1] for each in self.data.values() for one in each), default=-np.inf)

    @property
    def has_ages(self) -> bool:
        return any(output.startswith(BY_BAND) for output in self.data)

    @property
    def has_pregnant_women(self) -> bool:
        return CLINICS in self.data or CENSUS in self.data


def name_of_band(sex: str, band: str) -> str:
    return f"{BY_BAND}[{sex}, {band}]"


def surveillance_of(
    calendar: Calendar, rows: Sequence[SurveyRow], workset: Workset | None, left_out: Collection[int] = ()
) -> Surveillance:
    """`left_out` are years whose surveys are not used."""
    found = Surveillance({}, [])
    left_out = _as_dated_in_both_parts(left_out, rows, workset)
    if left_out:
        found.notes.append(f"The surveys of {_listed(left_out)} are left out, as was asked.")
    if outside := {row.year for row in rows} - set(calendar.input_years):
        found.notes.append(f"The surveys of {_listed(outside)} lie outside the file's years, and are left out.")
    wanted = [row for row in rows if row.year in calendar.input_years and row.year not in left_out]
    usable = [row for row in wanted if row.standard_error > 0 and row.prevalence < 100]
    if unusable := [row.year for row in wanted if row not in usable]:
        found.notes.append(
            f"{len(unusable)} values of the surveys of {_listed(unusable)} are left out, since they are 100% or have "
            "no bounds to take a standard error from."
        )
    for sex in SEXES:
        for band in BANDS:
            if own := list(_of_band(calendar, [row for row in usable if (row.sex, row.band) == (sex, band)])):
                found.data[name_of_band(sex, band)] = own
    if workset is None:
        found.notes.append("The file has no EPP part, and so no clinics or routine testing.")
    else:
        _add_epp_part(found, calendar, workset, taken=[*{row.year for row in usable}, *left_out])
    return found


def _listed(years: Iterable[float]) -> str:
    return ", ".join(str(year) for year in sorted(set(map(int, years))))


def _as_dated_in_both_parts(left_out: Collection[int], rows: Sequence[SurveyRow], workset: Workset | None) -> set[int]:
    """A year that only the EPP part has stands for the surveys by age within a year of it too."""
    by_age = {row.year for row in rows}
    of_adults = {int(t) for region in (workset.regions if workset else ()) for t in region.surveys.t}
    if unknown := set(left_out) - by_age - of_adults:
        known = _listed(by_age | of_adults) or "none"
        raise InputError(f"There is no survey in {min(unknown)} to leave out. The years with one are: {known}.")
    near = {year for year in by_age for other in set(left_out) - by_age if abs(year - other) <= _SAME_SURVEY}
    return {*left_out, *near}


def _of_band(calendar: Calendar, rows: Sequence[SurveyRow]) -> Iterator[Observed]:
    def series(rows: Sequence[SurveyRow], **details: Sequence[float]) -> Series:
        times = calendar.end_of(np.array([row.year for row in rows]))
        values = [row.prevalence for row in rows]
        return Series(times, values, site=[row.survey for row in rows], name="household surveys", **details)  # type: ignore[arg-type]

    if positive := [row for row in rows if row.prevalence > 0]:
        yield Observed(series(positive, standard_error=[row.standard_error for row in positive]), likelihood="probit")
    # A zero has no probit. It is no positives among as many as would give its upper bound.
    if zeros := [row for row in rows if row.prevalence <= 0]:
        uppers = np.array([min(row.upper / 100, 1 - _UPPER_TAIL) for row in zeros])
        tested = np.round(np.log(_UPPER_TAIL) / np.log1p(-uppers))
        yield Observed(series(zeros, tested=tested.tolist()), likelihood="binomial")


def _add_epp_part(found: Surveillance, calendar: Calendar, workset: Workset, taken: Sequence[int]) -> None:
    """The regions are pooled, since the file has their populations only for ages 15-49 together."""
    regions = workset.regions
    pooled = {
        ADULTS: (_adult_surveys(workset, taken, found.notes), "probit"),
        CLINICS: (_clinics(regions), "split_sites"),
        CENSUS: (_census(regions, found.notes), "unbiased_census"),
    }
    for output, (columns, likelihood) in pooled.items():
        years = np.floor(columns.pop("t"))
        is_inside = (years > calendar.first_year) & (years <= calendar.last_year)
        if not is_inside.all():
            found.notes.append(
                f"{np.sum(~is_inside)} values of {output} lie outside the file's years, and are left out."
            )
        if is_inside.any():
            kept = {name: column[is_inside] for name, column in columns.items()}
            found.data[output] = [Observed(Series(calendar.end_of(years[is_inside]), **kept), likelihood=likelihood)]  # type: ignore[arg-type]
    found.notes.extend(dict.fromkeys([*workset.data_notes, *(note for one in regions for note in one.data_notes)]))
    if len(regions) > 1:
        found.notes.append(f"The clinics of the file's {len(regions)} regions are pooled, as those of one population.")


def _clinics(regions: Sequence[ProjectionSet]) -> dict[str, np.ndarray]:
    each = [
        {
            "t": region.clinics.t,
            "value": region.clinics.value,
            **region.clinics.details,
            "site": np.array([f"{region.name}: {site}" for site in region.clinics.details["site"]], str),
        }
        for region in regions
    ]
    return {name: np.concatenate([columns[name] for columns in each]) for name in each[0]}


def _census(regions: Sequence[ProjectionSet], notes: list[str]) -> dict[str, np.ndarray]:
    """All women who were tested, in the years for which every region reports."""
    times = _in_every_region([region.census for region in regions], "routine testing", notes)
    tested = np.array([region.census.details["tested"][np.isin(region.census.t, times)] for region in regions])
    values = np.array([region.census.value[np.isin(region.census.t, times)] for region in regions])
    return {"t": times, "value": np.sum(tested * values, 0) / tested.sum(0), "tested": tested.sum(0)}


def _adult_surveys(workset: Workset, taken: Sequence[int], notes: list[str]) -> dict[str, np.ndarray]:
    """The totals for ages 15-49 of those surveys that are not there by age, so that none counts twice."""
    regions = workset.regions
    times = _in_every_region([region.surveys for region in regions], "surveys of ages 15-49", notes)
    repeats = [t for t in times if any(abs(int(t) - year) <= _SAME_SURVEY for year in taken)]
    if repeats:
        notes.append(
            f"The totals for ages 15-49 of {_listed(repeats)} are not used: those surveys are by age, or left out."
        )
    times = np.setdiff1d(times, repeats)
    weights = np.array([np.interp(np.floor(times), workset.years, region.population) for region in regions])
    weights /= weights.sum(0)
    values, errors = np.zeros((2, len(regions), len(times)))
    for row, column in np.ndindex(values.shape):
        surveys = regions[row].surveys
        of_year = surveys.t == times[column]
        precisions = surveys.details["standard_error"][of_year] ** -2
        values[row, column] = np.average(surveys.value[of_year], weights=precisions)
        errors[row, column] = precisions.sum() ** -0.5
    return {"t": times, "value": np.sum(weights * values, 0), "standard_error": np.hypot.reduce(weights * errors, 0)}


def _in_every_region(each: Sequence[Series], what: str, notes: list[str]) -> np.ndarray:
    times = np.unique(np.concatenate([series.t for series in each]))
    is_whole = np.all([np.isin(times, series.t) for series in each], axis=0)
    if not is_whole.all():
        notes.append(f"Not every region has {what} for {_listed(times[~is_whole])}, so those are left out.")
    return times[is_whole]
