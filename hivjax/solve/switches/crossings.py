"""Where within a step a switch should turn.

Each switch's position is read on the stepper's interpolant at the stage times, where delays and coefficients are
known already. The polynomial through those readings then stands for the position, and its first crossing of a bound
is the place. The same polynomial's last term says whether the step was short enough to follow the position.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from hivjax.numerics.arrays import Array
from hivjax.solve.steppers.base import combine, horner
from hivjax.solve.switches.modes import Readings

_ROUNDING = 256  # a position is uncertain by this many rounding errors of its terms
_SAMPLES = 16  # where the polynomial is looked at, besides at its lowest point
_BISECTIONS = 24  # Newton's method finishes a simple root; these alone must do for a grazing one
_NEWTON_STEPS = 2
_FEW_BOUNDS = 8  # more are searched faster all at once
_LAST_TERM_SHARE = 0.02  # the most that the highest power adds, within the step, to the polynomial of lower degree
_NEAR = 0.5  # between stage times a position cannot stray by more than this share of its range over the step
_PATH_CLEARANCE = 0.05  # a switch that stays clear of its bound need only be followed to this share of the clearance
_PATH_ROUNDINGS = 16  # an error of a path within this many rounding errors is none
_LOOSEST_TIMING = 1e-3  # the share of its step to which a turn is located, however loose the tolerance
_TIMING_SPAN = 1e-3  # in steps shorter than this share of the span, the tolerance on a turn's time stops shrinking


class Paths(NamedTuple):
    """The positions during one step."""

    coefficients: list[Float[Array, "switches members"]]  # in powers of the fraction of the step
    lower: Float[Array, "switches members"]
    upper: Float[Array, "switches members"]
    clearance: Float[Array, "switches members"]  # the position stays this far from its bounds, if it is positive
    travel: Float[Array, "switches members"]  # the range of the position
    error: Float[Array, "switches members"]  # of the polynomial
    rounding: Float[Array, "switches members"]

    @classmethod
    def through(cls, readings: list[Readings], stage_times: np.ndarray, dtype: str) -> "Paths":
        positions = [reading.position.T for reading in readings]
        changes = [position - positions[0] for position in positions[1:]]
        weights = np.linalg.inv(np.vander(stage_times, increasing=True))[1:, 1:].tolist()
        coefficients = [positions[0], *(combine(row, changes) for row in weights)]
        lower = readings[0].lower.T
        upper = readings[0].upper.T
        stacked = jax.lax.stop_gradient(jnp.stack(positions))
        least = stacked.min(0)
        most = stacked.max(0)
        clearance = jax.lax.stop_gradient(jnp.minimum(least - lower, upper - most)) - _NEAR * (most - least)
        size = jax.lax.stop_gradient(jnp.maximum(readings[0].size, readings[-1].size).T)
        error = _LAST_TERM_SHARE * jnp.abs(jax.lax.stop_gradient(coefficients[-1]))
        return cls(coefficients, lower, upper, clearance, most - least, error, _ROUNDING * np.finfo(dtype).eps * size)

    def excess(self, h: Array, tolerance: Array, span: Array, tick: Array) -> Float[Array, " members"]:
        """The error over what is allowed. With its modes held the state may allow any step, so this limits it too."""
        h = jnp.maximum(jax.lax.stop_gradient(h), tick)
        timing = jnp.minimum(tolerance, _LOOSEST_TIMING) * jnp.maximum(1, _TIMING_SPAN * span / h)
        timing = jnp.maximum(timing, tick / h)  # calendar time itself has only so many digits
        allowed = (
            timing[None] * self.travel
            + _PATH_CLEARANCE * jnp.maximum(self.clearance, 0)
            + _PATH_ROUNDINGS * self.rounding
        )
        return jnp.where(self.error > 0, self.error / allowed, 0).max(0)

    def straight(self) -> "Paths":
        """For the line between two steps of a map, which has no error and no curvature."""
        zeros = jnp.zeros_like(self.error)
        return self._replace(coefficients=[*self.coefficients, zeros], error=zeros)


class Pace(NamedTuple):
    """How fast the positions moved before this step.

    A step between two things that coincide is a few ticks long. Rounding then hides the slope of a position, by which
    the derivative of a turn's time is divided. So the earlier pace stands, unless the step can tell that it changed.
    """

    rates: Float[Array, "switches members"]
    h: Float[Array, " members"]
    tick: Array

    def slopes(self, paths: Paths, fraction: Float[Array, " members"]) -> Float[Array, "switches members"]:
        """Of the positions, by the fraction of the step."""
        own = horner(_derivative(paths.coefficients), fraction[None])
        expected = self.rates * self.h[None]
        doubt = paths.rounding + jnp.abs(self.rates) * self.tick
        return jax.lax.stop_gradient(jnp.where(jnp.abs(own - expected) <= doubt, expected, own))

    def after(self, paths: Paths, fraction: Array, taken: Bool[Array, " members"]) -> Float[Array, "switches members"]:
        """The rates at the end of the step, for the members that have `taken` it."""
        has_moved = taken & (self.h > 0)
        return jnp.where(has_moved[None], self.slopes(paths, fraction) / jnp.where(has_moved, self.h, 1), self.rates)


class Crossing(NamedTuple):
    found: Bool[Array, " members"]
    fraction: Float[Array, " members"]  # of the step; 1 if there is none. It carries its own derivative
    direction: Float[Array, "switches members"]  # 1 or -1 for the one switch that turns

    @classmethod
    def none(cls, members: int) -> "Crossing":
        return cls(found=jnp.zeros(members, bool), fraction=jnp.ones(members), direction=jnp.zeros((0, members)))

    def or_sooner(self, other: "Crossing") -> tuple["Crossing", "Crossing"]:
        """Both, for a step that ends at the sooner of them. Both have that fraction, and the later is not found."""
        other_is_first = other.found & ~(self.found & (self.fraction <= other.fraction))
        fraction = jnp.where(other_is_first, other.fraction, self.fraction)
        return (
            Crossing(self.found & ~other_is_first, fraction, jnp.where(other_is_first[None], 0, self.direction)),
            Crossing(other_is_first, fraction, jnp.where(other_is_first[None], other.direction, 0)),
        )


def first_crossing(paths: Paths, wanted: Bool[Array, " members"], pace: Pace | None = None) -> Crossing:
    """Switches that turn at one time are taken one by one, so that each has its own part in the derivatives."""
    start, *rest = paths.coefficients
    # The distance to each bound: first the lower ones, then the upper ones.
    margin = [jnp.concatenate([start - paths.lower, paths.upper - start]), *(jnp.concatenate([c, -c]) for c in rest)]
    # A position may start slightly past its bound, after a turn. It then counts as crossing only if it goes further.
    allowance = jnp.maximum(-jax.lax.stop_gradient(margin[0]), 0) + jnp.tile(paths.error + paths.rounding, (2, 1))
    margin[0] = margin[0] + allowance
    is_near = (paths.clearance <= 0) & (paths.travel > 0) & wanted[None]
    roots = _roots_where(jnp.tile(is_near, (2, 1)), jax.lax.stop_gradient(margin))
    roots = jnp.where(jnp.tile(is_near, (2, 1)), roots, jnp.inf)
    found = jnp.isfinite(roots.min(0))
    chosen = (jnp.arange(len(roots))[:, None] == roots.argmin(0)[None]) & found[None]
    root = jnp.where(found, roots.min(0), 1.0)
    downward, upward = jnp.split(chosen.astype(root.dtype), 2)
    own = [jnp.where(chosen, c, 0).sum(0) for c in margin]
    if pace is not None:  # tilt the margin about its root, so that the root stays and the slope is the pace's
        falling = jnp.where(upward != downward, (downward - upward) * pace.slopes(paths, root), 0).sum(0)
        correction = jax.lax.stop_gradient(falling - horner(_derivative(own), root))
        own = [own[0] - correction * root, own[1] + correction, *own[2:]]
    return Crossing(found, _moving_root(own, root), upward - downward)


@jax.custom_jvp
def _moving_root(margin: list[Array], root: Array) -> Array:
    """`root`, with the derivatives of every order that it has as a root of the polynomial `margin`."""
    return root


@_moving_root.defjvp
def _moving_root_jvp(primals: tuple[list[Array], Array], tangents: tuple[list[Array], Array]) -> tuple[Array, Array]:
    """By the implicit function theorem, d root = -d margin / slope. This is the source of a derivative's jump term."""
    root = _moving_root(*primals)
    slope = horner(_derivative(primals[0]), root)
    return root, horner(tangents[0], root) * jnp.where(slope < 0, -1 / jnp.where(slope < 0, slope, 1), 0)


