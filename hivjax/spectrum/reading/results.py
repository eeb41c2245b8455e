"""What a .DP member holds besides inputs: Spectrum's own results, and household surveys by age and sex."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hivjax.calibrate.observing.observations import Z_95
from hivjax.spectrum.groups import AGES, ALL_BANDS, BANDS, CHILD_BANDS, FIRST_AGE, OPEN_AGE, SEXES
from hivjax.spectrum.reading.blocks import Blocks
from hivjax.spectrum.reading.inputs import by_sex

_IN_TURN = by_sex(3, OPEN_AGE + 1)[:, FIRST_AGE:]  # the men's rows, and then the women's
_INTERLEAVED = 3 + 3 * AGES + np.arange(len(SEXES))[:, None]  # each age has a row for both sexes too
_STORED = {
    "population": ("BigPop", 3, _IN_TURN),
    "plhiv": ("HIVBySingleAge", 2, _IN_TURN),
    "new_infections": ("NewInfectionsBySingleAge", 1, _INTERLEAVED),
    "aids_deaths": ("AidsDeathsByAge", 2, _IN_TURN),
    "on_art": ("OnARTBySingleAge", 1, _INTERLEAVED),
}
COUNTS = tuple(_STORED)
_SURVEY_SLOTS = {3: 4, 4: 5, 5: 8}  # by the variant of their block
_FIRST_SURVEY_ROW = 4
_ROWS_A_SURVEY = 3 * ALL_BANDS + 1  # for both sexes, for men and for women, and then a spare one


class SurveyRow(NamedTuple):
    """Prevalence in one sex and five-year band, in percent."""

    survey: str
    year: int
    sex: str
    band: str
    prevalence: float
    lower: float
    upper: float

    @property
    def standard_error(self) -> float:
        """From the 95% bounds, since the file's sample size may be a weighted population."""
        return (self.upper - self.lower) / (2 * Z_95)


def stored_results(blocks: Blocks, years: int) -> dict[str, Float[np.ndarray, "years sexes ages"]]:
    """Those of `COUNTS` that the file has."""
    found = {}
    for count, (name, variant, rows) in _STORED.items():
        if block := blocks.optional(name, variant):
            found[count] = block.rows(rows, years, least=-np.inf)
    return found


def stored_14_year_olds(blocks: Blocks, years: int) -> Float[np.ndarray, "years sexes"] | None:
    """Those with HIV."""
    block = blocks.optional("HIVBySingleAge", 2)
    return block.rows(_IN_TURN[:, 0] - 1, years, least=-np.inf) if block else None


def surveys(blocks: Blocks) -> list[SurveyRow]:
    """The adults' rows that have data, in the surveys that are marked as used."""
    if not (data := blocks.optional("PrevSurveyData", *_SURVEY_SLOTS)):
        return []
    slots = _SURVEY_SLOTS[data.variant]
    is_used = blocks.required("PrevSurveyUsed", 1, 2, 3).row(2, slots)
    years = blocks.required("PrevSurveyYear", 1, 2, 3).row(2, slots).astype(int)
    found = []
    for slot in np.flatnonzero(is_used).tolist():
        year = int(years[slot])
        name = f"{year} ({slot + 1})" if np.sum(years[is_used > 0] == year) > 1 else str(year)
        first_of_men = _FIRST_SURVEY_ROW + _ROWS_A_SURVEY * slot + ALL_BANDS
        rows = by_sex(first_of_men, ALL_BANDS)[:, CHILD_BANDS:]
        _, prevalence, lower, upper = data.rows(rows, 4, least=-np.inf)
        for sex, band in np.argwhere((prevalence > 0) | (upper > 0)):  # a band without data has 0 or -100
            figures = (float(column[sex, band]) for column in (prevalence, lower, upper))
            found.append(SurveyRow(name, year, SEXES[sex], BANDS[band], *figures))
    return found
