"""SIS and SEIS models in which one rate is higher during a window of each period. Only the period is declared.

The rates are constant in the window and outside it, so a small infection grows by a product of two matrix exponentials.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import jax.numpy as jnp
import numpy as np
from scipy.integrate import odeint
from scipy.linalg import expm
from scipy.optimize import brentq, fsolve

import hivjax as hj
from families.cases import MARGIN, Case, Shape, between, spectral_radius


def _shifted(t, p):
    return jnp.mod(t - p.opens, p.period) < p.width


def _two_comparisons(t, p):
    phase = jnp.mod(t, p.period)
    closes = p.opens + p.width
    return ((phase >= p.opens) & (phase < closes)) | (phase < closes - p.period)


def _fraction(t, p):
    return jnp.where(jnp.mod((t - p.opens) / p.period, 1.0) >= p.width / p.period, 0.0, 1.0)


WINDOWS = {"shifted": _shifted, "two comparisons": _two_comparisons, "fraction": _fraction}


@dataclass(frozen=True)
class Season(Shape):
    latent: bool
    raised: str  # "recovery" in a campaign, or "transmission" in a square wave
    window: str  # a key of WINDOWS

    period = "period"

    @property
    def infected(self):
        return ["E"] * self.latent + ["I"]

    @property
    def names(self):
        return ["S", *self.infected]

    def flows(self, t, y, p):
        return self.flows_when(WINDOWS[self.window](t, p), y, p)

    def flows_when(self, is_open, y, p):
        factors = {"recovery": 1, "transmission": 1} | {self.raised: 1 + p.boost * is_open}
        force = p.beta * factors["transmission"] * y["I"] / sum(y[name] for name in self.names)
        found = {
            "infection": hj.Flow("S", self.infected[0], force * y["S"], new_infection=True),
            "recovery": hj.Flow("I", "S", p.gamma * factors["recovery"] * y["I"]),
        }
        return found | ({"onset": hj.Flow("E", "I", p.onset * y["E"])} if self.latent else {})


SHAPES = [
    Season(False, "recovery", "two comparisons"),
    Season(True, "transmission", "shifted"),
    Season(False, "transmission", "fraction"),
    Season(True, "recovery", "shifted"),
    Season(True, "transmission", "two comparisons"),
]


class SeasonCase(Case):
    @cached_property
    def pieces(self):
        """The (duration, beta, gamma) of the window, and of the rest of the period."""
        p = self.p
        if self.shape.raised == "recovery":
            window = (p.width, p.beta, p.gamma * (1 + p.boost))
        else:
            window = (p.width, p.beta * (1 + p.boost), p.gamma)
        return [window, (p.period - p.width, p.beta, p.gamma)]

    def multiplier(self, divisor=1.0):
        """Of a small infection over one period, with new infections divided by `divisor`."""
        product = np.eye(len(self.shape.infected))
        for duration, beta, gamma in self.pieces:
            onset = self.p.onset
            matrix = [[-onset, beta / divisor], [onset, -gamma]] if self.shape.latent else [[beta / divisor - gamma]]
            product = expm(duration * np.array(matrix)) @ product
        return spectral_radius(product)

    @property
    def ratio_of_means(self):
        """R0 itself, if there is no latent stage."""
        durations, betas, gammas = np.array(self.pieces).T
        return durations @ betas / (durations @ gammas)

    @cached_property
    def r0(self):
        guess = self.ratio_of_means
        return brentq(lambda divisor: np.log(self.multiplier(divisor)), guess / 10, guess * 10, rtol=1e-13)

    @property
    def growth_rate(self):
        return np.log(self.multiplier()) / self.p.period

    def advance(self, shares, elapsed):
        """The shares infected at a time after the window opens, within one period."""

        def rhs(shares, t, beta, gamma):
            infections = beta * shares[-1] * (1 - shares.sum())
            if not self.shape.latent:
                return infections - gamma * shares
            onsets = self.p.onset * shares[0]
            return [infections - onsets, onsets - gamma * shares[1]]

        for duration, *rates in self.pieces:
            if elapsed > 0:
                span = [0, min(elapsed, duration)]
                shares = odeint(rhs, shares, span, tuple(rates), rtol=1e-11, atol=1e-20, mxstep=100_000)[-1]
            elapsed -= duration
        return shares

    @cached_property
    def orbit_start(self):
        """The shares infected as the window opens, by shooting in logarithms, which cannot end at no infection."""
        shares = np.full(len(self.shape.infected), 0.2)
        for _ in range(10):
            shares = self.advance(shares, self.p.period)

        def gap(logs):
            return np.log(self.advance(np.exp(logs), self.p.period)) - logs

        return np.exp(fsolve(gap, np.log(shares), xtol=1e-10, epsfcn=1e-10, full_output=True)[0])

    def orbit(self, times):
        """As (times, compartments)."""
        elapsed = np.mod(np.asarray(times) - self.p.opens, self.p.period)
        shares = np.array([self.advance(self.orbit_start, one) for one in elapsed])
        return self.start.sum() * np.column_stack([1 - shares.sum(1), shares])

    def is_clear(self):
        return abs(self.r0 - 1) > MARGIN


def propose(shape, random, spreads):
    draw = partial(between, random)
    period = draw(1e-2, 1e3)
    share = draw(0.003, 0.7)
    wraps = random.random() < 0.3
    opens = random.uniform(1 - share, 1) if wraps else random.uniform(0, 1 - share)
    people = draw(1, 1e9)
    infected = people * draw(1e-5, 0.3)
    values = {"period": period, "opens": opens * period, "width": share * period, "beta": 1 / period}
    values |= {"gamma": draw(0.1, 4) / period, "onset": draw(0.5, 20) / period}
    values["boost"] = draw(0.2, 3) / share  # however short the window, it matters as much as the rest of the period
    values |= {"start_S": people - infected, "start_E": 0.0, "start_I": infected}
    unscaled = SeasonCase(shape, values)
    r0 = draw(1.05, 6) if spreads else draw(0.3, 0.96)
    return unscaled.scaled("beta", float(r0 / unscaled.ratio_of_means))
