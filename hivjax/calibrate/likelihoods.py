"""Likelihoods of an observation given the model's prediction, with censoring."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import special, stats

from hivjax.model.values import Array

_TINY = 1e-12  # a predicted count of zero is raised to this, so that its logarithm exists


@dataclass(frozen=True)
class Likelihood:
    """Functions of the prediction m and the spread s: a standard deviation, a dispersion or a number of trials."""

    log_density: Callable[[Array, Array, Array], Array]  # (y, m, s)
    log_tail: Callable[[Array, Array, Array, Array], Array]  # (limit, m, s, below): of being strictly below or above
    information: Callable[[Array, Array], Array]  # Fisher's, about m
    draw: Callable[[np.random.Generator, np.ndarray, np.ndarray], np.ndarray]
    has_spread: bool = True  # whether the spread is estimated unless it is given
    counts: bool = False


def _positive(m: Array) -> Array:
    return jnp.where(m > _TINY, m, _TINY)


def _log(m: Array) -> Array:
    return jnp.log(jnp.where(m > 1e-300, m, 1e-300))


def _probability(m: Array, trials: Array) -> Array:
    share = _positive(m) / trials
    return jnp.where(share > 1 + 1e-9, jnp.nan, jnp.where(share < 1 - _TINY, share, 1 - _TINY))


def _poisson(y: Array, m: Array, s: Array) -> Array:
    return y * jnp.log(_positive(m)) - m - special.gammaln(y + 1)


def _negative_binomial(y: Array, m: Array, s: Array) -> Array:
    m, size = _positive(m), 1 / s
    ways = special.gammaln(y + size) - special.gammaln(size) - special.gammaln(y + 1)
    return ways - size * jnp.log1p(m * s) + y * jnp.log(m / (m + size))


def _binomial(y: Array, m: Array, trials: Array) -> Array:
    ways = special.gammaln(trials + 1) - special.gammaln(y + 1) - special.gammaln(trials - y + 1)
    return ways + y * jnp.log(_probability(m, trials)) + (trials - y) * jnp.log1p(-_probability(m, trials))


def _count_tail(log_density: Callable[..., Array], fewer_than: Callable[..., Array]) -> Callable[..., Array]:
    def log_tail(limit: Array, m: Array, s: Array, below: Array) -> Array:
        edge = jnp.where(below, jnp.maximum(jnp.ceil(limit), 1), jnp.floor(limit) + 1)
        chance = fewer_than(edge, _positive(m), s)
        chance = jnp.where(below, chance, 1 - chance)
        # Far out the chance underflows, and the nearest count carries nearly all of it.
        usable = chance > jnp.where(below, 1e-250, 1e-10)
        return jnp.where(
            usable, jnp.log(jnp.where(usable, chance, 1)), log_density(jnp.where(below, edge - 1, edge), m, s)
        )

    return log_tail


def _normal_tail(limit: Array, m: Array, s: Array, below: Array) -> Array:
    return special.log_ndtr(jnp.where(below, 1, -1) * (limit - m) / s)


LIKELIHOODS = {
    "normal": Likelihood(stats.norm.logpdf, _normal_tail, lambda m, s: 1 / s**2, lambda rng, m, s: rng.normal(m, s)),
    "lognormal": Likelihood(
        lambda y, m, s: stats.norm.logpdf(_log(y), _log(m), s) - _log(y),
        lambda limit, m, s, below: _normal_tail(_log(limit), _log(m), s, below),
        lambda m, s: 1 / (s * _positive(m)) ** 2,
        lambda rng, m, s: m * rng.lognormal(0, s, m.shape),
    ),
    "poisson": Likelihood(
        _poisson,
        _count_tail(_poisson, lambda k, m, s: special.gammaincc(k, m)),
        lambda m, s: 1 / _positive(m),
        lambda rng, m, s: rng.poisson(np.maximum(m, 0)),
        has_spread=False,
        counts=True,
    ),
    "negative_binomial": Likelihood(  # the variance is m + s m^2
        _negative_binomial,
        _count_tail(_negative_binomial, lambda k, m, s: special.betainc(1 / s, k, 1 / (1 + m * s))),
        lambda m, s: 1 / (_positive(m) + s * m**2),
        lambda rng, m, s: rng.poisson(rng.gamma(1 / s, np.maximum(m, 0) * s)),
        counts=True,
    ),
    "binomial": Likelihood(
        _binomial,
        _count_tail(_binomial, lambda k, m, n: special.betainc(n - k + 1, k, 1 - _probability(m, n))),
        lambda m, n: 1 / (n * _probability(m, n) * (1 - _probability(m, n))),
        lambda rng, m, n: rng.binomial(np.round(n).astype(int), np.clip(m / n, 0, 1)),
        has_spread=False,
        counts=True,
    ),
}


@dataclass(frozen=True)
class Term:
    """One series' part of the likelihood. Its arrays have one entry per time; a value that is absent is NaN."""

    likelihood: str
    estimates_spread: bool
    censored: bool

    def losses(self, m: Array, y: Array, side: Array, spread: Array) -> Array:
        """The negative log likelihood of each value. `side` is -1 for "below", 1 for "above" and otherwise 0."""
        form, present = LIKELIHOODS[self.likelihood], ~jnp.isnan(y)
        y, m = jnp.where(present, y, 1), jnp.where(present, m, 0.5)
        log_chance = form.log_density(y, m, spread)
        if self.censored:
            exact = side == 0
            log_chance = jnp.where(
                exact, log_chance, form.log_tail(jnp.where(exact, 0.5, y), jnp.where(exact, 0.5, m), spread, side <= 0)
            )
        return jnp.where(present, -log_chance, 0)

    def curvatures(self, m: Array, y: Array, side: Array, spread: Array) -> Array:
        information = LIKELIHOODS[self.likelihood].information(m, spread)
        if self.censored:
            bend = jax.jvp(jax.grad(lambda m: self.losses(m, y, side, spread).sum()), (m,), (jnp.ones_like(m),))[1]
            information = jnp.where(side == 0, information, jnp.maximum(bend, 0))
        return jnp.where(jnp.isnan(y), 0, information)

    def spread_range(self, y: Array) -> tuple[Array, Array]:
        """The floor keeps a perfect fit from having an infinite likelihood."""
        unit = jnp.nanmax(jnp.abs(y)) + 1e-30 if self.likelihood == "normal" else 1.0
        return 1e-7 * unit, 1e3 * unit

    def best_spread(self, m: Array, y: Array, side: Array, given: Array) -> Array:
        """The spread that maximises the likelihood at these predictions, unless it is given."""
        if not self.estimates_spread:
            return given
        m, (least, most) = jax.lax.stop_gradient(m), self.spread_range(y)
        if not self.censored and self.likelihood in ("normal", "lognormal"):
            residuals = y - m if self.likelihood == "normal" else jnp.log(y) - _log(m)
            mean_square = jnp.sum(jnp.where(jnp.isnan(y), 0, residuals) ** 2) / jnp.sum(~jnp.isnan(y))
            return jnp.full_like(m, jnp.maximum(jnp.sqrt(mean_square), least))

        def narrow(ends: Array, _: None) -> tuple[Array, None]:
            trials = jnp.linspace(ends[0], ends[1], 7)
            totals = jax.vmap(lambda x: self.losses(m, y, side, jnp.exp(x)).sum())(trials[1:-1])
            best = jnp.argmin(jnp.where(jnp.isnan(totals), jnp.inf, totals))
            return jnp.stack([trials[best], trials[best + 2]]), None

        return jnp.full_like(m, jnp.exp(jax.lax.scan(narrow, jnp.log(jnp.array([least, most])), length=13)[0].mean()))


def log_prior(form: tuple, x: Array) -> Array:
    """Up to a constant, for a distribution written as in `hj.sample`."""
    kind, a, b, *c = form
    if kind == "triangular":
        return _log(jnp.where(x < b, (x - a) / max(b - a, 1e-300), (c[0] - x) / max(c[0] - b, 1e-300)))
    return {
        "uniform": lambda: 0 * x,
        "loguniform": lambda: -_log(x),
        "normal": lambda: -0.5 * ((x - a) / b) ** 2,
        "lognormal": lambda: -0.5 * ((_log(x) - np.log(a)) / b) ** 2 - _log(x),
        "beta": lambda: (a - 1) * _log(x) + (b - 1) * _log(1 - x),
    }[kind]()
