"""Who starts ART in a step, and who stops, so that the number on ART meets its target. Each sex has its own."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hivjax.model.values import Names
from hivjax.numerics.arrays import Array
from hivjax.spectrum.age_sex import people
from hivjax.spectrum.age_sex.people import State, of_year
from hivjax.spectrum.age_sex.rules import NOBODY, STEP, STEPS_A_YEAR, Calendar, Rules, at_most, share
from hivjax.spectrum.groups import CD4_CEILINGS, CD4_FLOORS, IS_FEMALE, SEXES

_LOWER_STAGES = np.triu(np.ones((len(CD4_CEILINGS),) * 2), 1)  # row m marks the stages with a lower count than m

ByStageAndSex = Float[Array, "stages sexes"]
BySex = Float[Array, " sexes"]


class Turnover(NamedTuple):
    starting: ByStageAndSex  # the share of the untreated who start in this step
    stopping: BySex  # and of those who would stay on ART, who stop


def kept_for_the_year(last_year: State, aged: State, p: Names, year: Array) -> dict[str, Array]:
    """The two ends of the line that a target in percent follows through a year.

    Last year's number is divided by last year's factor, so that a cut does not compound. The flow `following_art`
    keeps that factor in `art_factor`.
    """
    eligible = jnp.sum(_eligible_shares(p, year)[1][:, np.newaxis] * jnp.sum(aged["U"], axis=-1), axis=0)
    factor = last_year["art_factor"]
    on_art = jnp.sum(people.on_art(last_year), axis=-1)
    return {
        "unscaled_on_art": jnp.where(factor > NOBODY, share(on_art, factor), 0),
        "in_need_of_art": jnp.sum(people.on_art(aged), axis=-1) + eligible,
    }


def turnover(
    rules: Rules, t: Array, y: Names, p: Names, art: Array, staying: BySex, mortality: Float[Array, "stages sexes ages"]
) -> Turnover:
    """`art` scales the target, `staying` are left on ART by the step's losses, and `mortality` is that without ART."""
    year = rules.calendar.year_of(t)
    untreated = jnp.sum(y.U, axis=-1)
    without_symptoms, with_symptoms = (shares[:, np.newaxis] for shares in _eligible_shares(p, year))
    eligible = with_symptoms * untreated + _eligible_by_pregnancy(y, p, year)
    gap = art * _target(rules.calendar, t, y, p) - staying
    # Spectrum's own results show this limit, which counts neither symptoms nor pregnancy.
    starts = at_most(jnp.where(gap > 0, gap, 0), jnp.sum(without_symptoms * untreated, axis=0))

    if rules.starts_lowest_cd4_first:
        chance = share(jnp.maximum(starts - _LOWER_STAGES @ eligible, 0), eligible)
    else:
        risk = share(jnp.sum(mortality * y.U, axis=-1), untreated)
        by_number = share(starts, jnp.sum(eligible, axis=0))
        by_risk = risk * share(starts, jnp.sum(risk * eligible, axis=0))
        chance = (1 - p.weight_of_mortality) * by_number + p.weight_of_mortality * by_risk
    median = of_year(p.median_cd4_at_start, year)
    chance = jnp.where(median > 0, _chance_around(median, starts, eligible), chance)
    # Spectrum takes nobody off ART to meet a target. A cut does, by up to its own size in a step, so that a small cut
    # has a small effect even where the file has more on ART than its target.
    stopping = jnp.where(art < 1, at_most(share(jnp.maximum(-gap, 0), staying), 1 - art), 0)
    return Turnover(starting=jnp.minimum(chance, 1) * share(eligible, untreated), stopping=stopping)


def _eligible_shares(p: Names, year: Array) -> tuple[Float[Array, " stages"], Float[Array, " stages"]]:
    """Without those whom symptoms make eligible, and with them."""
    by_cd4 = of_year(p.eligible_by_cd4, year)
    by_symptoms = of_year(p.eligible_by_symptoms, year)
    listed = by_cd4 + (1 - by_cd4) * of_year(p.special_eligible, year)
    return listed, listed + (1 - listed) * by_symptoms


def _eligible_by_pregnancy(y: Names, p: Names, year: Array) -> ByStageAndSex:
    """The untreated women who give birth in a year, in the stages that are not open to all."""
    untreated, infected = people.fertile_with_hiv(y, p, year)
    births_per_woman = share(y.births, people.fertile_women(people.uninfected(y)) + infected)
    is_closed = (1 - of_year(p.eligible_by_cd4, year)) * (1 - of_year(p.eligible_by_symptoms, year))
    pregnant = of_year(p.pregnant_eligible, year) * is_closed * jnp.sum(births_per_woman * untreated, axis=-1)
    return pregnant[:, np.newaxis] * IS_FEMALE


def _target(calendar: Calendar, t: Array, y: Names, p: Names) -> BySex:
    """The number who should be on ART when the step ends."""
    year = calendar.year_of(t)
    done = calendar.share_of_year(t) + STEP
    in_percent = (1 - done) * y.unscaled_on_art + done * of_year(p.art_share, year) * y.in_need_of_art
    return jnp.where(of_year(p.art_is_share, year) > 0, in_percent, _count_target(calendar, t, p))


def _count_target(calendar: Calendar, t: Array, p: Names) -> BySex:
    """On straight lines through the counts, each of which is for 31 December."""
    # The lines begin on 31 December of the year before the file's first. There and a year later no one has ART.
    counts = jnp.concatenate([jnp.zeros((2, len(SEXES))), p.art_count])
    steps_before_start = round((calendar.start - calendar.first_year) * STEPS_A_YEAR)
    since_first = steps_before_start + calendar.step(t) + 1  # at the step's end
    before = jnp.minimum(since_first // STEPS_A_YEAR, len(counts) - 1)
    after = jnp.minimum(before + 1, len(counts) - 1)
    done = (since_first % STEPS_A_YEAR) * STEP
    return (1 - done) * of_year(counts, before) + done * of_year(counts, after)


def _chance_around(median: Array, starts: BySex, eligible: ByStageAndSex) -> ByStageAndSex:
    """Half of those who start have a CD4 count below the median, and half above."""
    below = jnp.clip((median - CD4_FLOORS) / (CD4_CEILINGS - CD4_FLOORS), 0, 1)[:, np.newaxis]
    lower, upper = (
        side * jnp.minimum(share(starts / 2, jnp.sum(side * eligible, axis=0)), 1) for side in (below, 1 - below)
    )
    return lower + upper
