"""The EPP part of a Spectrum PJNZ file: populations, the ART programme, natural history and surveillance data.

A PJNZ file is a zip archive, and all of that is in its one XML member. Only a fit that EPP rescaled afterwards
is taken from the .SPT member.
"""

import os
from dataclasses import dataclass

import numpy as np

from hivjax.data.series import Series
from hivjax.errors import DataError, require_known
from hivjax.spectrum.reading import java_xml, spt, surveillance
from hivjax.spectrum.reading.archive import Archive
from hivjax.spectrum.reading.java_xml import Bean, LayoutError

TESTED_VERSIONS = ("2018_R2", "2020_R2")
_NO_EPP_PART = (
    "has no EPP part (no .xml member), so there are no clinic data to fit. Its incidence was probably entered "
    "directly, or estimated with another tool. `hivjax project` needs no such part, and `hivjax fit --by-age` can "
    "use the file's surveys alone."
)
_STAGES = 7
_R_HYBRID = "RLogisticRW"
_AS_FITTED = "DuringBayesianFit"  # with any other calibration, the XML may hold the curves from before it
_YEARS = (1900, 2200)
_MOST_REGIONS = 500
_NATURAL_HISTORY = {  # our name, and the file's
    "stage_at_infection": "newInfectsCD4",
    "untreated_mortality": "muCD4",
    **{f"art_mortality_{k}": f"alpha{k}CD4" for k in (1, 2, 3)},
}
_STORED = {  # our name, the file's, and the factor between them
    "prevalence_percent": ("bayesMediansPrevTrendNoCal", 100),
    "incidence_percent": ("bayesMediansIncidTrendNoCal", 100),
    "aids_deaths_persons": ("annualAIDSDeaths", 1),
    "living_with_hiv_persons": ("annualNumWithHIV", 1),
    "new_infections_persons": ("annualNumNewHIV", 1),
}


@dataclass(frozen=True, eq=False)
class Treatment:
    """The programme of the whole workset, by year."""

    years: np.ndarray
    reported: np.ndarray  # adults on ART on 31 December, or the percentage of the eligible
    is_percent: np.ndarray
    share_over_50: np.ndarray
    cd4_threshold: np.ndarray
    special_groups: list[tuple[float, float]]  # the first year of each, and its share of the people with HIV


@dataclass(frozen=True, eq=False)
class ProjectionSet:
    """One region. The arrays are by the workset's years."""

    name: str
    seed_year: float
    population: np.ndarray
    entrants: np.ndarray
    leavers: np.ndarray
    migrants: np.ndarray
    surveys: Series
    clinics: Series
    census: Series
    stored: dict[str, Series]  # the official program's fit
    notes: tuple[str, ...]
    data_notes: tuple[str, ...]  # those of them that hold for any model which is fitted to its data


@dataclass(frozen=True, eq=False)
class Workset:
    country: str
    version: str
    years: np.ndarray
    natural_history: dict[str, np.ndarray | float]
    treatment: Treatment
    anc_ratio: np.ndarray  # by year
    regions: list[ProjectionSet]
    notes: tuple[str, ...]
    data_notes: tuple[str, ...]  # as for a region


def read_workset(path: str | os.PathLike[str]) -> Workset:
    return workset_in(Archive(path))


def workset_in(archive: Archive) -> Workset:
    path = archive.label
    xml = archive.required(".xml", _NO_EPP_PART)
    spt_text = archive.optional(".spt").decode(errors="replace")
    document = java_xml.parse(xml, path)
    version = ""
    try:
        if not (worksets := document.objects("Workset")):
            raise LayoutError("its XML holds no EPP workset")
        version = worksets[0].text("lastEditedByEPPVersion")[:20]
        _require_generalised(worksets[0], path)
        return _workset(worksets[0], version, spt_text)
    except LayoutError as error:
        raise DataError(
            f"{path} has a layout that hivjax does not know: {error}. "
            f"It was {f'saved by EPP {version}' if version else 'saved by an unknown program'}, and the reader was "
            f"tested on {' and '.join(TESTED_VERSIONS)}."
        ) from None


def regions_named(location: str | None, names: list[str]) -> list[str]:
    """One by its name, or by a part of it that no other has, in any letter case; or all of them."""
    wanted = (location or "all").casefold()
    found = [name for name in names if name.casefold() == wanted]
    if not found and wanted in ("all", "total"):
        return names
    found = found or [name for name in names if wanted in name.casefold()]
    if len(found) != 1:
        require_known("region", str(location), names)
        return [str(location)]
    return found


def _require_generalised(workset: Bean, label: str) -> None:
    kind = workset.text("epidemicType")
    if kind == "CONCENTRATED":
        groups = ", ".join(group.text("name")[:40] for group in workset.objects("ProjectionSet")[:10])
        raise DataError(
            f"{label} describes a concentrated epidemic, in risk groups with turnover ({groups}). That is another "
            "model: hivjax fits only EPP's generalised epidemics."
        )
    if kind != "GENERALIZED":
        raise LayoutError(f"its `epidemicType` is {repr(kind[:40]) if kind else 'missing'}")


def _checked(bean: Bean, name: str, size: int, least: float = 0.0, most: float = np.inf) -> np.ndarray:
    numbers = bean[name].numbers()[:size]
    if len(numbers) < size:
        raise LayoutError(f"`{name}` has {len(numbers)} values, where {size} are needed")
    if not (fits := np.isfinite(numbers) & (numbers >= least) & (numbers <= most)).all():
        raise LayoutError(f"`{name}` holds the impossible value {numbers[~fits][0]:g}")
    return numbers


