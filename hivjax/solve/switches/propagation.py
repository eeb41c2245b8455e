"""The breakpoints that delays of varying length carry forward, which only the run can find.

A breakpoint at b is felt again when the delayed time t - tau reaches b, and that makes a new one, which is a derivative
smoother. During a step each delay keeps to the stretch of the past between two breakpoints, which is continued beyond
them, so the slope stays smooth. The step is then cut where the delayed time leaves the stretch, as for a switch. It may
leave in either direction. A length that leaves its own range is found in the same way.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from hivjax.numerics.arrays import Array
from hivjax.solve.grid import take_own
from hivjax.solve.switches.breakpoints import LEVELS, MOST_LEAD, MOST_PROPAGATED
from hivjax.solve.switches.crossings import Crossing
from hivjax.solve.switches.modes import Readings

Lengths = Float[Array, "lags members"]

_LEAD = 6  # ticks: more than a crossing is found late, so that one at an output comes before it, as for a fixed delay
_BELOW_ZERO = 1e-9  # of the span: a length that only touches 0 may be computed as this much less
_ABOVE_LONGEST = 1e-6  # and one that only touches its longest, as this share more
# In those allowances. A step is cut beyond the bound that flags a length, so the next one surely reads it as beyond.
_FLAGGED = 1
_CUT = 2


def full_depth(lags: int) -> int:
    """How many times a breakpoint is carried forward. With many delays, the smoothest are left out."""
    return next((depth for depth in range(LEVELS, 1, -1) if lags**depth <= MOST_PROPAGATED), 1)


class Range(NamedTuple):
    """What each length may be."""

    longest: Float[Array, "lags #members"]
    span: Array

    def bounds(self, margin: float) -> tuple[Array, Array]:
        slack = margin * _BELOW_ZERO * self.span
        longest = jax.lax.stop_gradient(self.longest)
        return jnp.full_like(longest, -slack), longest * (1 + margin * _ABOVE_LONGEST) + slack

    def excludes(self, lengths: Lengths) -> Bool[Array, " members"]:
        least, most = self.bounds(_FLAGGED)
        return jnp.any((lengths < least) | (lengths > most), axis=0)


class Propagation(NamedTuple):
    """Each member's latest breakpoints, in a ring, and where among them each delay is."""

    times: Float[Array, "members slots"]
    depths: Int[Array, "members slots"]  # how many more times each is to be carried forward
    total: Int[Array, " members"]  # of all so far
    passed: Int[Array, "lags members"]  # how many lie before the delayed time
    may_have_jumped: Bool[Array, " members"]  # whether the lengths need not go on from where the last step left them
    rates: Float[Array, "positions members"] | None  # of what is `read`, for `Pace` in a differentiable run

    @classmethod
    def start(cls, earlier: Float[Array, "#members turns"], members: int, slots: int, lags: int) -> "Propagation":
        """With the turns in the history, of which unused ones are infinite, and the start itself."""
        earlier = jnp.broadcast_to(earlier, (members, earlier.shape[1]))
        turns = jnp.isfinite(earlier).sum(1).astype(jnp.int32)
        times = jnp.pad(jnp.where(jnp.isfinite(earlier), earlier, 0), ((0, 0), (0, slots - earlier.shape[1])))
        return cls(
            times=jnp.where(np.arange(slots)[None] <= turns[:, None], times, -jnp.inf),
            depths=jnp.full((members, slots), full_depth(lags), jnp.int32),
            total=turns + 1,
            passed=jnp.zeros((lags, members), jnp.int32),
            may_have_jumped=jnp.ones(members, bool),
            rates=None,
        )

    def _at(self, ring: Array, index: Int[Array, "lags members"]) -> Array:
        return take_own(ring, jax.lax.rem(jnp.maximum(index, 0), jnp.int32(ring.shape[1])))

    def stretches(self) -> tuple[Lengths, Lengths]:
        """The breakpoints on either side of each delayed time."""
        earlier = jnp.where(self.passed > 0, self._at(self.times, self.passed - 1), -jnp.inf)
        later = jnp.where(self.passed < self.total[None], self._at(self.times, self.passed), jnp.inf)
        return earlier, later

    def placed(self, t: Array, lengths: Lengths, tick: Array) -> "Propagation":
        """At the start of a step, with each delay in the stretch that it has jumped to, if it may have.

        A breakpoint within some ticks is left to be crossed, since that gives the derivatives their jump term.
        """

        def passed_by(times: Lengths) -> Int[Array, "lags members"]:
            return self.total[None] - (self.times[None] > times[..., None]).sum(2).astype(jnp.int32)

        def landed() -> Int[Array, "lags members"]:
            delayed = t[None] - lengths
            within = jnp.clip(self.passed, passed_by(delayed - MOST_LEAD * tick), passed_by(delayed + MOST_LEAD * tick))
            return jnp.where(self.may_have_jumped[None], within, self.passed)

        return self._replace(passed=jax.lax.cond(self.may_have_jumped.any(), landed, lambda: self.passed))

    def read(self, t: Array, lengths: Lengths, allowed: Range, tick: Array) -> Readings:
        """The delayed times, and then the lengths, as if they were the positions of switches."""
        position = jnp.concatenate([t[None] - lengths + _LEAD * tick, lengths]).T
        bounds = zip(self.stretches(), allowed.bounds(_CUT))
        lower, upper = (jnp.concatenate(jnp.broadcast_arrays(*both)).T for both in bounds)
        size = jnp.tile(jnp.abs(t)[None] + jnp.abs(lengths), (2, 1)).T
        return Readings(modes=jnp.zeros_like(position), position=position, size=size, lower=lower, upper=upper)

    def crossed(self, crossing: Crossing) -> tuple["Propagation", Int[Array, " members"]]:
        """After a step that may have been cut. Also gives the depth of the breakpoint that the cut makes, or 0."""
        direction = crossing.direction[: len(self.passed)].astype(jnp.int32)
        depths = self._at(self.depths, self.passed + jnp.minimum(direction, 0))
        return self._replace(passed=self.passed + direction), jnp.where(direction != 0, depths - 1, 0).max(0)

    def added(self, t: Array, depth: Int[Array, " members"]) -> "Propagation":
        """With a breakpoint at `t`, for the members whose `depth` is above 0."""
        return jax.lax.cond(jnp.any(depth > 0), Propagation._added, lambda same, *_: same, self, t, depth)

    def _added(self, t: Array, depth: Int[Array, " members"]) -> "Propagation":
        slots = self.times.shape[1]
        latest = self.total[None] - 1
        is_new = (depth > 0) & (t > self._at(self.times, latest)[0])
        total = self.total + is_new
        is_its_slot = np.arange(slots)[None] == jax.lax.rem(total - 1, jnp.int32(slots))[:, None]
        depths = jnp.where(is_new[:, None], depth[:, None], jnp.maximum(self.depths, depth[:, None]))
        return self._replace(
            times=jnp.where(is_its_slot & is_new[:, None], t[:, None], self.times),
            depths=jnp.where(is_its_slot, depths, self.depths),
            total=total,
        )

    @property
    def has_forgotten(self) -> Bool[Array, " members"]:
        """Whether a breakpoint beside a delayed time has been overwritten."""
        return self.total - jnp.maximum(self.passed.min(0) - 1, 0) > self.times.shape[1]
