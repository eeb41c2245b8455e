"""A Spectrum file's projection by age and sex, with any scenario."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from hivjax.model.changes.declaring import changes_in
from hivjax.report.amounts import amount, signed
from hivjax.report.figures.national import ages
from hivjax.report.figures.national.ages import Counts
from hivjax.report.findings.spectrum.counts import (
    count_figures,
    count_lines,
    national_table,
    stored_table,
    what_a_year_is,
)
from hivjax.report.findings.spectrum.national import with_notice
from hivjax.report.page import Figure, Report, Table
from hivjax.spectrum.age_sex.flows import Factors
from hivjax.spectrum.age_sex.outputs import WORDS, YEARLY
from hivjax.spectrum.by_age.agreement import Distance, in_words
from hivjax.spectrum.by_age.projection import Projected
from hivjax.spectrum.by_age.tables import changed_years, table_of
from hivjax.spectrum.groups import BANDS, SEXES
from hivjax.spectrum.national import NOTICE


def describe_projection(report: Report, found: Projected) -> None:
    counts = Counts(found.name, found.years, "baseline", found.baseline, found.stored, found.scenario)
    latest = min(found.years[-1], found.years[0] + len(found.stored["population"]) - 1)
    report.title = f"HIV by age and sex: {found.name}"
    lines = [NOTICE, "", *count_lines(counts, latest), "", in_words(found.agreement), *_scenario_lines(found)]
    report.finding = "\n".join(lines)
    report.notes = [*found.notes, f"{what_a_year_is(found.times)} The file is of Spectrum {found.version}."]
    tables = {
        "national": national_table(counts),
        **({"effect": _effect_table(found)} if found.scenario else {}),
        "agreement": _agreement_table(found),
        "estimates": Table("", table_of(found.years, found.baseline), shown=False),
        "stored": Table("", stored_table(counts), shown=False),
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
    report.figures = count_figures(counts, latest)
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
        caption, pd.DataFrame({"age_band": BANDS, **columns}), readable=pd.DataFrame({"age_band": BANDS, **readable})
    )
