"""What is compiled into a file's model: its years, and which of Spectrum's rules it follows."""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from hivjax.numerics.arrays import Array
from hivjax.spectrum.reading.dp import AgeSexFile

STEPS_A_YEAR = 10
STEP = 1 / STEPS_A_YEAR
YEARS_BEYOND = 30  # for which a model runs on after its file's last year, with that year's inputs
_EARLY = 0.25  # of a step: far more than rounding puts before its start, and less than its middle
NOBODY = 1e-12  # persons; keeps the shares of an empty group, and their derivatives, defined


def share(part: Array, whole: Array) -> Array:
    return part / jnp.maximum(whole, NOBODY)


def at_most(value: Array, limit: Array) -> Array:
    """Where both are zero, as before the epidemic, `jnp.minimum` would have half of the limit's derivative."""
    return jnp.where(value <= limit, value, limit)


@dataclass(frozen=True)
class Calendar:
    """Time is in decimal years. A year's results are those at its end: 31 December, or in older files 1 July."""

    first_year: int
    last_year: int
    has_calendar_years: bool

    def end_of(self, year: Int[np.ndarray, " *years"] | int) -> Float[np.ndarray, " *years"]:
        return np.asarray(year + (1.0 if self.has_calendar_years else 0.5))

    @property
    def start(self) -> float:
        return float(self.end_of(self.first_year))

    @property
    def input_years(self) -> range:
        """The first year only has the population to start from."""
        return range(self.first_year + 1, self.last_year + 1)

    @property
    def most_steps(self) -> int:
        return (len(self.input_years) + YEARS_BEYOND) * STEPS_A_YEAR

    def step(self, t: Array) -> Array:
        """How many steps came before the one that starts at `t`, or is under way."""
        return jnp.floor((t - self.start) * STEPS_A_YEAR + _EARLY).astype(jnp.int32)

    def share_of_year(self, t: Array) -> Array:
        """That which has passed when the step starts."""
        return (self.step(t) % STEPS_A_YEAR) * STEP

    def year_of(self, t: Array) -> Array:
        """Where among `input_years` the step is that starts at `t`, or is under way. Later steps take the last."""
        return jnp.clip(self.step(t) // STEPS_A_YEAR, 0, len(self.input_years) - 1)


@dataclass(frozen=True)
class Rules:
    calendar: Calendar
    scales_mortality: bool  # of the untreated, by the share of their stage who are untreated
    infects_at_year_end: bool  # and not in each step
    dropouts_recover: bool  # a CD4 stage, if they had ART for over a year
    has_middle_panel_to_74: bool
    incidence_is_of_all_ages: bool
    starts_lowest_cd4_first: bool
    has_excess_mortality: bool

    @classmethod
    def of(cls, file: AgeSexFile) -> "Rules":
        version = file.version
        return cls(
            calendar=Calendar(int(file.years[0]), int(file.years[-1]), version.has_calendar_years),
            scales_mortality=version.scales_mortality,
            infects_at_year_end=version.infects_at_year_end,
            dropouts_recover=version.dropouts_recover,
            has_middle_panel_to_74=version.has_middle_panel_to_74,
            incidence_is_of_all_ages=file.incidence_is_of_all_ages,
            starts_lowest_cd4_first=file.starts_lowest_cd4_first,
            has_excess_mortality="excess_mortality" in file.values,
        )
