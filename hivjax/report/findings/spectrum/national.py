"""A country's estimates, beside those that its file holds."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from hivjax.calibrate.estimate import estimates
from hivjax.data.writing import stacked
from hivjax.report.amounts import amount
from hivjax.report.figures.national import epidemics
from hivjax.report.page import Figure, Report, Table
from hivjax.spectrum.counts import FAR, ONSET, Gap, relative_difference
from hivjax.spectrum.national import COUNTS, NEARLY_ALL, NOTICE, ON_ART, TOTAL, Epidemic, NationalEstimates

_COMPARED_EVERY = 5  # years
_COMPARED_FROM = 1990
_WORDS = {
    "living_with_hiv_persons": "people living with HIV",
    "new_infections_persons": "new infections a year",
    "aids_deaths_persons": "AIDS deaths a year",
    ON_ART: "people on ART",
    "prevalence_percent": "prevalence",
    "incidence_percent": "incidence",
}
_GAP_COLUMNS = ["region", *Gap._fields, "difference_percent", "likely_cause"]


def describe_national(report: Report, found: NationalEstimates) -> None:
    shown = found.epidemics
    report.title = f"HIV in {found.country or 'the file'}: the EPP model fitted to clinics and surveys"
    report.finding = "\n".join([NOTICE, *_summary(found), "", *map(_headline, shown)])
    report.notes = [
        *found.notes,
        f"Each count is compared with the file's in every year from when it first reaches {ONSET:.0%} of its peak. "
        "The file's input of people on ART is taken for ages 15-49 at mid-year, in the years that it gives as numbers.",
    ]
    report.tables = {name: with_notice(table) for name, table in _tables(found).items()}
    records = [_record(found, name) for name in found.regions]
    if found.total:
        records.append({"location": TOTAL, "regions": list(found.regions), **_curves(found.total)})
    report.data = {
        "notice": NOTICE,
        "national": _national_record(found),
        "far_percent": 100 * FAR,
        "summary": report.finding,
        "notes": report.notes,
        "fits": records,
        "skipped": [{"location": name, "reason": reason} for name, reason in found.skipped.items()],
    }
    labels = {count: _WORDS[count] for count in COUNTS}
    for number, epidemic in enumerate(_leading(found), 1):
        report.figures["counts" if found.national else f"counts_{number}"] = Figure(
            f"{epidemic.name}: the counts beside the file's.", partial(epidemics.counts, epidemic, labels)
        )
    for number, epidemic in enumerate(shown, 1):
        ending = f"_{number}" if len(shown) > 1 else ""
        has_data = epidemic.region is not None
        behind = " Clinics test pregnant women, so the model expects them to lie off this curve." if has_data else ""
        report.figures[f"prevalence{ending}"] = Figure(
            f"{epidemic.name}: adult prevalence.{behind}", partial(epidemics.prevalence, epidemic)
        )
        report.figures[f"incidence_deaths_art{ending}"] = Figure(
            f"{epidemic.name}: incidence, AIDS deaths and treatment.", partial(epidemics.course, epidemic)
        )


def _leading(found: NationalEstimates) -> list[Epidemic]:
    """Whose counts the report opens with."""
    return [found.national] if found.national else list(found.regions.values())


def _latest(epidemic: Epidemic) -> int:
    """The index of the last year that is not a projection."""
    return min(int(np.searchsorted(epidemic.times, epidemic.last_data)), len(epidemic.times) - 1)


def _summary(found: NationalEstimates) -> Iterator[str]:
    if found.national is None:
        yield "There are no national counts, since not every region of the file was fitted."
    for epidemic in _leading(found):
        yield ""
        yield from _count_lines(epidemic, _area(found, epidemic))
        if epidemic is found.national and found.total is None:  # a province's file bears its country's name too
            yield "If that region is only part of the country, these counts are for that part."
        yield ""
        yield from _gap_lines(epidemic)
    # Regions can be off in opposite directions, which their total hides.
    if found.total and (far := [name for name, region in found.regions.items() if region.gaps]):
        yield f"Regions that are over {FAR:.0%} from the file in some years, as tabled below: {'; '.join(far)}."


def _area(found: NationalEstimates, epidemic: Epidemic) -> str:
    if epidemic is found.total:
        return f"National counts (the file's {len(found.regions)} regions)"
    return f"National counts (the file's only region, {epidemic.name})" if epidemic is found.national else epidemic.name


def _latest_counts(epidemic: Epidemic) -> list[dict]:
    index = _latest(epidemic)
    rows = []
    for count in COUNTS:
        value, lower, upper = (curve[index] for curve in epidemic.bands[count])
        stored = epidemic.stored_at_times(count)[index]
        figures = {"value": value, "lower": lower, "upper": upper, "stored": stored}
        rows.append({"series": count, "time": epidemic.times[index], **figures})
    return rows


def _count_lines(epidemic: Epidemic, area: str) -> Iterator[str]:
    yield f"{area}, ages 15-49, in mid-{int(epidemic.times[_latest(epidemic)])}, with 95% intervals:"
    for row in _latest_counts(epidemic):
        value, lower, upper = (amount(row[key]) for key in ("value", "lower", "upper"))
        interval = f" ({lower} to {upper})" if lower != upper else ""
        beside = f", {_against(row['series'], row['value'], row['stored'])}" if np.isfinite(row["stored"]) else ""
        yield f"- {_WORDS[row['series']]}: {value}{interval}{beside}"


def _against(series: str, value: float, stored: float) -> str:
    """As in "45% below the file's 6,160"."""
    share = float(relative_difference(value, stored))
    theirs = f"the file's {'input of ' * (series == ON_ART)}{_figure(series, stored)}"
    if not np.isfinite(share):
        return f"against {theirs}"
    percent = round(100 * abs(share))
    return f"{percent}% {'above' if share > 0 else 'below'} {theirs}" if percent else f"in line with {theirs}"


def _gap_lines(epidemic: Epidemic) -> Iterator[str]:
    gaps = sorted(epidemic.gaps, key=lambda gap: -abs(float(relative_difference(gap.value, gap.stored))))
    compared = epidemic._compared
    if gaps:
        yield f"Far from the file's own fit, by over {FAR:.0%}:"
    elif compared:
        listed = ", ".join(_WORDS[output] for output in compared.values())
        yield f"Within {FAR:.0%} of the file in every year compared: {listed}."
    causes = [_likely_cause(epidemic, gap) for gap in gaps]
    for gap, cause in zip(gaps, causes):
        yield f"- {_gap_in_words(gap)} {cause or ''}".rstrip()
    if None in causes:
        which = "The other causes are" if any(causes) else "The cause is"
        yield f"{which} not known. The notes say how this fit differs from the official program's."
    for count in COUNTS:
        if compared.get(count) != count:
            instead = f"{_WORDS[compared[count]]} is compared instead" if count in compared else "that is not checked"
            yield f"The file gives no usable number of {_WORDS[count]}, so {instead}."


def _years(gap: Gap) -> str:
    return f"{gap.first_year} to {gap.last_year}" if gap.last_year > gap.first_year else str(gap.first_year)


def _figure(series: str, value: float) -> str:
    return amount(value) + "%" * series.endswith("_percent")


def _gap_in_words(gap: Gap) -> str:
    most = f", most of all in {gap.widest_year}" if gap.last_year > gap.first_year else ""
    figures = f"{_figure(gap.series, gap.value)}, {_against(gap.series, gap.value, gap.stored)}"
    return f"{_WORDS[gap.series]} in {_years(gap)}{most}: {figures}."


def _likely_cause(epidemic: Epidemic, gap: Gap) -> str | None:
    """Only one that the fit itself shows. No gap in infections or deaths has been traced to a cause."""
    infected = epidemic.bands["living_with_hiv_persons"].value[gap.widest_year - int(epidemic.times[0])]
    if gap.series == ON_ART and gap.stored > max(gap.value, NEARLY_ALL * infected):
        return "This fit has too few people with HIV for the file's ART numbers."
    return None


def _gap_rows(epidemic: Epidemic) -> list[dict[str, object]]:
    return [
        gap._asdict()
        | {
            "difference_percent": 100 * float(relative_difference(gap.value, gap.stored)),
            "likely_cause": _likely_cause(epidemic, gap),
        }
        for gap in epidemic.gaps
    ]


def _comparison(epidemic: Epidemic) -> dict[str, object]:
    return {"compared": list(epidemic._compared.values()), "gaps": _gap_rows(epidemic)}


def _national_record(found: NationalEstimates) -> dict[str, object] | None:
    if (national := found.national) is None:
        return None
    counts = _latest_counts(national)
    return {"location": national.name, "regions": list(found.regions), "counts": counts, **_comparison(national)}


def _curves(epidemic: Epidemic) -> dict[str, object]:
    stored = [
        {"series": output, "time": time, "value": value}
        for output, series in epidemic.stored.items()
        for time, value in zip(series.t, series.value)
    ]
    return {"estimates": epidemic.to_pandas().to_dict("records"), "stored": stored, **_comparison(epidemic)}


def _record(found: NationalEstimates, name: str) -> dict[str, object]:
    posterior = found.posteriors[name]
    epidemic = found.regions[name]
    checks = {key: getattr(posterior, key) for key in ("ess", "trusted", "notes", "evaluations")}
    return {
        "location": name,
        **_curves(epidemic),
        "parameters": estimates(posterior),
        "converged": found.fits[name].converged,
        "posterior": {"draws": posterior._count, **checks},
        "notes": [*(epidemic.region.notes if epidemic.region else ()), *posterior.notes],
    }


def _headline(epidemic: Epidemic) -> str:
    def at(output: str, index: int, digits: int) -> str:
        value, lower, upper = (f"{curve[index]:.{digits}f}" for curve in epidemic.bands[output])
        return f"{value}% ({lower} to {upper})"

    last = len(epidemic.times) - 1
    latest = _latest(epidemic)
    text = (
        f"{epidemic.name}: adult prevalence in {int(epidemic.times[latest])} is {at('prevalence_percent', latest, 1)}, "
        f"and incidence {at('incidence_percent', latest, 2)}."
    )
    ahead = f" Prevalence is projected to be {at('prevalence_percent', last, 1)} in {int(epidemic.times[last])}."
    return text + ahead * (last > latest)


def _compared(epidemic: Epidemic) -> pd.DataFrame:
    years = epidemic.times.astype(int)
    columns: dict[str, object] = {"region": epidemic.name, "year": years}
    for output, label, digits in (
        ("prevalence_percent", "prevalence %", 2),
        ("incidence_percent", "incidence %", 3),
        ("aids_deaths_persons", "AIDS deaths", 0),
    ):
        columns[label] = epidemic.bands[output].value.round(digits)
        columns[f"file's {label}"] = epidemic.stored_at_times(output).round(digits)
    return pd.DataFrame(columns)[_is_tabled(epidemic)]


def _is_tabled(epidemic: Epidemic) -> np.ndarray:
    years = epidemic.times.astype(int)
    is_round = (years % _COMPARED_EVERY == 0) & (years >= _COMPARED_FROM)
    return is_round | (years == int(epidemic.last_data)) | (years == years[-1])


def _counts_table(found: NationalEstimates) -> Table:
    """The file has every year, and a few are shown."""
    whole = {}
    readable = {}
    for epidemic in _leading(found):
        columns = {}
        for count in COUNTS:
            columns[count] = epidemic.bands[count].value
            columns[f"stored_{count}"] = epidemic.stored_at_times(count)
        years = {"year": epidemic.times.astype(int)}
        whole[epidemic.name] = pd.DataFrame(years | columns)
        cells = {_WORDS[count]: list(map(_beside, columns[count], columns[f"stored_{count}"])) for count in COUNTS}
        readable[epidemic.name] = pd.DataFrame({**years, **cells})[_is_tabled(epidemic)]
    shown = readable[found.national.name] if found.national else stacked(readable, "region")
    caption = f"{'National counts' if found.national else 'Counts'}, ages 15-49, with the file's in brackets"
    return Table(caption, stacked(whole, "region"), readable=shown, first=True)


def _beside(value: float, stored: float) -> str:
    return f"{amount(value)} [{amount(stored)}]" if np.isfinite(stored) else amount(value)


def _gaps_table(found: NationalEstimates) -> Table:
    rows = [{"region": epidemic.name, **row} for epidemic in found.epidemics for row in _gap_rows(epidemic)]
    readable = pd.DataFrame(
        {
            "region": epidemic.name,
            "of": _WORDS[gap.series],
            "years": _years(gap),
            "widest in": gap.widest_year,
            "this fit": _figure(gap.series, gap.value),
            "the file": _figure(gap.series, gap.stored),
        }
        for epidemic in found.epidemics
        for gap in epidemic.gaps
    )
    caption = f"Gaps of over {FAR:.0%} from the file's own fit"
    # Without a total, the summary has already listed them all.
    return Table(caption, pd.DataFrame(rows, columns=_GAP_COLUMNS), shown=found.total is not None, readable=readable)


def with_notice(table: Table) -> Table:
    """A CSV file is passed on without the page, so it bears the notice too, in a last column."""
    columns = pd.DataFrame(table.columns)
    readable = columns if table.readable is None else table.readable
    return replace(table, columns=columns.assign(notice=NOTICE), readable=readable)


def _tables(found: NationalEstimates) -> dict[str, Table]:
    checks = pd.DataFrame(
        {
            "region": name,
            "mode found": found.fits[name].converged,
            "draws": posterior._count,
            "effective sample size": round(posterior.ess),
            "model runs": posterior.evaluations,
            "passed its checks": posterior.trusted,
        }
        for name, posterior in found.posteriors.items()
    )
    parameters = {name: posterior.to_pandas().reset_index() for name, posterior in found.posteriors.items()}
    unused = ["lower", "upper", "below", "above"]
    data = {name: fit.residuals().drop(columns=unused).reset_index() for name, fit in found.fits.items()}
    return {
        "counts": _counts_table(found),
        "gaps": _gaps_table(found),
        "comparison": Table("This fit beside the file's own", pd.concat(map(_compared, found.epidemics))),
        "diagnostics": Table("The sampler (adaptive importance sampling)", checks),
        "parameters": Table(
            "Parameters, with 95% intervals", stacked(parameters, "region"), shown=len(parameters) == 1
        ),
        "estimates": Table("Estimates", found.to_pandas(), shown=False),
        "residuals": Table("The data, and the fit at the posterior's mode", stacked(data, "region"), shown=False),
    }
