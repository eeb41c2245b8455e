"""The surveys, clinics and routine testing of one region of a PJNZ file: prevalence in percent, at mid-years."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from hivjax.data.series import Series
from hivjax.spectrum.reading.java_xml import Bean, LayoutError

FIRST_YEAR = 1985  # of the first column of clinic data
_MISSING = -1.0
_DEFAULT_SURVEY_YEAR = 2009  # the encoder leaves this one out
_COUNT_TOLERANCE = 0.01  # of the peak. A sound file differs only in the year of seeding, by under a tenth of this


class _Survey(NamedTuple):
    name: str
    year: float
    prevalence: float
    standard_error: float
    has_incidence: bool = False


def surveys(region: Bean, location: str) -> tuple[Series, list[str]]:
    """The household surveys that are marked as used, and notes on whatever of them is left out."""
    if region.get("surveyData") is not None:
        listed = list(_survey_objects(region["surveyData"]))
    else:
        listed = list(_survey_arrays(region))
    used = []
    notes = []
    if region.get("surveyData") is None and region.get("surveyIsUsed") is None:
        notes.append("No list of household surveys was found, so the level of prevalence rests on the clinics alone.")
    for survey in listed:
        if not (0 < survey.prevalence < 100 and 0 < survey.standard_error < np.inf):
            notes.append(f"The survey {survey.name} has no usable prevalence and standard error, and is left out.")
            continue
        used.append(survey)
        if survey.has_incidence:
            notes.append(f"The file marks the incidence estimate of {survey.name} as used. This fit leaves it out.")
    series = Series(
        [survey.year + 0.5 for survey in used],
        [survey.prevalence for survey in used],
        site=_distinct([survey.name for survey in used]),
        standard_error=[survey.standard_error for survey in used],
        name="household surveys",
        location=location,
    )
    return series, notes


def _survey_objects(listing: Bean) -> Iterator[_Survey]:
    """The layout from 2019 on."""
    for survey in listing.objects("SurveyData"):
        if survey.number("used", 1.0):
            year = survey.number("year", _DEFAULT_SURVEY_YEAR)
            figures = survey["aggregateData"]
            estimate = figures.number("surveyHIV", 0.0), figures.number("surveyStandardError", 0.0)
            yield _Survey(survey.text("name") or f"{year:g}", year, *estimate, survey.flag("usingIncidenceData"))


def _survey_arrays(region: Bean) -> Iterator[_Survey]:
    """The layout up to 2018. Its unused slots hold filler."""
    if region.get("surveyIsUsed") is None:
        return
    names = ("surveyIsUsed", "surveyYears", "surveyHIV", "surveyStandardError")
    columns = [region[name].numbers() for name in names]
    if len({len(column) for column in columns}) > 1:
        raise LayoutError("the arrays of its surveys differ in length")
    for is_used, year, prevalence, standard_error in zip(*columns):
        if is_used:
            yield _Survey(f"{year:g}", year, prevalence, standard_error)


def _distinct(names: list[str]) -> list[str]:
    return [name if names.count(name) == 1 else f"{name} ({place})" for place, name in enumerate(names, 1)]


def _reported(prevalence: np.ndarray, tested: np.ndarray, name: str) -> np.ndarray:
    """Which cells have both a prevalence and a sample size."""
    if prevalence.shape != tested.shape:
        raise LayoutError(f"`{name}` and its sample sizes differ in shape")
    kept = (prevalence >= 0) & (tested > 0)
    if (prevalence[kept] > 100).any() or np.isinf(tested).any():
        raise LayoutError(f"`{name}` holds a prevalence above 100%, or an infinite sample")
    return kept


def clinics(region: Bean, location: str) -> Series:
    """Sentinel surveillance and routine testing at the sites that are selected."""
    named = {index: (item.element.text or "").strip() for index, item in region["siteNames"].items()}
    selected = region["siteSelected"].numbers() > 0
    names = _distinct([named.get(index) or f"site {index + 1}" for index in range(len(selected))])
    sources = {False: ("survData", "survSampleSizes")}
    if region.text("dataInputMode") == "ANC" and region.get("PMTCTData") is not None:
        sources[True] = ("PMTCTData", "PMTCTSiteSampleSizes")
    rows = []
    for is_routine, fields in sources.items():
        prevalence, tested = (region[field].table(_MISSING) for field in fields)
        if len(prevalence) != len(selected):
            raise LayoutError(f"`{fields[0]}` has {len(prevalence)} sites, and `siteSelected` has {len(selected)}")
        for site, column in np.argwhere(_reported(prevalence, tested, fields[0]) & selected[:, None]):
            cell = site, column
            rows.append((FIRST_YEAR + column + 0.5, prevalence[cell], names[site], is_routine, tested[cell]))
    t, value, sites, routine, sizes = zip(*rows) if rows else [()] * 5
    return Series(t, value, site=sites, routine=routine, tested=sizes, name="antenatal clinics", location=location)


def census(region: Bean, location: str) -> Series:
    """Routine testing of pregnant women in the whole region."""
    prevalence = tested = np.zeros(0)
    if region.text("dataInputMode") == "ANC" and region.get("censusPMTCTSurvData") is not None:
        prevalence = region["censusPMTCTSurvData"].numbers()
        tested = region["censusPMTCTSampleSizes"].numbers()
    kept = _reported(prevalence, tested, "censusPMTCTSurvData")
    t = FIRST_YEAR + np.flatnonzero(kept) + 0.5
    return Series(t, prevalence[kept], tested=tested[kept], name="routine testing", location=location)


def counts_match_prevalence(region: Bean) -> bool:
    """Whether the stored number with HIV is the stored prevalence times the population, as far as the file tells.

    With EPP's age and sex model it need not be: in one such file it falls to 0 while prevalence is 19%.
    """
    names = ("annualNumWithHIV", "annualPrevalences", "annualPopWithHIV")  # the last is the whole population
    if any(region.get(name) is None for name in names):
        return True
    columns = [region[name].numbers() for name in names]
    shortest = min(map(len, columns))
    counted, prevalence, population = (np.nan_to_num(column[:shortest], posinf=0, neginf=0) for column in columns)
    return bool(np.allclose(counted, prevalence * population, rtol=0, atol=_COUNT_TOLERANCE * counted.max(initial=0)))
