"""The times at which a switch in a history turns. The delays bring each back as a breakpoint.

A history is known in advance, so it is searched once before the run: with its modes held, up to the first time at
which a position leaves its bounds, where that one switch is turned. The run then reads it with the modes of the stretch
that a lag reaches into, so a step ends exactly where the value changes.
"""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from hivjax.errors import InputError, warn
from hivjax.model.batch import Batch
from hivjax.model.spec import Spec
from hivjax.model.values import constants, evaluate
from hivjax.numerics.arrays import Array, Values
from hivjax.numerics.layout import bucket
from hivjax.solve.switches import modes
from hivjax.solve.switches.crossings import time_of_turn
from hivjax.solve.switches.modes import Findings, Held, Readings, Turn

MOST_TURNS = 512  # each comes back through the delays as several steps, so more would outweigh the run itself
_SAMPLES = 1024  # over the longest delay. A switch that turns and turns back between two of them is not seen
_BISECTIONS = 56  # from the space between two samples to below a rounding error
_SPARE = 4  # where a switch turns again and again, other values than the nominal ones may need this many times the room
_UNCOUNTED = 32  # the room for a model that closes over traced values, whose turns cannot be counted beforehand
_UNMOVED = 16  # rounding errors by which two readings of one position may differ
_APART = 4  # in nudges: turns at one time are set this far apart, so that each has its own part in the derivatives


class Room(NamedTuple):
    """What a run must allow for."""

    slots: int = 0  # for turns; none if the histories are smooth
    lookback: float = 0.0  # the longest delay at the nominal values


class HistorySteps(NamedTuple):
    """One member's turns, or with a leading axis of members."""

    times: Float[Array, "*members slots"]  # since the start, so negative, and rising; infinite in unused slots
    modes: Float[Array, "*members slots+1 switches"]  # before the first turn, and after each
    complete: Bool[Array, " *members"]  # whether there was room for all

    def history(self, spec: Spec, values: Values, t: Array, side: Array) -> Float[Array, " rows"]:
        """One member's history at `t`, with the modes that hold at `side`, a time since the start."""
        held = _held(self.modes[jnp.sum(self.times <= side)])
        return jnp.where(self.complete, _run(spec, values, t, held)[0], jnp.nan)


def history(spec: Spec, values: Values, t: Array) -> Float[Array, " rows"]:
    """The delayed compartments at a time before the start."""
    return jnp.concatenate([jnp.zeros(0), *(spec.history_at(name, t, values).ravel() for name in spec.delayed)])


def room(spec: Spec, nominal: Batch, t0: float) -> Room:
    """The room that these values need, with some to spare. It warns of jumps that will not be located."""
    if not any(callable(spec.history.get(name)) for name in spec.delayed):
        return Room()
    found = _findings(spec)
    if found.hidden:
        _warn_unlocated(spec, f"compares or rounds the time inside {found.hidden}", "Write the switch with jnp.where.")
    if not found.switches:
        return Room()
    if any(kernel.longest in (None, math.inf) for kernel in spec.varying):
        raise InputError(
            f"The history of {spec.name!r} has steps or corners, which are sought as far back as its delays reach. "
            "Give each delay that varies its `longest`, in a file as lag(X, tau, longest)."
        )
    if spec.holds_tracers:
        return Room(slots=max(found.switches, _UNCOUNTED))
    turns = int(nominal.each(partial(_count, spec, t0)).max())
    if turns > MOST_TURNS:
        _warn_unlocated(spec, f"has more than {MOST_TURNS} steps and corners", "Start the model earlier instead.")
        return Room()
    slots = found.switches if turns <= found.switches else bucket(_SPARE * turns, 8, 2)
    return Room(slots=min(slots, MOST_TURNS), lookback=float(nominal.each(partial(_lookback, spec)).max()))


def locate(spec: Spec, values: Values, t0: Array, slots: int, nudge: Array) -> HistorySteps:
    """One member's turns. Their times carry their derivatives, so the solution's derivatives get their jump terms."""
    search = _Search(spec, jax.lax.stop_gradient(values), t0)
    first = search.first()
    if not first.modes.size:  # a number has been set in place of the history
        return HistorySteps(jnp.full(slots, jnp.inf), jnp.zeros((slots + 1, 0)), jnp.array(True))

    def advance(stretch: _Stretch, _: None) -> tuple[_Stretch, _Stretch]:
        following = search.following(stretch)
        return following, following

    stretches = jax.lax.scan(advance, first, length=slots + 1)[1]  # one more shows whether there was room
    used = jax.tree.map(lambda part: part[:-1], stretches)
    all_modes = jnp.concatenate([first.modes[None], used.modes])
    times = jax.vmap(partial(_moving_time, spec, values, t0))(used, all_modes[:-1])
    spacing = _APART * nudge * jnp.arange(slots)
    apart = jax.lax.cummax(used.start - spacing) + spacing
    times = jnp.where(used.exists, times + (apart - used.start), jnp.inf)
    return HistorySteps(times=times, modes=all_modes, complete=~stretches.exists[-1])