def _year(bean: Bean, name: str) -> int:
    if not _YEARS[0] <= (year := bean.number(name)) <= _YEARS[1]:
        raise LayoutError(f"`{name}` is {year:g}, which is not a year")
    return int(year)


def _workset(bean: Bean, version: str, spt_text: str) -> Workset:
    years = np.arange(_year(bean, "worksetStartYear"), _year(bean, "worksetEndYear") + 1.0)
    sets = bean.objects("ProjectionSet")
    if len(years) < 2 or not 0 < len(sets) <= _MOST_REGIONS:
        raise LayoutError(f"it has {len(years)} years and {len(sets)} regions")
    history: dict[str, np.ndarray | float] = {k: _checked(bean, name, _STAGES) for k, name in _NATURAL_HISTORY.items()}
    history["progression"] = np.append(_checked(bean, "lambdaCD4", _STAGES - 1), 0)
    history["art_infectiousness"] = 1 - bean.number("infectReducART")
    regions = [_projection_set(one, years, spt_text) for one in sets]
    if len({region.name for region in regions}) < len(regions):
        raise LayoutError("two regions have the same name")

    notes = []
    if version not in TESTED_VERSIONS:
        notes.append(
            f"The file was saved by EPP {version or 'of an unknown version'}, and the reader was tested only on "
            f"{' and '.join(TESTED_VERSIONS)}. Check the data in the report against the file."
        )
    data_notes = tuple(notes)
    if bean.flag("fitWithAgeModel"):
        notes.append("The file's own fit is of EPP's age and sex model, so it is not expected to agree closely.")
    anc_ratio = np.ones(len(years))
    if not bean.flag("noANCAdjust") and bean.get("ancAdjSpectrum") is None:
        notes.append("The file has no ratio of adult prevalence to that in pregnant women, so it is taken to be 1.")
    elif not bean.flag("noANCAdjust"):
        ratios = _checked(bean, "ancAdjSpectrum", max(len(bean["ancAdjSpectrum"]), 1), least=1e-3)
        anc_ratio = np.interp(years, surveillance.FIRST_YEAR + np.arange(len(ratios)), ratios)
    treatment = _treatment(bean, years[-1])
    return Workset(
        bean.text("worksetCountry"), version, years, history, treatment, anc_ratio, regions, tuple(notes), data_notes
    )


def _treatment(bean: Bean, last_year: float) -> Treatment:
    years = np.arange(_year(bean, "artDataStartYear"), last_year + 1)
    if not len(years):
        raise LayoutError("its ART data begin after its last year")
    groups = bean.get("sp_spec")
    enabled = [] if groups is None else [group for _, group in groups.items() if group.flag("enabled")]
    reported, is_percent = (_checked(bean, name, len(years)) for name in ("firstLine", "firstLinePercent"))
    if (reported[is_percent > 0] > 100).any():
        raise LayoutError("`firstLine` has a percentage above 100")
    return Treatment(
        years,
        reported,
        is_percent > 0,
        _checked(bean, "adultART50Plus", len(years), most=1),
        _checked(bean, "eligibilityThresholdCD4", len(years)),
        [(_year(group, "year"), group.number("pctHIV", 0.0) / 100) for group in enabled],
    )


def _stored_fit(bean: Bean, name: str, years: np.ndarray, spt_text: str) -> tuple[dict[str, Series], list[str]]:
    stored = {}
    notes = []
    for output, (field, factor) in _STORED.items():
        if bean.get(field) is not None and (values := bean[field].numbers()[: len(years)]).any():
            known = np.where(np.isfinite(values), factor * values, np.nan)
            stored[output] = Series(years[: len(values)] + 0.5, known, name=output, location=name)
    if stored and (curve := bean.text("modelType", _R_HYBRID)) != _R_HYBRID:
        notes.append(
            f"The file's own fit has another curve for transmission ({curve[:40]}), and this one has r-hybrid."
        )
    if stored and (calibration := bean.text("calibrationType", _AS_FITTED)) != _AS_FITTED:
        stored = spt.final_curves(spt_text, name)
        shown = "It is shown as it went to Spectrum, without counts" if stored else "No such curve was found to show"
        notes.append(f"The file's own fit was calibrated after fitting ({calibration[:40]}). {shown}.")
    if "living_with_hiv_persons" in stored and not surveillance.counts_match_prevalence(bean):
        del stored["living_with_hiv_persons"]
        stored.pop("new_infections_persons", None)
        notes.append(
            "The file's number of people with HIV is not its prevalence times its population, so that and its number "
            "of new infections are left out."
        )
    return stored, notes


def _projection_set(bean: Bean, years: np.ndarray, spt_text: str) -> ProjectionSet:
    name = bean["name"].element.text or "unnamed"
    surveys, notes = surveillance.surveys(bean, name)
    stored, stored_notes = _stored_fit(bean, name, years, spt_text)
    return ProjectionSet(
        name=name,
        seed_year=_year(bean, "priorT0vr"),
        population=_checked(bean, "pop15to49", len(years), least=1),
        entrants=_checked(bean, "pop15", len(years)),
        leavers=_checked(bean, "pop50", len(years)),
        migrants=_checked(bean, "netMigration", len(years), least=-np.inf),
        surveys=surveys,
        clinics=surveillance.clinics(bean, name),
        census=surveillance.census(bean, name),
        stored=stored,
        notes=(*notes, *stored_notes),
        data_notes=tuple(notes),
    )
