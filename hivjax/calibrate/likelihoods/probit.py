"""A prevalence in percent, with normal errors on the probit scale: from surveys, from routine testing and from clinics.

These are the likelihoods of EPP: Alkema, Raftery and Clark (2007) for clinics, Eaton and Bao (2017) for the extra
variance, and Sheng et al. (2017) for routine testing. As there, each is a density of the probits, not of the
percentages.
"""

from dataclasses import dataclass, replace
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats
from jaxtyping import Float

from hivjax.calibrate.likelihoods.base import Likelihood, Noise, Reported, inner_products
from hivjax.data.series import Series
from hivjax.errors import InputError
from hivjax.model.values import Parameter
from hivjax.numerics.arrays import Array, Values

_LEAST_SHARE = 1e-100
_MOST_SHARE = 1 - 1e-12  # keep a curve at 0 or 100% from having an infinite probit
_MEAN_EXTRA_VARIANCE = 0.015
_BIAS_RANGE = 4.0  # four standard deviations of its prior
_EXTRA_VARIANCE = Parameter(0.005, 0, 1, doc="variance on the probit scale, beyond that of sampling")

# The variance between sites has an inverse gamma prior, and is integrated out by Gauss-Legendre in its logarithm.
# Below the range the prior is under 1e-40 of its peak; above it EPP cuts the prior off. EPP leaves out its constant.
_SHAPE = 0.58
_SCALE = 1 / 93
_LOG_RANGE = np.log([1e-4, 0.3])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(100)
_SITE_VARIANCES = np.exp(_LOG_RANGE.mean() + _NODES * np.ptp(_LOG_RANGE) / 2)
_LOG_WEIGHTS = np.log(_WEIGHTS * np.ptp(_LOG_RANGE) / 2) - _SHAPE * np.log(_SITE_VARIANCES) - _SCALE / _SITE_VARIANCES


def _probit(percent: Array) -> Array:
    share = (percent / 100).clip(_LEAST_SHARE, _MOST_SHARE)
    if isinstance(share, np.ndarray | np.floating):
        from scipy.special import ndtri

        return ndtri(share)
    return special.ndtri(share)


def _percent(probit: np.ndarray) -> np.ndarray:
    from scipy.special import ndtr

    return 100 * ndtr(probit)


def _percent_per_probit(probit: Array) -> Array:
    xp = np if isinstance(probit, np.ndarray | np.floating) else jnp
    return 100 * xp.exp(-(probit**2) / 2) / np.sqrt(2 * np.pi)


@dataclass(frozen=True)
class Probit(Likelihood):
    """A survey's estimate y with the standard error s: probit(y) is normal about the curve's, with deviation s/φ."""

    name: ClassVar[str] = "probit"
    takes_bounds: ClassVar[bool] = True
    takes_standard_error: ClassVar[bool] = True
    needs_spread: ClassVar[bool] = True
    takes_limits: ClassVar[bool] = False
    in_percent: ClassVar[bool] = True

    def observed(self, value: Array, given: Array) -> tuple[Array, Array]:
        """The probit of each value, and its sampling variance."""
        probit = _probit(value)
        return probit, (given / _percent_per_probit(probit)) ** 2

    def shift(self, data: Reported, own: Values) -> Array | float:
        """What is added to the curve's probit. It is linear in the own parameters."""
        return 0.0

    def _errors(self, m: Array, data: Reported, noise: Noise) -> tuple[Array, Array]:
        """Each value's residual and precision. Both are zero where it is absent."""
        present = ~jnp.isnan(data.value)
        probit, variance = self.observed(jnp.where(present, data.value, 50), data.given)
        errors = probit - _probit(jnp.where(present, m, 50)) - self.shift(data, noise.own)
        return jnp.where(present, errors, 0), present / (variance + noise.own.get("extra_variance", 0.0))

    def log_likelihood(self, m: Array, data: Reported, noise: Noise) -> Array:
        errors, precisions = self._errors(m, data, noise)
        log_heights = jnp.where(precisions > 0, jnp.log(jnp.where(precisions > 0, precisions, 1) / (2 * np.pi)), 0)
        return jnp.sum(log_heights - precisions * errors**2) / 2 + self._of_sites(errors, precisions, data)

    def _of_sites(self, errors: Array, precisions: Array, data: Reported) -> Array | float:
        return 0.0

    def _absorbed(self, slopes: Array, errors: Array, precisions: Array, data: Reported) -> Array | float:
        return 0.0

    def curvature(self, m: Array, data: Reported, noise: Noise, slopes: Array, own_slopes: Values) -> Array:
        errors, precisions = self._errors(m, data, noise)
        own_columns = {name: slope[:, None] for name, slope in own_slopes.items()}
        of_probits = slopes / (100 * stats.norm.pdf(_probit(m))) + self.shift(data, own_columns)
        total = inner_products(of_probits, of_probits * precisions)
        if "extra_variance" in own_slopes:
            total += jnp.sum(precisions**2) / 2 * own_columns["extra_variance"] * own_slopes["extra_variance"]
        return total - self._absorbed(of_probits, errors, precisions, data)

    def biased(self, m: np.ndarray, data: Reported, own: Values) -> np.ndarray:
        return _percent(np.asarray(_probit(m) + self.shift(data, own))) if self.has_bias else m

    def sample(self, rng: np.random.Generator, m: np.ndarray, data: Reported, noise: Noise) -> np.ndarray:
        deviation = np.sqrt(self.working_variance(m, np.asarray(data.given)))
        return _percent(np.asarray(_probit(m)) + deviation * rng.standard_normal(m.shape))

    def faults(self, value: np.ndarray, given: np.ndarray) -> dict[str, np.ndarray]:
        return {"is not a percentage above 0 and below 100": (value <= 0) | (value >= 100)}

    def to_working(self, value: np.ndarray, given: np.ndarray) -> np.ndarray:
        return np.asarray(_probit(value))

    def from_working(self, working: np.ndarray, given: np.ndarray) -> np.ndarray:
        return _percent(working)

    def working_variance(self, m: np.ndarray, spread: np.ndarray) -> np.ndarray:
        return np.asarray(self.observed(m, spread)[1])

    def spread_from(self, deviation: np.ndarray, value: np.ndarray) -> np.ndarray:
        return np.asarray(deviation * _percent_per_probit(_probit(value)))


