"""The memory of a Caputo derivative, as a sum of exponentials.

D^a y = f means y(t) = y(0) + the integral of k(t - u) f(u) du, and its kernel is a mixture of exponentials:

    k(s) = s^(a - 1) / Gamma(a) = sin(pi a) / pi * the integral of r^-a exp(-r s) dr, over all rates r.

The trapezoid rule in log r, with the spacing d, has an error of about exp(-pi^2 / d). Each rate then has a mode, the
integral of exp(-r (t - u)) f(u) du, which a step advances exactly for the polynomial that stands for f. The rule's
endless slow and fast ends are gathered into a few modes, so none of the past is cut off. The rates do not depend on the
order, so all members share them, and only the weights carry its derivative.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hivjax.numerics.arrays import Array
from hivjax.numerics.compiling.hints import settle
from hivjax.numerics.quadrature import chebyshev, interpolation
from hivjax.solve.steppers.base import Integrals, State, combine, horner

_MARGIN = 100  # the sum is this much more accurate than `rtol`, since finer steps cannot mend its error
_SLOWEST = 0.5  # per span. Slower exponentials are nearly polynomials in their rate, and so are interpolated
_SLOW_RANGE = 1e-13  # of that rate: one that is slower still does not decay, to rounding
_LAST_RATIO = 30.0  # the last mode, which stands for all faster ones, is this much faster than the one before
_MODES_AT_ONCE = 4  # their number is a multiple of this, so that similar runs share compiled code
_SERIES_BELOW = 0.5  # of rate times length. Above it, the recurrence from the exponential loses under three digits
_SERIES_TERMS = 12  # which reach a rounding error there


class Exponentials(NamedTuple):
    """The rates, and what turns the trapezoid rule's weights into theirs."""

    rates: Float[Array, " modes"]  # rising from 0
    rule_rates: Float[Array, " nodes"]  # of the trapezoid rule, as far as they are summed one by one
    shares: Float[Array, "modes nodes"]  # of each node's weight that a mode takes

    @classmethod
    def covering(cls, shortest: float, span: float, rtol: float, staggered: bool) -> "Exponentials":
        """For lags from `shortest` to `span`. `staggered` rates lie between the others, and err the other way."""
        tolerance = rtol / _MARGIN
        spacing = math.pi**2 / math.log(1 / tolerance)
        # The modes are some slow ones, then one for each middle node of the rule, and a last one.
        slow_modes = next(n for n in range(2, 20) if 2 * (_SLOWEST / 4) ** n / math.factorial(n) <= tolerance)
        # The fast end keeps two moments, so its error falls at least as the square of its time over the lag.
        fastest = rtol**-0.5 / shortest
        middle = math.ceil(math.log(fastest * span / _SLOWEST) / spacing)
        middle += -(slow_modes + middle + 1) % _MODES_AT_ONCE
        slow_nodes = math.ceil(-math.log(_SLOW_RANGE) / spacing) + 1
        rule_rates = _SLOWEST / span * np.exp(spacing * (np.arange(1 - slow_nodes, middle + 1) - staggered / 2))
        slow_rates, middle_rates = np.split(rule_rates, [slow_nodes])
        at, barycentric, _ = chebyshev(slow_modes)
        shares = np.zeros((slow_modes + middle + 1, len(rule_rates)))
        shares[:slow_modes, :slow_nodes] = interpolation(at, barycentric, slow_rates / slow_rates[-1]).T
        shares[slow_modes:-1, slow_nodes:] = np.eye(middle)
        rates = np.concatenate([at * slow_rates[-1], middle_rates, [_LAST_RATIO * rule_rates[-1]]])
        return cls(rates, rule_rates, shares)

    def weights(self, order: Float[Array, " #members"]) -> Float[Array, "modes #members"]:
        """At the order 1, the mode that never decays has the weight 1, and the others have none."""
        spacing = jnp.log(self.rule_rates[1] / self.rule_rates[0])
        deficit = 1 - order
        powers = jnp.exp(jnp.log(self.rule_rates)[:, None] * deficit[None])
        of_rule = spacing * jnp.sin(jnp.pi * deficit)[None] / jnp.pi * powers
        # What lies beyond either end of the rule is a geometric series.
        slower = powers[0] * jnp.sinc(deficit) / _exprel(spacing * deficit)
        area = of_rule[-1] / jnp.expm1(spacing * order)
        moment = of_rule[-1] / jnp.expm1(spacing * (1 + order))
        # The last two modes take the faster ones' area and first moment, in units of the rule's last rate:
        # area = area_of_other + area_of_last, and moment = area_of_other + area_of_last / _LAST_RATIO.
        area_of_last = (area - moment) / (1 - 1 / _LAST_RATIO)
        ends = [slower, area - area_of_last, _LAST_RATIO * area_of_last]
        between = jnp.zeros((len(self.rates) - len(ends), len(order)))
        return self.shares @ of_rule + jnp.concatenate([ends[0][None], between, jnp.stack(ends[1:])])


