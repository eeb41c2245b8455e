"""What happens once a year: ageing, entrants and migration, and the numbers that are kept for the year's steps."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hivjax.model.values import Names
from hivjax.numerics.arrays import Array
from hivjax.spectrum.age_sex import people, treatment
from hivjax.spectrum.age_sex.people import TREATED, State, of_year
from hivjax.spectrum.age_sex.rules import Rules, share
from hivjax.spectrum.groups import AGES, OPEN_AGE

_LIVING = ("S", "U", *TREATED)
_IS_OPEN = AGES == OPEN_AGE


def opened(rules: Rules, t: Array, y: Names, p: Names) -> dict[str, Array]:
    """The state from which a year's first step starts."""
    year = rules.calendar.year_of(t)
    survival = of_year(p.survival, year)
    survival_over_80 = of_year(p.survival_over_80, year)[:, np.newaxis]
    entrants = {"S": p.entrants, "U": p.entrants_untreated, "A3": p.entrants_treated}

    def aged(name: str) -> Array:
        youngest = of_year(entrants[name], year) if name in entrants else jnp.zeros(y[name].shape[:-1])
        moved_up = jnp.concatenate([youngest[..., np.newaxis], y[name][..., :-1]], axis=-1)
        return survival * moved_up + _IS_OPEN * survival_over_80 * y[name]

    now = {"waiting": y.waiting, **{name: aged(name) for name in _LIVING}}
    before = people.everyone(y)
    if not rules.calendar.has_calendar_years:  # migrants are there for half of the year, on average
        open_survival = share(people.everyone(now)[:, -1:], before[:, -2:-1] + before[:, -1:])
        now |= _after_migration(now, of_year(p.migrants, year) * (1 + jnp.where(_IS_OPEN, open_survival, survival)) / 2)
    mothers = people.fertile_women(before + people.everyone(now)) / 2
    return {
        **now,
        **treatment.kept_for_the_year(y, now, p, year),
        "births": of_year(p.fertility, year) * mothers,
        "uninfected_last_year": y.S,
        "with_hiv_last_year": people.with_hiv(y),
        "infected_this_year": jnp.zeros_like(y.S),
        "died_this_year": jnp.zeros_like(y.S),
    }


def closed(rules: Rules, t: Array, y: Names, p: Names) -> dict[str, Array]:
    """The state that a year's results describe."""
    year = rules.calendar.year_of(t)
    now = {name: y[name] for name in (*_LIVING, "waiting", "uninfected_last_year", "with_hiv_last_year")}
    if rules.infects_at_year_end:
        now["U"] = y.U + people.shares_by_stage(p) * y.waiting
        now["waiting"] = jnp.zeros_like(y.waiting)
    if rules.calendar.has_calendar_years:
        now |= _after_migration(now, of_year(p.migrants, year))
    in_pregnancy = people.prevalence_in_pregnancy(now, p, year)
    return {**now, "in_pregnancy": in_pregnancy, "in_pregnancy_last_year": y.in_pregnancy}


def _after_migration(y: State, arrivals: Float[Array, "sexes ages"]) -> dict[str, Array]:
    """Migrants resemble the residents of their sex and age."""
    growth = 1 + share(arrivals, people.everyone(y))
    return {name: growth * y[name] for name in _LIVING}
