"""What the age-sex model reports. Infections and deaths are those of the year so far, and so whole at its end."""

from collections.abc import Callable
from functools import partial

import jax.numpy as jnp

from hivjax.model.parts import Output
from hivjax.model.values import Names
from hivjax.numerics.arrays import Array
from hivjax.spectrum.age_sex import infection, people
from hivjax.spectrum.age_sex.rules import Calendar, share
from hivjax.spectrum.groups import IN_BAND

WORDS = {
    "population": "population",
    "plhiv": "people living with HIV",
    "new_infections": "new infections",
    "aids_deaths": "AIDS deaths",
    "on_art": "people on ART",
}
_BY_AGE: dict[str, Callable[[Names], Array]] = {
    "population": people.everyone,
    "plhiv": people.with_hiv,
    "new_infections": lambda y: y.infected_this_year,
    "aids_deaths": lambda y: y.died_this_year,
    "on_art": people.on_art,
}
YEARLY = ("new_infections", "aids_deaths")
SUMS_SO_FAR = frozenset(
    [*YEARLY, *(f"total_{name}" for name in YEARLY), "incidence_percent", "infected_this_year", "died_this_year"]
)


def outputs(calendar: Calendar) -> dict[str, Output]:
    found = {}
    for name, words in WORDS.items():
        label = words[0].upper() + words[1:]
        found[f"{name}[sex, band]"] = Output(partial(_by_band, _BY_AGE[name]), unit="persons", label=label)
        found[f"total_{name}"] = Output(partial(_total, _BY_AGE[name]), unit="persons", label=f"{label}, aged 15+")
    in_pregnancy = partial(_in_pregnancy, calendar)
    in_percent: dict[str, tuple[Callable[..., Array], str]] = {
        "prevalence_percent": (_prevalence, "HIV prevalence, aged 15-49"),
        "incidence_percent": (_incidence, "Yearly HIV incidence, aged 15-49"),
        "art_coverage_percent": (_art_coverage, "ART coverage, aged 15+"),
        "survey_prevalence_percent[sex, band]": (partial(_in_a_survey, calendar), "HIV prevalence at mid-year"),
        "adult_survey_prevalence_percent": (
            partial(_in_adult_survey, calendar),
            "HIV prevalence at mid-year, aged 15-49",
        ),
        # One curve under two names, since clinics and routine testing each have a spread that is named after theirs.
        "anc_prevalence_percent": (in_pregnancy, "HIV prevalence at antenatal clinics"),
        "census_prevalence_percent": (in_pregnancy, "HIV prevalence in routine antenatal testing"),
    }
    found |= {name: Output(value, unit="percent", label=label) for name, (value, label) in in_percent.items()}
    return found | {"infectious_share": Output(lambda t, y, p: infection.infectious_share(y, p), unit="share")}


def _by_band(by_age: Callable[[Names], Array], t: Array, y: Names) -> Array:
    return by_age(y) @ IN_BAND


def _total(by_age: Callable[[Names], Array], t: Array, y: Names) -> Array:
    return jnp.sum(by_age(y))


def _percent(part: Array, whole: Array) -> Array:
    return 100 * share(part, whole)


def _prevalence(t: Array, y: Names) -> Array:
    return _percent(people.aged_15_to_49(people.with_hiv(y)), people.aged_15_to_49(people.everyone(y)))


def _incidence(t: Array, y: Names) -> Array:
    return _percent(people.aged_15_to_49(y.infected_this_year), people.aged_15_to_49(y.uninfected_last_year))


def _art_coverage(t: Array, y: Names) -> Array:
    return _percent(jnp.sum(people.on_art(y)), jnp.sum(people.with_hiv(y)))


def _at_mid_year(calendar: Calendar, at_end: Array, a_year_before: Array) -> Array:
    """Surveys and clinics report for mid-year, which is where the years of older files end."""
    return (at_end + a_year_before) / 2 if calendar.has_calendar_years else at_end


def _mid_year_prevalence(calendar: Calendar, y: Names, summed: Callable[[Array], Array]) -> Array:
    now = _percent(summed(people.with_hiv(y)), summed(people.everyone(y)))
    before = _percent(summed(y.with_hiv_last_year), summed(y.with_hiv_last_year + y.uninfected_last_year))
    return _at_mid_year(calendar, now, before)


def _in_a_survey(calendar: Calendar, t: Array, y: Names) -> Array:
    return _mid_year_prevalence(calendar, y, lambda by_age: by_age @ IN_BAND)


def _in_adult_survey(calendar: Calendar, t: Array, y: Names) -> Array:
    return _mid_year_prevalence(calendar, y, people.aged_15_to_49)


def _in_pregnancy(calendar: Calendar, t: Array, y: Names) -> Array:
    return 100 * _at_mid_year(calendar, y.in_pregnancy, y.in_pregnancy_last_year)
