"""A fit by age and sex, beside the results that its file holds."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from hivjax.calibrate.estimate import estimates
from hivjax.calibrate.problem.curves import Band
from hivjax.data.writing import stacked
from hivjax.report.amounts import amount
from hivjax.report.figures.national import ages, epidemics
from hivjax.report.figures.national.ages import Counts, SurveyValue
from hivjax.report.findings.spectrum.counts import (
    count_figures,
    count_lines,
    national_table,
    stored_table,
    what_a_year_is,
)
from hivjax.report.findings.spectrum.national import with_notice
from hivjax.report.page import Figure, Report, Table
from hivjax.spectrum.age_sex.outputs import WORDS
from hivjax.spectrum.by_age.fitting import RATES, AgeSexEstimates
from hivjax.spectrum.by_age.surveillance import BY_BAND, CENSUS, CLINICS, name_of_band
from hivjax.spectrum.counts import FAR, gaps_between
from hivjax.spectrum.groups import BANDS, SEXES
from hivjax.spectrum.national import NOTICE
from hivjax.spectrum.reading.results import COUNTS


def describe_fit_by_age(report: Report, found: AgeSexEstimates) -> None:
    medians = {output: found.bands[output].value for output in COUNTS}
    totals = {output: found.bands[f"total_{output}"] for output in COUNTS}
    counts = Counts(found.name, found.years, "posterior median", medians, found.stored, totals=totals)
    latest = min(found.last_data, found.years[-1])
    posterior = found.posterior
    doubt = (
        []
        if posterior.trusted and found.fit.converged
        else ["", "The fit or its posterior is in doubt: see the notes."]
    )
    report.title = f"HIV by age and sex: {found.name}, fitted to clinics and surveys"
    report.finding = "\n".join(
        [NOTICE, "", *count_lines(counts, latest), _rates(found, latest), "", *_gaps(counts), *doubt]
    )
    report.notes = [
        *found.notes,
        f"{what_a_year_is(found.times)} The data end in {found.last_data}. Later trends in transmission are "
        "drawn from their prior, and the file's population, ART and natural history are taken as given.",
    ]
    rates = {name: pd.DataFrame({"year": found.years, **found.bands[name]._asdict()}) for name in RATES}
    checks = {key: getattr(posterior, key) for key in ("ess", "trusted", "evaluations")}
    tables = {
        "national": national_table(counts),
        "parameters": Table("Posterior medians with 95% intervals", posterior.to_pandas().reset_index()),
        "estimates": Table("", found.to_pandas(), shown=False),
        "stored": Table("", stored_table(counts), shown=False),
        "rates": Table("", stacked(rates, "series"), shown=False),
        "residuals": Table("", found.fit.residuals().reset_index(), shown=False),
    }
    report.tables = {name: with_notice(table) for name, table in tables.items()}
    report.notes.append(
        f"The posterior has an effective sample size of {posterior.ess:.0f}, from {posterior.evaluations:,} runs."
    )
    report.data = {
        "notice": NOTICE,
        "name": found.name,
        "summary": report.finding,
        "notes": report.notes,
        **{
            name: pd.DataFrame(tables[name].columns).to_dict("records")
            for name in ("national", "estimates", "stored", "rates")
        },
        "parameters": estimates(posterior),
        "converged": found.fit.converged,
        "posterior": {**checks, "notes": posterior.notes},
    }
    report.figures = count_figures(counts, latest)
    if values := [value for value in _survey_values(found) if value.year <= found.years[-1]]:
        draw = partial(ages.prevalence_by_age, found.name, found.years, found.bands[BY_BAND], values)
        report.figures["surveys"] = Figure("The fit to household surveys, with bars of 1.96 standard errors.", draw)
    if CLINICS in found.data or CENSUS in found.data:
        series = {
            output: found.data[output][0].series if output in found.data else None for output in (CLINICS, CENSUS)
        }
        draw = partial(epidemics.in_pregnancy, found.name, found.times, found.bands[CLINICS], *series.values())
        report.figures["clinics"] = Figure(
            "Prevalence in pregnant women. Clinics have a bias, so they lie off it.", draw
        )


def _rates(found: AgeSexEstimates, year: int) -> str:
    def at(band: Band, digits: int) -> str:
        value, lower, upper = (f"{curve[year - found.years[0]]:.{digits}f}" for curve in band)
        return f"{value}% ({lower} to {upper})"

    prevalence, incidence = found.bands["prevalence_percent"], found.bands["incidence_percent"]
    return f"At ages 15-49, prevalence is {at(prevalence, 1)}, and incidence {at(incidence, 2)}."


def _gaps(counts: Counts) -> Iterator[str]:
    compared = [output for output in COUNTS if output in counts.stored]
    gaps = [gap for output in compared for gap in gaps_between(output, counts.years, *counts.of_all_adults(output))]
    if not gaps:
        yield f"Within {FAR:.0%} of the file's own results in every year compared."
        return
    yield f"Far from the file's own results, by over {FAR:.0%}:"
    for gap in gaps:
        years = f"{gap.first_year} to {gap.last_year}, most of all in " if gap.last_year > gap.first_year else ""
        yield f"- {WORDS[gap.series]} in {years}{gap.widest_year}: {amount(gap.value)} against {amount(gap.stored)}"


def _survey_values(found: AgeSexEstimates) -> Iterator[SurveyValue]:
    for sex in SEXES:
        for band in BANDS:
            for observed in found.data.get(name_of_band(sex, band), ()):
                series = observed.series
                errors = series.details.get("standard_error", np.zeros(len(series)))
                for t, value, error in zip(series.t, series.value, errors):
                    yield SurveyValue(int(found.years[0] + round(t - found.times[0])), sex, band, value, error)
