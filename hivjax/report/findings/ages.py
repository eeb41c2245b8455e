"""A Spectrum file's projection by age and sex, or a fit of it, beside the results that the file holds."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from hivjax.calibrate.estimate import estimates
from hivjax.calibrate.problem.curves import Band
from hivjax.data.writing import stacked
from hivjax.model.changes.declaring import changes_in
from hivjax.report.amounts import amount, signed
from hivjax.report.figures import ages, epidemics
from hivjax.report.figures.ages import Counts, SurveyValue
from hivjax.report.findings.national import with_notice
from hivjax.report.page import Figure, Report, Table
from hivjax.spectrum.age_sex.flows import Factors
from hivjax.spectrum.age_sex.outputs import WORDS, YEARLY
from hivjax.spectrum.by_age.agreement import Distance, in_words
from hivjax.spectrum.by_age.fitting import RATES, AgeSexEstimates
from hivjax.spectrum.by_age.projection import Projected
from hivjax.spectrum.by_age.surveillance import BY_BAND, CENSUS, CLINICS, name_of_band
from hivjax.spectrum.by_age.tables import changed_years, table_of
from hivjax.spectrum.counts import FAR, gaps_between
from hivjax.spectrum.groups import BANDS, SEXES
from hivjax.spectrum.national import NOTICE
from hivjax.spectrum.reading.results import COUNTS

_TABLED_EVERY = 5  # years
_TABLED_FROM = 1990


def describe_projection(report: Report, found: Projected) -> None:
    counts = Counts(found.name, found.years, "baseline", found.baseline, found.stored, found.scenario)
    latest = min(found.years[-1], found.years[0] + len(found.stored["population"]) - 1)
    report.title = f"HIV by age and sex: {found.name}"
    lines = [NOTICE, "", *_count_lines(counts, latest), "", in_words(found.agreement), *_scenario_lines(found)]
    report.finding = "\n".join(lines)
    report.notes = [*found.notes, f"{_what_a_year_is(found.times)} The file is of Spectrum {found.version}."]
    tables = {
        "national": _national_table(counts),
        **({"effect": _effect_table(found)} if found.scenario else {}),
        "agreement": _agreement_table(found),
        "estimates": Table("", table_of(found.years, found.baseline), shown=False),
        "stored": Table("", _stored(counts), shown=False),
        **({"scenario": Table("", table_of(found.years, found.scenario), shown=False)} if found.scenario else {}),
    }
    report.tables = {name: with_notice(table) for name, table in tables.items()}
    report.data = {
        "notice": NOTICE,
        "name": found.name,
        "version": found.version,
        "summary": report.finding,
        "notes": report.notes,
        **{name: pd.DataFrame(table.columns).to_dict("records") for name, table in tables.items()},
    }
    report.figures = _figures(counts, latest)
    if found.years[-1] > latest:
        report.figures["last_pyramids"] = Figure(
            "The same in the last year.", partial(ages.pyramids, counts, found.years[-1])
        )
    if found.scenario:
        report.assumptions = [
            "A scenario's incidence is the file's, times its infectious share of ages 15-49 over the baseline's, "
            "unless it sets `feedback` to 0.",
            "While `art` is below 1, those above the target stop ART. Otherwise as many start as meet the target, so "
            "more dropout brings more starts.",
            "Those who stop return to the CD4 stage at which they began, or in newer files to the one above, so deaths "
            "rise at once.",
            "A change applies to the steps of 0.1 years that start at its time or later.",
            "Children are an input, so a scenario does not change how many reach 15 with HIV.",
        ]


def _what_a_year_is(times: np.ndarray) -> str:
    end = "1 July" if times[0] % 1 else "31 December"
    return f"Numbers of people are for {end}, and infections and deaths for the 12 months before."


def _figures(counts: Counts, year: int) -> dict[str, Figure]:
    return {
        "counts": Figure("National counts, beside the file's own.", partial(ages.totals, counts)),
        "pyramids": Figure("The counts by sex and five-year band.", partial(ages.pyramids, counts, year)),
    }


def _count_lines(counts: Counts, year: int) -> Iterator[str]:
    index = year - counts.years[0]
    yield f"National counts, ages 15+, in {year}{', with 95% intervals' if counts.totals else ''}:"
    for output in ages.HIV_COUNTS:
        ours, theirs = (total[index] for total in counts.of_all_adults(output))
        interval = ""
        if counts.totals:
            lower, upper = (amount(curve[index]) for curve in counts.totals[output][1:])
            interval = f" ({lower} to {upper})" if lower != upper else ""
        beside = f"; the file has {amount(theirs)}" if np.isfinite(theirs) else ""
        yield f"- {WORDS[output]}: {amount(ours)}{interval}{beside}"


def _national_table(counts: Counts) -> Table:
    """The file has every year, and a few are shown."""
    years = counts.years
    whole: dict[str, object] = {"year": years}
    readable: dict[str, object] = {"year": years}
    for output in COUNTS:
        ours, theirs = counts.of_all_adults(output)
        whole |= {output: ours, f"stored_{output}": theirs}
        if counts.totals:
            whole |= {f"{output}_lower": counts.totals[output].lower, f"{output}_upper": counts.totals[output].upper}
        if counts.scenario:
            whole[f"scenario_{output}"] = counts.scenario[output].sum((1, 2))
        readable[WORDS[output]] = [
            f"{a:,.0f} [{b:,.0f}]" if np.isfinite(b) else f"{a:,.0f}" for a, b in zip(ours, theirs)
        ]
    is_shown = ((years % _TABLED_EVERY == 0) & (years >= _TABLED_FROM)) | (years == years[-1])
    caption = "National counts, ages 15+, with the file's own in brackets"
    return Table(caption, pd.DataFrame(whole), readable=pd.DataFrame(readable)[is_shown], first=True)


def _stored(counts: Counts) -> pd.DataFrame:
    stored = {output: values[: len(counts.years)] for output, values in counts.stored.items()}
    return table_of(counts.years[: len(stored["population"])], stored)


def _agreement_table(found: Projected) -> Table:
    readable = pd.DataFrame(
        {
            "count": WORDS[one.output],
            "all adults": f"{one.total_percent:+.3f}% in {one.total_year}",
            "any sex and band": f"{one.band_percent:+.3f}% in {one.band_year}, {one.band}",
        }
        for one in found.agreement
    )
    caption = "Largest differences from the file's own results, leaving out small counts"
    return Table(caption, pd.DataFrame(found.agreement, columns=Distance._fields), readable=readable)


def _scenario_lines(found: Projected) -> Iterator[str]:
    if found.scenario is None:
        return
    yield ""
    described = "; ".join(_change_in_words(name, setting) for name, setting in found.changes.items())
    years = found.years[changed_years(found.baseline, found.scenario)]
    if not years.size:
        yield f"The scenario ({described}) changes no count."
        return
    yield f"The scenario ({described}) against the baseline:"
    for output in (*YEARLY, "plhiv", "on_art"):
        rows = slice(-len(years), None) if output in YEARLY else slice(-1, None)
        before, after = (counts[output][rows].sum() for counts in (found.baseline, found.scenario))
        when = f"{years[0]} to {years[-1]}" if output in YEARLY and len(years) > 1 else years[-1]
        share = f" ({after / before - 1:+.1%})" if before else ""
        yield f"- {WORDS[output]} in {when}: {signed(after - before)}{share}, to {amount(after)}"


def _change_in_words(name: str, setting: object) -> str:
    parts = []
    for change in changes_in(setting):
        is_factor = change.factor is not None or name in Factors._fields  # whose usual value is 1
        size = f"{'times' if is_factor else '='} {_number(change.to if change.factor is None else change.factor)}"
        until = "" if change.until is None else f" until {_number(change.until)}"
        parts.append(f"{name} {size} from {_number(change.at)}{until}")
    return "; ".join(parts) or f"another {name} throughout"


def _number(given: object) -> str:
    return "an array" if np.ndim(array := np.asarray(given)) else f"{array:g}"


def _effect_table(found: Projected) -> Table:
    """Over all years together. `scenario.csv` and `estimates.csv` have each."""
    assert found.scenario is not None
    extra = {output: (found.scenario[output] - found.baseline[output]).sum(0) for output in YEARLY}
    columns = {f"extra_{output}_{sex}": extra[output][row] for output in YEARLY for row, sex in enumerate(SEXES)}
    readable = {
        f"{WORDS[output]}, {sex}": [f"{round(value):+,}" for value in extra[output][row]]
        for output in YEARLY
        for row, sex in enumerate(SEXES)
    }
    caption = "The scenario against the baseline by age and sex, over all years"
    return Table(
        caption, pd.DataFrame({"age_band": BANDS, **columns}), readable=pd.DataFrame({"age": BANDS, **readable})
    )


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
        [NOTICE, "", *_count_lines(counts, latest), _rates(found, latest), "", *_gaps(counts), *doubt]
    )
    report.notes = [
        *found.notes,
        f"{_what_a_year_is(found.times)} The data end in {found.last_data}. Later trends in transmission are "
        "drawn from their prior, and the file's population, ART and natural history are taken as given.",
    ]
    rates = {name: pd.DataFrame({"year": found.years, **found.bands[name]._asdict()}) for name in RATES}
    checks = {key: getattr(posterior, key) for key in ("ess", "trusted", "evaluations")}
    tables = {
        "national": _national_table(counts),
        "parameters": Table("Posterior medians with 95% intervals", posterior.to_pandas().reset_index()),
        "estimates": Table("", found.to_pandas(), shown=False),
        "stored": Table("", _stored(counts), shown=False),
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
    report.figures = _figures(counts, latest)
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