def time_of_turn(read: Callable[[Array], Readings], t: Array, direction: Float[Array, " switches"]) -> Array:
    """`t`, with the derivatives that it has as the time at which one switch of a function of time meets its bound.

    `read` holds the modes of before the turn. `direction` is 1 or -1 for that switch, and 0 for the others.
    """

    def margin(t: Array) -> Array:
        readings = read(t)
        bound = jnp.where(direction > 0, readings.upper, readings.lower)
        return jnp.sum(jnp.where(direction != 0, readings.position - bound, 0))

    def divided(linear: Callable[[Array], Array], change: Array) -> Array:
        slope = linear(jnp.ones_like(change))
        return change * jnp.where(slope == 0, 0, 1 / jnp.where(slope == 0, 1, slope))

    return jax.lax.custom_root(margin, t, lambda _, found: found, divided)


def _derivative(coefficients: Sequence[Array]) -> list[Array]:
    return [power * c for power, c in enumerate(coefficients) if power]


def _roots_where(is_near: Bool[Array, "bounds members"], margin: Sequence[Array]) -> Array:
    """`_first_roots`, which is skipped if no member is near. A few bounds are each skipped on their own."""

    def if_near(is_near: Array, margin: Sequence[Array]) -> Array:
        return jax.lax.cond(is_near.any(), _first_roots, lambda own: jnp.full_like(own[0], jnp.inf), margin)

    if len(is_near) > _FEW_BOUNDS:
        return if_near(is_near, margin)
    # A position is not near a bound that it starts farther from than it can travel.
    is_near &= margin[0] <= sum(jnp.maximum(-coefficient, 0) for coefficient in margin[1:])
    return jax.lax.map(lambda own: if_near(*own), (is_near, margin))