@dataclass(frozen=True)
class Census(Probit):
    """The prevalence among all who were tested. It has a bias, and more variance than their number explains."""

    name: ClassVar[str] = "census"
    has_spread: ClassVar[bool] = False
    takes_trials: ClassVar[bool] = True
    takes_bounds: ClassVar[bool] = False
    takes_standard_error: ClassVar[bool] = False
    needs_spread: ClassVar[bool] = False
    has_bias: ClassVar[bool] = True

    def parameters(self) -> dict[str, Parameter]:
        bias = Parameter(0.0, -_BIAS_RANGE, _BIAS_RANGE, doc="bias on the probit scale")
        return {"bias": bias, "extra_variance": _EXTRA_VARIANCE}

    def priors(self) -> dict[str, tuple]:
        return {"bias": ("normal", 0, 1), "extra_variance": ("exponential", _MEAN_EXTRA_VARIANCE)}

    def observed(self, value: Array, given: Array) -> tuple[Array, Array]:
        # Half a positive and half a negative are added, so that a sample without either has a probit.
        percent = (given * value + 50) / (given + 1)
        probit = _probit(percent)
        return probit, percent * (100 - percent) / given / _percent_per_probit(probit) ** 2

    def shift(self, data: Reported, own: Values) -> Array | float:
        return own["bias"]

    def to_working(self, value: np.ndarray, given: np.ndarray) -> np.ndarray:
        return np.asarray(self.observed(value, given)[0])

    def faults(self, value: np.ndarray, given: np.ndarray) -> dict[str, np.ndarray]:
        return {"is not a percentage from 0 to 100": (value < 0) | (value > 100)}

    def sample(self, rng: np.random.Generator, m: np.ndarray, data: Reported, noise: Noise) -> np.ndarray:
        extra = np.sqrt(noise.own["extra_variance"]) * rng.standard_normal(m.shape)
        probit = _probit(m) + self.shift(data, noise.own) + self._drawn_effects(rng, m, data, noise) + extra
        tested = np.maximum(np.round(data.given), 1).astype(int)
        return 100 * rng.binomial(tested, _percent(np.asarray(probit)) / 100) / tested

    def _drawn_effects(self, rng: np.random.Generator, m: np.ndarray, data: Reported, noise: Noise) -> Array | float:
        return 0.0


@dataclass(frozen=True)
class UnbiasedCensus(Census):
    """The same with a bias of zero, for a model that has the prevalence in those who are tested as an output."""

    name: ClassVar[str] = "unbiased_census"

    def parameters(self) -> dict[str, Parameter]:
        return {"extra_variance": _EXTRA_VARIANCE}

    def priors(self) -> dict[str, tuple]:
        return {"extra_variance": super().priors()["extra_variance"]}

    def shift(self, data: Reported, own: Values) -> Array | float:
        return 0.0


