"""New infections a year, by sex and age: from the file's incidence, or from a transmission rate."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hivjax.model.values import Names
from hivjax.numerics.arrays import Array
from hivjax.spectrum.age_sex import people
from hivjax.spectrum.age_sex.people import of_year
from hivjax.spectrum.age_sex.rules import Rules, share
from hivjax.spectrum.groups import AGES, FIRST_AGE, IS_FEMALE, UNDER_50

ByAge = Float[Array, "sexes ages"]


def infectious_share(y: Names, p: Names) -> Array:
    """(U + ω A) / N at ages 15-49."""
    untreated, on_art = people.untreated(y), people.on_art(y)
    infectious = people.aged_15_to_49(untreated + p.art_infectiousness * on_art)
    return share(infectious, people.aged_15_to_49(people.uninfected(y) + untreated + on_art))


def from_incidence(rules: Rules, t: Array, y: Names, p: Names) -> ByAge:
    """The file's incidence, times the infectious share over that of the run with the file's own inputs."""
    year = rules.calendar.year_of(t)
    usual = of_year(p.baseline_infectious_share, rules.calendar.step(t))
    has_epidemic = usual > 0
    ratio = jnp.where(has_epidemic, infectious_share(y, p) / jnp.where(has_epidemic, usual, 1), 1)
    incidence = of_year(p.incidence_rate, year) * (1 + p.feedback * (ratio - 1))
    ages = slice(None if rules.incidence_is_of_all_ages else UNDER_50)
    ratios = (of_year(p.sex_ratio, year), of_year(p.age_ratios, year))
    return _shared_out(incidence, y.uninfected_last_year, people.uninfected(y), *ratios, ages)


def from_transmission(rules: Rules, t: Array, y: Names, p: Names, sex_ratio: Array, age_ratios: ByAge) -> ByAge:
    """EPP-ASM's: incidence is r(t) (U + ω A) / N at ages 15-49, and ι in the step of the seeding."""
    calendar = rules.calendar
    passed = calendar.share_of_year(t)
    # All have had the year's birthday at its start, so those of 15 count in as it passes, and those of 50 out.
    is_entering, is_leaving = AGES == FIRST_AGE, AGES[UNDER_50] == AGES
    weights = jnp.where(is_entering, passed, jnp.where(is_leaving, 1 - passed, AGES[UNDER_50] > AGES))
    untreated, on_art = people.untreated(y), people.on_art(y)
    infectious = jnp.sum(weights * (untreated + p.art_infectiousness * on_art))
    seeding = jnp.where(calendar.step(t) == calendar.step(p.seed_time), jnp.exp(p.log_iota), 0)
    incidence = p.r * share(infectious, jnp.sum(weights * (y.S + untreated + on_art))) + seeding
    return _shared_out(incidence, y.S, y.S, sex_ratio, age_ratios, slice(UNDER_50))


def _shared_out(
    incidence: Array, at_risk: ByAge, now: ByAge, sex_ratio: Array, age_ratios: ByAge, ages: slice
) -> ByAge:
    """`incidence` is that of `at_risk`, at these `ages`. Within a sex, it falls on those uninfected `now`."""
    by_sex = jnp.sum(at_risk[:, ages], axis=-1)
    weighted = jnp.where(IS_FEMALE, sex_ratio, 1) * by_sex
    infections = incidence * jnp.sum(by_sex) * share(weighted, jnp.sum(weighted))
    exposed = age_ratios * now
    return share(infections, jnp.sum(exposed[:, ages], axis=-1))[:, np.newaxis] * exposed
