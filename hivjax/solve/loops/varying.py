"""What the loop with own steps does in each pass for the delays that vary. `switches/propagation.py` has the method."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from hivjax.numerics.arrays import Array
from hivjax.numerics.layout import each_member
from hivjax.solve.equations.system import System
from hivjax.solve.loops.stepping import Trial
from hivjax.solve.steppers.base import State
from hivjax.solve.switches.breakpoints import MOST_LEAD
from hivjax.solve.switches.crossings import Crossing, Paths
from hivjax.solve.switches.propagation import Propagation, Range, full_depth

_UNSWEPT_EXCESS = 4.0  # for a step that a delay reached into unforeseen, so that it is tried again a third shorter


class Followed(NamedTuple):
    """The delays during a step that has been tried."""

    paths: Paths
    excess: Float[Array, " members"]  # over the error that is allowed in following them
    earliest: Float[Array, " members"]  # of the delayed times
    out_of_range: Bool[Array, " members"]  # whether a length is so at the start of the step


class VaryingDelays:
    def __init__(self, system: System) -> None:
        self.system = system
        self.plan = system.plan
        self.frame = system.frame
        self.lags = len(system.spec.varying)
        longest = each_member(lambda values: jnp.stack(system.spec.length_limits(values)), system.values)
        self.allowed = Range(longest=longest.T, span=self.frame.span)

    def begin(self, history_turns: Float[Array, "#members turns"]) -> Propagation:
        members = self.system.members
        first = Propagation.start(history_turns, members, self.plan.carried_slots, self.lags)
        return first if self.plan.steps is None else first._replace(rates=jnp.zeros((2 * self.lags, members)))

    def followed(self, propagation: Propagation, trial: Trial, states: list[State], now: Array, h: Array) -> Followed:
        """`states` are on the step's interpolant, at its stage times."""
        frame = self.frame
        stages = [trial.stage(i, None) for i in range(len(states))]
        lengths = [self.system.lengths(state, stage) for state, stage in zip(states, stages)]
        readings = [propagation.read(stage.t, own, self.allowed, frame.tick) for stage, own in zip(stages, lengths)]
        paths = Paths.through(readings, self.plan.stepper.stage_times, self.plan.dtype)
        times = jax.lax.stop_gradient(jnp.concatenate([stage.t[None] - own for stage, own in zip(stages, lengths)]))
        reaches_in = (times.max(0) > now + frame.tick) & (h > MOST_LEAD * frame.tick)
        unswept = jnp.where(reaches_in & ~trial.was_swept, _UNSWEPT_EXCESS, 0)
        return Followed(
            paths=paths,
            excess=jnp.maximum(paths.excess(h, frame.tolerance, frame.span, frame.tick), unswept),
            earliest=times.min(0),
            out_of_range=self.allowed.excludes(lengths[0]),
        )

    def after(
        self, propagation: Propagation, crossing: Crossing, end: Array, moved: Array, is_source: Array, is_return: Array
    ) -> tuple[Propagation, Int[Array, " members"]]:
        """With any breakpoint on which the pass has ended. Also gives the depth of one that its `crossing` has made.

        A source is a breakpoint of any other kind. A return is what a fixed delay brings back of a located one: it is
        carried forward only once, or the two kinds of delay would pass it to and fro for ever.
        """
        propagation, of_crossing = propagation.crossed(crossing)
        depth = jnp.where(is_source, full_depth(self.lags), jnp.where(is_return, 1, of_crossing))
        may_have_jumped = is_source | (propagation.may_have_jumped & ~moved)
        return propagation.added(end, depth)._replace(may_have_jumped=may_have_jumped), of_crossing
