"""The counts by age and sex beside the file's own, as a projection and a fit both show them."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from hivjax.report.amounts import amount
from hivjax.report.figures.national import ages
from hivjax.report.figures.national.ages import Counts
from hivjax.report.page import Figure, Table
from hivjax.spectrum.age_sex.outputs import WORDS
from hivjax.spectrum.by_age.tables import table_of
from hivjax.spectrum.reading.results import COUNTS

_TABLED_EVERY = 5  # years
_TABLED_FROM = 1990


def what_a_year_is(times: np.ndarray) -> str:
    end = "1 July" if times[0] % 1 else "31 December"
    return f"Numbers of people are for {end}, and infections and deaths for the 12 months before."


def count_figures(counts: Counts, year: int) -> dict[str, Figure]:
    return {
        "counts": Figure("National counts, beside the file's own.", partial(ages.totals, counts)),
        "pyramids": Figure("The counts by sex and five-year band.", partial(ages.pyramids, counts, year)),
    }


def count_lines(counts: Counts, year: int) -> Iterator[str]:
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


def national_table(counts: Counts) -> Table:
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


def stored_table(counts: Counts) -> pd.DataFrame:
    stored = {output: values[: len(counts.years)] for output, values in counts.stored.items()}
    return table_of(counts.years[: len(stored["population"])], stored)