class PowerLaw:
    """The modes of the compartments, which are the first `rows` of the state. Each is kept times its weight."""

    def __init__(
        self, exponentials: Exponentials, order: Array, rows: int, stage_times: np.ndarray, dtype: str
    ) -> None:
        self.rates = exponentials.rates
        self.weights = settle(exponentials.weights(order).astype(dtype))
        self.rows = rows
        self.dtype = dtype
        self.stage_times = stage_times
        self.to_powers = np.linalg.inv(np.vander(stage_times, increasing=True))  # from slopes at the stage times

    def empty(self, members: int) -> Float[Array, "modes rows members"]:
        return jnp.zeros((len(self.rates), self.rows, members), self.dtype)

    def within(
        self, modes: Float[Array, "modes rows members"], h: Float[Array, " #members"], others: Sequence[float] = ()
    ) -> Integrals:
        """How the compartments move from the start of a step to each of its stages, and to `others` of its shares."""
        fractions = np.append(self.stage_times, others)[:, None]
        fading, responses = self._over(fractions * h[None])
        drift = _over_modes(fading[:, :, None], modes[:, None])
        by_power = [
            _over_modes(response, self.weights[:, None]) * (fractions**power).astype(self.dtype)
            for power, response in enumerate(responses)
        ]
        by_stage = [combine(weights, settle(by_power)) for weights in self.to_powers.T.tolist()]
        return settle(Integrals(drift=drift, weights=jnp.stack(by_stage, axis=1)))

    def advanced(self, modes: Array, slopes: list[State], h: Array, fraction: Array | float = 1.0) -> Array:
        """The modes after this `fraction` of a step that had these `slopes` at its stages."""
        fading, responses = self._over((h * fraction)[None])
        own = [slope[: self.rows] for slope in slopes]
        part = jnp.asarray(fraction, self.dtype).reshape(1, -1)
        powers = settle([combine(weights, own) * part**power for power, weights in enumerate(self.to_powers.tolist())])
        gained = sum(response * coefficient[None] for response, coefficient in zip(responses, powers))
        return settle(modes + fading * modes + self.weights[:, None] * gained)

    def _over(self, lengths: Float[Array, "times #members"]) -> tuple[Array, list[Array]]:
        """Over each length: a mode's relative change, and what it gains from each power of the share of that length.

        Each has the shape (modes, times, members).
        """
        x = self.rates[:, None, None] * lengths[None]
        phis = _phis(x, len(self.stage_times))
        responses = [math.factorial(power) * lengths[None] * phi for power, phi in enumerate(phis)]
        stored = settle(jnp.stack([-x * phis[0], *responses]).astype(self.dtype))
        return stored[0], list(stored[1:])


def _over_modes(first: Array, second: Array) -> Array:
    """The sum of their products over the first axis. Added slices vectorise on CPUs, where XLA's own sum does not."""
    products = [a * b for a, b in zip(jnp.unstack(first), jnp.unstack(second))]
    return sum(products[1:], products[0])


def _exprel(x: Array) -> Array:
    """(exp(x) - 1) / x, with its derivatives at 0."""
    return _phis(-x, 1)[0]


def _phis(x: Array, count: int) -> list[Array]:
    """The functions phi_1, phi_2, ... of exponential integrators, at -x. phi_k(z) is the sum of z^n / (n + k)!."""
    is_small = jnp.abs(x) < _SERIES_BELOW
    small = jnp.where(is_small, x, 0)
    by_series = [horner([1 / math.factorial(n + count) for n in range(_SERIES_TERMS)], -small)]
    for k in range(count - 1, 0, -1):
        by_series.insert(0, 1 / math.factorial(k) - small * by_series[0])
    large = jnp.where(is_small, 1, x)
    inverse = 1 / large
    by_recurrence = [jax.lax.exp(-large)]
    for k in range(count):
        by_recurrence.append((1 / math.factorial(k) - by_recurrence[-1]) * inverse)
    return [jnp.where(is_small, near, far) for near, far in zip(by_series, by_recurrence[1:])]
