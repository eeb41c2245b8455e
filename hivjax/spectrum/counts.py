"""Numbers of people in each draw of a region's posterior, which add up over regions, and their gaps from a file's."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import groupby
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from hivjax.calibrate.problem.curves import Band, band_of
from hivjax.model.model import Model
from hivjax.runtime.progress import Progress
from hivjax.solve.simulate import simulate

_COUNTED = tuple(f"{name}_persons" for name in "population living_with_hiv new_infections aids_deaths on_art".split())
_CHUNK = 2048  # draws solved at once, since a run records every compartment too

# A gap is far if it is over this share of the file's value. A file's counts are those of its one best curve, whose
# incidence strays up to about this far from the median of the same official fit (9% to 21% in four regions). So a
# smaller gap need not be a disagreement.
FAR = 0.2
# Years are compared once either curve has reached this share of the peak. Before that, data say next to nothing and
# the numbers are tiny, so two sound fits differ severalfold.
ONSET = 0.05


@dataclass(frozen=True, eq=False)
class Counts:
    """Numbers of people, for each draw of a posterior. They are NaN for a draw whose run failed."""

    times: np.ndarray
    persons: dict[str, Float[np.ndarray, "draws times"]]

    @classmethod
    def of(
        cls, model: Model, draws: Mapping[str, np.ndarray], times: np.ndarray, progress: Progress | None
    ) -> "Counts":
        count = len(next(iter(draws.values())))
        persons = {name: np.empty((count, len(times))) for name in _COUNTED}
        for rows in np.array_split(np.arange(count), -(-count // _CHUNK)):
            solution = simulate(model, {name: values[rows] for name, values in draws.items()}, times, outputs=_COUNTED)
            for name, values in persons.items():
                values[rows] = np.where(np.asarray(solution.ok)[:, None], solution[name], np.nan)
            if progress:
                progress(int(rows[-1]) + 1, count)
        return cls(times, persons)

    def __add__(self, other: "Counts") -> "Counts":
        """Regions are fitted apart and their draws come in random order, so any pairing is a draw of the sum."""
        return Counts(self.times, {name: values + other.persons[name] for name, values in self.persons.items()})

    def bands(self) -> dict[str, Band]:
        """Medians and 95% intervals, by the name of the model's output."""
        everyone, infected, new_infections = (self.persons[name] for name in _COUNTED[:3])
        curves = {
            "prevalence_percent": 100 * infected / everyone,
            "incidence_percent": 100 * new_infections / (everyone - infected),
            **self.persons,
        }
        return {name: band_of(values, np.isfinite(everyone).all(1)) for name, values in curves.items()}


class Gap(NamedTuple):
    """Years in a row in which an estimate is far from the file's value, on the same side of it."""

    series: str
    first_year: int
    last_year: int
    widest_year: int
    value: float  # in the widest year, as is `stored`
    stored: float


def relative_difference(value: Float[np.ndarray, "*times"] | float, stored: np.ndarray | float) -> np.ndarray:
    """As a share of the file's value. It is infinite where only that is 0, and NaN where either is missing."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(value == stored, 0.0, np.divide(value, stored) - 1)


def gaps_between(
    series: str, times: Float[np.ndarray, " times"], values: np.ndarray, stored: Float[np.ndarray, " times"]
) -> list[Gap]:
    """Every gap between yearly estimates and the file's values, which are NaN where it has none."""
    larger = np.nan_to_num(np.fmax(values, stored))
    has_begun = np.maximum.accumulate(larger) >= ONSET * larger.max()
    differences = relative_difference(values, stored)
    sides = np.where(has_begun & (np.abs(differences) > FAR), np.sign(differences), 0)
    gaps = []
    for side, run in groupby(range(len(times)), key=lambda index: sides[index]):
        if side:
            rows = list(run)
            widest = rows[np.argmax(np.abs(differences[rows]))]
            first_year, last_year, widest_year = (int(times[row]) for row in (rows[0], rows[-1], widest))
            gaps.append(Gap(series, first_year, last_year, widest_year, float(values[widest]), float(stored[widest])))
    return gaps
