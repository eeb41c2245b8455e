"""What a loop remembers about each member's switches and events from one step to the next."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from hivjax.numerics.arrays import Array
from hivjax.solve.steppers.base import horner
from hivjax.solve.switches.crossings import Crossing, Paths
from hivjax.solve.switches.meetings import Instants
from hivjax.solve.switches.modes import Turn

MOST_EVENTS = 100_000  # turns and firings in one member's run; daily doses for a lifetime take half as many
_STALL = 1e-6  # events closer than this share of the span are a burst, as a million of them could not be followed
_BURST = 20  # a burst may turn every switch twice, and this many more, before the solution counts as sliding
_TICKS = 64  # the position at the start of a step is read a few ticks after that at the end of the last
_CAUTION = 10  # times the estimated error of a position at a cut


class Tracker(NamedTuple):
    modes: Float[Array, "members switches"]
    turn: Turn
    rounding: Float[Array, "members switches"]
    holds: Bool[Array, "members events"]  # each event's condition, when it was last read
    pending: Bool[Array, "members events"]  # it has turned true, and the pulse has not yet fired
    events: Int[Array, " members"]
    burst: Int[Array, " members"]
    recent: Float[Array, "members slots"]  # the times of the latest events, which the delays will bring back
    instants: Instants | None = None  # None if no condition holds a meeting
    rates: Float[Array, "switches members"] | None = None  # of the positions, in a run that is differentiated

    @classmethod
    def start(cls, members: int, switches: int, events: int, event_slots: int) -> "Tracker":
        """No position is known yet, so every mode is read afresh. A condition that starts true does not fire."""
        zeros = jnp.zeros((members, switches))
        count = jnp.zeros(members, jnp.int32)
        holds = jnp.ones((members, events), bool)
        recent = jnp.full((members, event_slots), -jnp.inf, float)
        return cls(zeros, Turn(zeros, zeros + jnp.nan, zeros), zeros, holds, ~holds, count, count, recent)

    def awaiting_meetings(self, travel_in_a_tick: Float[Array, "members switches"]) -> "Tracker":
        """At the start. Sides that are equal but for the clock's lead then meet, since no mode is 0 yet."""
        rounding = _TICKS * travel_in_a_tick
        return self._replace(
            modes=jnp.ones_like(self.modes),
            turn=self.turn._replace(slack=rounding),
            rounding=rounding,
            instants=Instants.none(len(self.modes), switches=self.modes.shape[1], events=self.holds.shape[1]),
        )

    def reaching_zero(self, modes: Float[Array, "members switches"]) -> Bool[Array, "members switches"]:
        """The switches that have just come to the mode 0, by a turn or by a jump, now that `modes` are read."""
        return (self.modes != 0) & ((modes == 0) | (self.modes + self.turn.direction == 0))

    def landed(self, paths: Paths, meets: Bool[Array, " switches"], taken: Array) -> "Tracker":
        """After a map's step has `moved` the positions. A meeting on which it ends needs no crossing."""
        was_apart = jnp.abs(paths.coefficients[0].T) > self.rounding
        lands = meets & taken[:, None] & was_apart & (jnp.abs(self.turn.position) <= self.rounding)
        return self._replace(turn=self.turn._replace(direction=jnp.where(lands, -self.modes, self.turn.direction)))

    def updated(self, modes: Array, position: Array, holds: Array) -> "Tracker":
        """After the modes were brought up to date at the start of a step."""
        turn = Turn(jnp.zeros_like(modes), jax.lax.stop_gradient(position), self.rounding)
        return self._replace(modes=modes, turn=turn, holds=holds, pending=self.pending | (holds & ~self.holds))

    def next_event(
        self, may_fire: Array | None = None
    ) -> tuple[Bool[Array, " members"], Int[Array, " members"], "Tracker"]:
        """Whether a pulse is due, and which. Those due at one time fire in the order in which they were declared."""
        if not self.pending.shape[1]:
            return jnp.zeros(len(self.pending), bool), jnp.zeros(len(self.pending), jnp.int32), self
        first = self.pending.argmax(1)
        fires = jnp.any(self.pending, 1) if may_fire is None else jnp.any(self.pending, 1) & may_fire
        rest = self.pending & ~(fires[:, None] & (jnp.arange(self.pending.shape[1]) == first[:, None]))
        return fires, first, self._replace(pending=rest)

    def moved(self, paths: Paths, crossing: Crossing, taken: Array, released: Array, ticks: Array) -> "Tracker":
        """After a step, for the members that have `taken` it. `ticks` is the length of a tick in steps."""
        position = jax.lax.stop_gradient(horner(paths.coefficients, crossing.fraction[None]))
        rounding = _CAUTION * paths.rounding + _TICKS * paths.travel * jnp.minimum(ticks, 1)[None]
        rounding = jnp.fmax(rounding.T, self.rounding / 2)  # a very short step says nothing about the pace
        slack = rounding + jnp.where(crossing.found[None], _CAUTION * paths.error, 0).T
        turn = Turn(crossing.direction.T, jnp.where(released[:, None], jnp.nan, position.T), slack)
        turn, rounding = jax.tree.map(
            lambda new, old: jnp.where(taken[:, None], new, old), (turn, rounding), (self.turn, self.rounding)
        )
        return self._replace(turn=turn, rounding=rounding)

    def counted(self, happened: Array, t: Array, share_of_span: Array) -> "Tracker":
        """Note an event at `t` where one has `happened`, after a step of this share of the span."""
        burst = jnp.where(share_of_span < _STALL, self.burst + happened, 0)
        return self._replace(events=self.events + happened, burst=burst).expecting_again(happened, t)

    def expecting_again(self, happened: Array, t: Array) -> "Tracker":
        """Note a breakpoint at `t` that the delays of fixed length will bring back."""
        is_due = happened & (t > self.recent.max(1, initial=-jnp.inf))  # events at one time come back as one
        shifted = jnp.concatenate([t[:, None], self.recent], axis=1)[:, :-1]
        return self._replace(recent=jnp.where(is_due[:, None], shifted, self.recent))

    @property
    def slides(self) -> Bool[Array, " members"]:
        """Whether switches turn back and forth with no time between, because each side drives towards the other."""
        return self.burst > 2 * (self.modes.shape[1] + self.holds.shape[1]) + _BURST