class _Stretch(NamedTuple):
    """A part of the history in which no switch turns."""

    start: Float[Array, ""]  # since the start of the run
    modes: Float[Array, " switches"]
    direction: Float[Array, " switches"]  # 1 or -1 for the switch that turned at its start
    exists: Bool[Array, ""]


class _Search:
    def __init__(self, spec: Spec, values: Values, t0: Array | float) -> None:
        self.spec = spec
        self.values = values
        self.t0 = t0
        self.samples = jnp.linspace(-_lookback(spec, values), 0, _SAMPLES)

    def read(self, t: Array, held: Held | None = None, turn: Turn | None = None) -> Readings:
        return _run(self.spec, self.values, self.t0 + t, held, turn)[1]

    def first(self) -> _Stretch:
        start = self.samples[0]
        found = self.read(start).modes
        return _Stretch(start=start, modes=found, direction=jnp.zeros_like(found), exists=jnp.array(True))

    def following(self, stretch: _Stretch) -> _Stretch:
        held = _held(stretch.modes)

        def has_left(t: Array) -> Array:
            return jnp.any(_overshoot(self.read(t, held)) != 0)

        def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            is_past = has_left(middle)
            return jnp.where(is_past, bracket[0], middle), jnp.where(is_past, middle, bracket[1])

        beyond = jax.vmap(has_left)(self.samples) & (self.samples >= stretch.start)
        index = jnp.argmax(beyond)
        inside = jnp.maximum(self.samples[jnp.maximum(index - 1, 0)], stretch.start)
        start = jax.lax.fori_loop(0, _BISECTIONS, halve, (inside, self.samples[index]))[1]
        before = self.read(start, held)
        overshoot = _overshoot(before)
        direction = jnp.where(jnp.arange(len(overshoot)) == jnp.argmax(overshoot != 0), overshoot, 0)
        slack = _UNMOVED * jnp.finfo(before.size.dtype).eps * before.size
        after = self.read(start, held, Turn(direction, before.position, slack)).modes
        exists = stretch.exists & jnp.any(beyond) & (start < 0)
        return _Stretch(
            start=jnp.where(exists, start, stretch.start),
            modes=jnp.where(exists, after, stretch.modes),
            direction=jnp.where(exists, direction, 0),
            exists=exists,
        )


def _overshoot(readings: Readings) -> Float[Array, " switches"]:
    """1 for a position above its bounds, -1 for one below, and otherwise 0."""
    return jnp.where(readings.position > readings.upper, 1.0, jnp.where(readings.position < readings.lower, -1.0, 0.0))


def _moving_time(spec: Spec, values: Values, t0: Array, stretch: _Stretch, modes_before: Array) -> Array:
    return time_of_turn(lambda t: _run(spec, values, t0 + t, _held(modes_before))[1], stretch.start, stretch.direction)


@partial(jax.jit, static_argnums=0)
def _count(spec: Spec, t0: float, values: Values) -> Int[Array, ""]:
    """How many turns there are, or some more than `MOST_TURNS`."""
    search = _Search(spec, values, t0)
    first = search.first()
    if not first.modes.size:
        return jnp.array(0)
    return jax.lax.while_loop(
        lambda state: state[0].exists & (state[1] <= MOST_TURNS),
        lambda state: (search.following(state[0]), state[1] + 1),
        (first, jnp.array(-1)),
    )[1]


def _lookback(spec: Spec, values: Values) -> Array:
    p = constants(values)
    edges = [evaluate(edge, p) for kernel in spec.kernels for edge in kernel.edges]
    return jnp.stack([*edges, *spec.length_limits(values)]).max()


def _held(held_modes: Array) -> Held:
    return Held(held_modes, released=jnp.array(False))


def _run(
    spec: Spec, values: Values, t: Array, held: Held | None = None, turn: Turn | None = None
) -> tuple[Array, Readings, Findings]:
    return modes.run(lambda _, t, values: history(spec, values, t), (t,), (values,), held=held, turn=turn)


@lru_cache(maxsize=256)
def _findings(spec: Spec) -> Findings:
    found: list[Findings] = []
    t, _, values, _ = spec.probe()
    jax.eval_shape(lambda t, values: found.append(_run(spec, values, t)[2]), t, values)
    return found[0]


def _warn_unlocated(spec: Spec, cause: str, remedy: str) -> None:
    warn(
        f"The history of {spec.name!r} {cause}, so its jumps cannot be located. If it jumps, the error may be "
        f"understated, and derivatives, indices and fits lack the jumps' effect. {remedy}"
    )
