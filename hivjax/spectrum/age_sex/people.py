"""Reading the state: sums over compartments, and the fertility of women with HIV.

S is by sex and age. U, A1, A2 and A3 have the CD4 stage before those, so that the long axis of ages is the last.
"""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hivjax.model.values import Names
from hivjax.numerics.arrays import Array
from hivjax.solve.grid import take
from hivjax.spectrum.age_sex.rules import share
from hivjax.spectrum.groups import FEMALE, GROUP_OF_AGE, UNDER_50

TREATED = ("A1", "A2", "A3")  # for under 6 months, 6 to 12 months, and longer

State = Names | Mapping[str, Array]


def of_year(yearly: Array, index: Array) -> Array:
    return take(yearly, index)


def by_single_age(by_age_group: Float[Array, "stages sexes groups"]) -> Float[Array, "stages sexes ages"]:
    return by_age_group[..., GROUP_OF_AGE]


def shares_by_stage(p: Names) -> Float[Array, "stages sexes ages"]:
    """Of new infections."""
    return by_single_age(p.stage_at_infection / jnp.sum(p.stage_at_infection, axis=0))


def treated(y: State) -> Float[Array, "stages sexes ages"]:
    return y["A1"] + y["A2"] + y["A3"]


def on_art(y: State) -> Float[Array, "sexes ages"]:
    return jnp.sum(treated(y), axis=0)


def untreated(y: State) -> Float[Array, "sexes ages"]:
    return jnp.sum(y["U"], axis=0)


def with_hiv(y: State) -> Float[Array, "sexes ages"]:
    return untreated(y) + on_art(y) + y["waiting"]


def everyone(y: State) -> Float[Array, "sexes ages"]:
    return y["S"] + with_hiv(y)


def uninfected(y: State) -> Float[Array, "sexes ages"]:
    """As Spectrum has them within a year: with those who are `waiting` to be added to U at its end."""
    return y["S"] + y["waiting"]


def aged_15_to_49(by_age: Array) -> Array:
    return jnp.sum(by_age[..., :UNDER_50])


def fertile_women(by_sex_and_age: Array) -> Array:
    return by_sex_and_age[..., FEMALE, :UNDER_50]


def fertile_with_hiv(y: State, p: Names, year: Array) -> tuple[Float[Array, "stages 35"], Float[Array, " 35"]]:
    """Women with HIV, each times her fertility relative to a woman without: the untreated by stage, and all."""
    by_age = p.hiv_fertility * of_year(p.hiv_fertility_by_age, year)
    by_stage = p.hiv_fertility_by_cd4[:, np.newaxis] * by_age
    without_art = by_stage * fertile_women(y["U"])
    newly_treated = by_stage * fertile_women(y["A1"])
    long_treated = p.hiv_fertility * p.hiv_fertility_on_art * fertile_women(y["A2"] + y["A3"])
    return without_art, jnp.sum(without_art + newly_treated + long_treated, axis=0)


def prevalence_in_pregnancy(y: State, p: Names, year: Array) -> Array:
    """Among the women who give birth in a year, from the means of their numbers at its two ends."""
    infected = fertile_women(with_hiv(y))
    relative_fertility = share(fertile_with_hiv(y, p, year)[1], infected)
    mean_uninfected = fertile_women(y["S"] + y["uninfected_last_year"]) / 2
    mean_infected = (infected + fertile_women(y["with_hiv_last_year"])) / 2
    births = of_year(p.fertility, year) * (mean_uninfected + mean_infected)
    weighted = relative_fertility * mean_infected
    return share(jnp.sum(births * share(weighted, mean_uninfected + weighted)), jnp.sum(births))
