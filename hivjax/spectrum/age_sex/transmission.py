"""The age-sex model with a transmission rate in place of the file's incidence, as in EPP-ASM, and with its priors."""

import dataclasses

import jax.numpy as jnp
import numpy as np

from hivjax.catalogue.epp import SEED_RANGE
from hivjax.catalogue.epp_transmission import PRIORS, RHybrid
from hivjax.model.parameters import Declarations
from hivjax.model.values import Names, Parameter
from hivjax.numerics.arrays import Array
from hivjax.numerics.distributions import Range
from hivjax.spectrum.age_sex import infection, parameters
from hivjax.spectrum.age_sex.people import of_year
from hivjax.spectrum.age_sex.rules import Rules
from hivjax.spectrum.groups import BANDS, CHILD_BANDS, FIRST_AGE, SEXES, beers_weights

SEED_TIME = 1975.5
_REACH = 5  # standard deviations of its prior within which a number is sought

# The normal priors of eppasm, by mean and standard deviation. Incidence by age is relative to that at 25-29.
_SEX_RATIO = (float(np.log(1.38)), 0.2)
_REFERENCE_BAND = BANDS.index("25-29")
FITTED_BANDS = ("15-19", "20-24", "30-34", "35-39", "40-44", "45-49")
_AGE_MEANS = np.array([[-1.4, -0.28, 0.3, 0.3, -0.3, -0.6], [-0.2, 0.05, -0.4, -0.45, -0.6, -0.7]])
_AGE_DEVIATIONS = np.array([[0.5, 0.4, 0.23, 0.3, 0.3, 0.3], [0.3, 0.3, 0.2, 0.2, 0.2, 0.2]])
_OVER_50 = np.array(  # as multiples of that at 45-49
    [[0.727, 0.572, 0.525, 0.537, 0.516, 0.333, 0], [0.765, 0.544, 0.381, 0.333, 0.389, 0, 0]]
)
_FERTILITY_DEVIATION = 1.0  # of the logarithm of its factor
_AGE_REACH = 4.0  # of a logarithm: over five standard deviations from the mean of each of those priors


@dataclasses.dataclass(frozen=True)
class Transmission:
    """What is compiled in of a model that is fitted."""

    spans: int  # of five years from 2003, for each of which r(t) has a trend
    fits_ratios: bool  # of incidence by sex and age; otherwise the file's are used
    fits_fertility: bool

    def infections(self, rules: Rules, t: Array, y: Names, p: Names) -> Array:
        if self.fits_ratios:
            return infection.from_transmission(rules, t, y, p, jnp.exp(p.log_sex_ratio), _age_ratios(rules, p))
        year = rules.calendar.year_of(t)
        return infection.from_transmission(rules, t, y, p, of_year(p.sex_ratio, year), of_year(p.age_ratios, year))

    def parameters(self) -> Declarations:
        declared: dict[str, Parameter] = {
            "r": Parameter(RHybrid(self.spans), 0, doc="transmission rate"),
            "log_iota": Parameter(
                -8.0, *SEED_RANGE, doc="logarithm of the rate of infection in the step of the seeding"
            ),
            "seed_time": Parameter(SEED_TIME, doc="when that step starts"),
        }
        if self.fits_fertility:
            most = float(np.exp(_REACH * _FERTILITY_DEVIATION))
            declared["hiv_fertility"] = dataclasses.replace(
                parameters.DEMOGRAPHY["hiv_fertility"], min=1 / most, max=most
            )
        if not self.fits_ratios:
            return declared | parameters.RATIOS
        mean, deviation = _SEX_RATIO
        return declared | {
            "log_sex_ratio": Parameter(
                mean, mean - _REACH * deviation, mean + _REACH * deviation, "logarithm of women's incidence over men's"
            ),
            "log_age_ratios[sex, fitted_band]": Parameter(
                _AGE_MEANS, -_AGE_REACH, _AGE_REACH, "logarithm of incidence over that at 25-29"
            ),
        }

    def priors(self) -> dict[str, Range]:
        priors: dict[str, Range] = {f"r.{name}": prior for name, prior in PRIORS.items()}
        priors["log_iota"] = ("uniform", *SEED_RANGE)
        if self.fits_fertility:
            priors["hiv_fertility"] = ("lognormal", 1.0, _FERTILITY_DEVIATION)
        if self.fits_ratios:
            priors["log_sex_ratio"] = ("normal", *_SEX_RATIO)
            for sex, band in np.ndindex(_AGE_MEANS.shape):
                prior = ("normal", float(_AGE_MEANS[sex, band]), float(_AGE_DEVIATIONS[sex, band]))
                priors[f"log_age_ratios[{SEXES[sex]}, {FITTED_BANDS[band]}]"] = prior
        return priors


def _age_ratios(rules: Rules, p: Names) -> Array:
    fitted = jnp.exp(p.log_age_ratios)
    reference = np.ones((len(SEXES), 1))
    parts: list[Array] = [
        fitted[:, :_REFERENCE_BAND],
        reference,
        fitted[:, _REFERENCE_BAND:],
        fitted[:, -1:] * _OVER_50,
    ]
    to_single_ages = beers_weights(rules.has_middle_panel_to_74)[CHILD_BANDS:, FIRST_AGE:]
    return jnp.maximum(jnp.concatenate(parts, axis=1) @ to_single_ages, 0)
