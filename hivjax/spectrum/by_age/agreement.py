"""How far a projection is from the results that its file stores."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from hivjax.spectrum.age_sex.outputs import WORDS
from hivjax.spectrum.by_age.tables import ByBand
from hivjax.spectrum.groups import BANDS, SEXES

FAR_PERCENT = 5.0  # in the files that were tested, no count of all adults is over 2% from Spectrum's
_LEAST_COMPARED = 100.0  # persons; fewer differ by much for no good reason
_LEAST_OF_PEAK = 0.1  # which takes its place where a count stays small


class Distance(NamedTuple):
    """The largest differences of one count from the file's, in percent of the file's, and where they are."""

    output: str
    total_percent: float
    total_year: int
    band_percent: float
    band_year: int
    band: str


def distances(years: Int[np.ndarray, " years"], ours: ByBand, stored: ByBand) -> list[Distance]:
    """Over the years that both have."""
    found = []
    for count, theirs in stored.items():
        shared = min(len(theirs), len(ours[count]))
        own, theirs = ours[count][:shared], theirs[:shared]
        of_total, (year,) = _largest(own.sum((1, 2)), theirs.sum((1, 2)))
        of_band, (band_year, sex, band) = _largest(own, theirs)
        where = f"{SEXES[sex]} {BANDS[band]}"
        found.append(Distance(count, of_total, int(years[year]), of_band, int(years[band_year]), where))
    return found


def _largest(ours: np.ndarray, theirs: np.ndarray) -> tuple[float, tuple[np.intp, ...]]:
    """Either number being large enough is enough, so that a count which the file lacks is not passed over."""
    larger = np.maximum(ours, theirs)
    least = min(_LEAST_COMPARED, _LEAST_OF_PEAK * larger.max()) or _LEAST_COMPARED
    percent = np.where(larger >= least, 100 * (ours - theirs) / np.maximum(theirs, least), 0)
    place = np.unravel_index(np.argmax(np.abs(percent)), percent.shape)
    return float(percent[place]), place


def in_words(found: Sequence[Distance]) -> str:
    if not found:
        return "The file stores no results by age to compare with."
    listed = ", ".join(f"{WORDS[one.output]} {_size(one.total_percent)}" for one in found)
    return f"Largest difference from the file's own results in any year, for all adults: {listed}."


def _size(percent: float) -> str:
    size = abs(percent)
    return "under 0.01%" if size < 0.01 else f"{size:.2g}%" if size < 10 else f"{size:.0f}%"


def doubts_of(found: Sequence[Distance]) -> list[str]:
    notes = []
    if far := [one for one in found if abs(one.total_percent) > FAR_PERCENT]:
        listed = "; ".join(f"{WORDS[one.output]} {one.total_percent:+.0f}% in {one.total_year}" for one in far)
        notes.append(f"The projection is far from the file's own results, so do not rely on it: {listed}.")
    if missing := [words for output, words in WORDS.items() if output not in {one.output for one in found}]:
        notes.append(f"The file stores no results by single age for {', '.join(missing)}, so those are not checked.")
    return notes