@dataclass(frozen=True)
class Sites(Census):
    """Clinics. Each has a normal random effect too, and routine testing lies an offset from sentinel surveillance.

    A clinic that reports both has one effect for the two, as in the R package eppasm. The effects are integrated out
    in closed form, and their variance by quadrature.
    """

    has_routine: bool = False
    name: ClassVar[str] = "sites"

    def suited_to(self, series: Series) -> "Sites":
        if series.site is None and len(series):
            raise InputError(
                f"The {self.name} likelihood needs the site of each value: hj.Series(t, value, site=names)."
            )
        return replace(self, has_routine=series.routine is not None and bool(series.routine.any()))

    def parameters(self) -> dict[str, Parameter]:
        offset = Parameter(0.0, -_BIAS_RANGE, _BIAS_RANGE, doc="routine testing against sentinel surveillance")
        return super().parameters() | ({"routine_offset": offset} if self.has_routine else {})

    def priors(self) -> dict[str, tuple]:
        return super().priors() | {"bias": ("normal", 0.15, 1), "routine_offset": ("normal", 0, 1)}

    def shift(self, data: Reported, own: Values) -> Array | float:
        return own["bias"] + own["routine_offset"] * data.routine if self.has_routine else own["bias"]

    def _effects(self, data: Reported) -> tuple[Float[Array, " slots"], int]:
        """Which random effect each value has, numbered from 0, and how many there can be."""
        return data.site, data.sites

    def _by_effect(self, values: Float[Array, "... slots"], data: Reported) -> Float[Array, "... effects"]:
        effect, count = self._effects(data)
        return jnp.matmul(values, (effect[:, None] == jnp.arange(count)).astype(float), precision="highest")

    def _by_variance(self, errors: Array, precisions: Array, data: Reported) -> Float[Array, " nodes"]:
        """For each variance between sites, the logarithm of its weight times what the effects gain."""
        precision = self._by_effect(precisions, data)
        pull = self._by_effect(precisions * errors, data)
        widening = 1 + _SITE_VARIANCES[:, None] * precision
        return _LOG_WEIGHTS + jnp.sum(_SITE_VARIANCES[:, None] * pull**2 / widening - jnp.log(widening), axis=1) / 2

    def _of_sites(self, errors: Array, precisions: Array, data: Reported) -> Array | float:
        return special.logsumexp(self._by_variance(errors, precisions, data))

    def _variance_chances(self, errors: Array, precisions: Array, data: Reported) -> Float[Array, " nodes"]:
        log_weights = self._by_variance(errors, precisions, data)
        return jnp.exp(log_weights - special.logsumexp(log_weights))

    def _absorbed(self, slopes: Array, errors: Array, precisions: Array, data: Reported) -> Array | float:
        """The part of the curvature that the sites' effects take up, at their expected variance."""
        variance = jnp.sum(self._variance_chances(errors, precisions, data) * _SITE_VARIANCES)
        pulls = self._by_effect(slopes * precisions, data)
        return inner_products(pulls, pulls * variance / (1 + variance * self._by_effect(precisions, data)))

    def _drawn_effects(self, rng: np.random.Generator, m: np.ndarray, data: Reported, noise: Noise) -> Array | float:
        """New effects, with variances drawn from what the data say of it."""
        data = data._replace(sites=int(np.max(data.site)) + 1)
        effect, count = self._effects(data)
        chances = np.asarray(self._variance_chances(*self._errors(m[0], data, noise), data))
        deviations = np.sqrt(rng.choice(_SITE_VARIANCES, (len(m), 1), p=chances / chances.sum()))
        return (deviations * rng.standard_normal((len(m), count)))[:, np.asarray(effect, int)]


@dataclass(frozen=True)
class SplitSites(Sites):
    """Clinics whose routine testing has a random effect of its own, as in the official EPP program.

    The two effects of a clinic are independent, and have the same variance.
    """

    name: ClassVar[str] = "split_sites"

    def _effects(self, data: Reported) -> tuple[Float[Array, " slots"], int]:
        if not self.has_routine:
            return super()._effects(data)
        # An effect that no value has integrates to 1, so a clinic need not report both kinds.
        return data.site + data.sites * data.routine, 2 * data.sites