def _first_roots(margin: list[Array]) -> Array:
    """The first fraction of the step at which each polynomial goes negative, or infinity."""
    slope = _derivative(margin)

    def sample(index: Array, found: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        least, lowest, after = found
        at = index / _SAMPLES
        value = horner(margin, at)
        first_negative = jnp.minimum(after, jnp.where(value < 0, at, jnp.inf))
        return jnp.minimum(least, value), jnp.where(value < least, at, lowest), first_negative

    never = jnp.full(margin[0].shape, jnp.inf, float)
    _, lowest, after = jax.lax.fori_loop(0, _SAMPLES + 1, sample, (never, jnp.zeros_like(never), never), unroll=True)
    for _ in range(_NEWTON_STEPS):  # a peak that barely reaches its threshold may fall between the samples
        curvature = horner(_derivative(slope), lowest)
        lowest = jnp.clip(lowest - horner(slope, lowest) / jnp.where(curvature > 0, curvature, jnp.inf), 0, 1)
    after = jnp.minimum(after, jnp.where(horner(margin, lowest) < 0, lowest, jnp.inf))
    crosses = jnp.isfinite(after)
    after = jnp.where(crosses, after, 1)

    def halve(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        is_past = horner(margin, middle) < 0
        return jnp.where(is_past, bracket[0], middle), jnp.where(is_past, middle, bracket[1])

    before = jnp.maximum(jnp.ceil(after * _SAMPLES) - 1, 0) / _SAMPLES
    before, after = jax.lax.fori_loop(0, _BISECTIONS, halve, (before, after))
    root = after
    for _ in range(_NEWTON_STEPS):
        falling = horner(slope, root)
        root = jnp.clip(root - horner(margin, root) / jnp.where(falling < 0, falling, -jnp.inf), before, after)
    return jnp.where(crosses, root, jnp.inf)
