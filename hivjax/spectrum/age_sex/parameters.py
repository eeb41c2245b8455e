"""The age-sex model's compartments and parameters, with their strata, ranges and meanings."""

import numpy as np

from hivjax.model.model import InitialValues
from hivjax.model.values import Parameter
from hivjax.spectrum.age_sex.people import TREATED

_NATURAL_HISTORY = "[cd4, sex, age_group]"


def _number(doc: str, most: float = np.inf, least: float = 0.0, value: float = 0.0) -> Parameter[float]:
    """The file gives most of them their values."""
    return Parameter(value, least, most, doc)


COMPARTMENTS: InitialValues = {
    "S[sex, age]": "initial_population",
    **{f"{name}[cd4, sex, age]": 0.0 for name in ("U", *TREATED)},
    "waiting[sex, age]": 0.0,  # infected this year, in files that add them to U only at its end
    # The rest are not people, but numbers that a year's steps and results need.
    "infected_this_year[sex, age]": 0.0,
    "died_this_year[sex, age]": 0.0,
    "uninfected_last_year[sex, age]": "initial_population",
    "with_hiv_last_year[sex, age]": 0.0,
    "in_pregnancy": 0.0,  # prevalence, in the last year that has ended
    "in_pregnancy_last_year": 0.0,  # and in the one before
    "births[fertile_age]": 0.0,
    "unscaled_on_art[sex]": 0.0,  # see `treatment.kept_for_the_year`
    "in_need_of_art[sex]": 0.0,
    "art_factor": 1.0,  # `art` in the last step
}

FACTORS = {
    "art": _number("factor for the target of ART. While it is below 1, those above the target stop", value=1.0),
    "dropout": _number("factor for the rate of dropping out of ART", value=1.0),
    "incidence": _number("factor for new infections", value=1.0),
    "susceptibility[sex, band]": _number("factor for new infections in one group", value=1.0),
}
DEMOGRAPHY = {
    "initial_population[sex, age]": _number("people in the first year"),
    "survival[year, sex, age]": _number("share who survive other causes than AIDS into each age", 1),
    "survival_over_80[year, sex]": _number("share of the open age group who survive", 1),
    "migrants[year, sex, age]": _number("net migrants", least=-np.inf),
    "entrants[year, sex]": _number("last year's 14-year-olds without HIV"),
    "entrants_untreated[year, cd4, sex]": _number("those with HIV who are not on ART"),
    "entrants_treated[year, cd4, sex]": _number("those on ART"),
    "fertility[year, fertile_age]": _number("births per woman"),
    "hiv_fertility": _number("factor for the fertility of all women with HIV", value=1.0),
    "hiv_fertility_by_age[year, fertile_age]": _number("relative fertility without ART, or in its first 6 months"),
    "hiv_fertility_by_cd4[cd4]": _number("factor for that"),
    "hiv_fertility_on_art[fertile_age]": _number("relative fertility after 6 months of ART"),
}
NATURAL_HISTORY = {
    f"stage_at_infection{_NATURAL_HISTORY}": _number("shares of new infections, which are scaled to add up to 1", 1),
    f"progression{_NATURAL_HISTORY}": _number("rate of moving to the next stage, if there is one"),
    f"untreated_mortality{_NATURAL_HISTORY}": _number("AIDS death rate without ART"),
    f"art_mortality_1{_NATURAL_HISTORY}": _number("AIDS death rate in the first 6 months of ART"),
    f"art_mortality_2{_NATURAL_HISTORY}": _number("AIDS death rate in the next 6 months"),
    f"art_mortality_3{_NATURAL_HISTORY}": _number("AIDS death rate after a year of ART"),
    "art_mortality_trend[year, duration]": _number("factor for each of those three"),
    "art_mortality_factor": _number("factor for all three"),
    "art_infectiousness": _number("relative infectiousness on ART"),
}
EXCESS_MORTALITY = {
    f"excess_mortality{_NATURAL_HISTORY}": _number("extra death rate from other causes without ART"),
    f"excess_mortality_on_art{_NATURAL_HISTORY}": _number("the same on ART"),
}
TREATMENT = {
    "art_count[year, sex]": _number("adults who should be on ART on 31 December"),
    "art_share[year, sex]": _number("share of the treated and the eligible who should be, at the year's end", 1),
    "art_is_share[year, sex]": _number("1 where that share is the target, and 0 where the count is", 1),
    "dropout_rate[year]": _number("rate of dropping out of ART"),
    "eligible_by_cd4[year, cd4]": _number("1 for the stages under the CD4 threshold", 1),
    "eligible_by_symptoms[year, cd4]": _number("1 for the stage that stands for those eligible by symptoms", 1),
    "special_eligible[year]": _number("share who are eligible in the other stages", 1),
    "pregnant_eligible[year]": _number("1 if pregnant women are eligible", 1),
    "median_cd4_at_start[year]": _number("median CD4 count of those who start ART; 0 for none"),
}
WEIGHTED_STARTS = {"weight_of_mortality": _number("share of the starts that go by the risk of death", 1)}
RATIOS = {
    "sex_ratio[year]": _number("incidence in women over that in men"),
    "age_ratios[year, sex, age]": _number("relative incidence by age"),
}
GIVEN_INCIDENCE = {
    "incidence_rate[year]": _number("new infections a year per person without HIV"),
    "feedback": _number("1 if incidence follows the infectious share, and 0 if it is as given", 1, value=1.0),
    "baseline_infectious_share[step]": _number("(U + ω A) / N at ages 15-49, with the file's own inputs", 1),
}
