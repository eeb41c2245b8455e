"""One member's equations at the nodes of a grid, and their derivatives as matrices.

States have the shape (nodes, rows). Equations are weighted by the grid's `mass`. A population that grows at the
rate g is described in the frame that grows with it, where it too repeats. With a fractional order
a it grows as E_a(g t^a), so that g is no exponential rate: see `Collocation.exponent`.
"""

import copy
from collections.abc import Callable
from functools import lru_cache
from types import ModuleType
from typing import NamedTuple, TypeAlias, TypeVar, cast

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hivjax.dynamics.discretise import bursts, maps, turns, varying
from hivjax.dynamics.discretise.grid import NO_PULSE, Resolution, element, grid_of
from hivjax.dynamics.discretise.pointwise import Pointwise, Slopes
from hivjax.model.spec import Spec
from hivjax.model.structure import periodicity
from hivjax.model.structure.probing import start_of
from hivjax.numerics.arrays import Array, SameNumbers, Values
from hivjax.numerics.compiling.caller import Caller
from hivjax.numerics.linear import Matrix, Number, product

States: TypeAlias = Float[Array, "nodes rows"]
Result = TypeVar("Result")

ORBIT_POINTS = 100
_PHASES = (np.arange(ORBIT_POINTS) + 0.5) / ORBIT_POINTS  # between the usual pulse times, never on them
_JUST_AFTER = 1e-9  # as a share of a map's step: a change at a step's time applies to it, however that time rounds
_MOST_UNKNOWNS_KEPT = 1000  # a kept system then holds some tens of megabytes


class Linearisation(NamedTuple):
    """The equations at the nodes, for some rows and by the same rows."""

    slopes: Slopes
    signals: Float[Array, "nodes signals"]
    signal_slopes: Float[Array, "nodes signals rows"]
    lengths: Float[Array, "nodes varying"]  # of the delays that vary


class Collocation:
    """A delay whose length reads the state has the length of the initial state here. `at` gives it another's."""

    def __init__(self, resolution: Resolution, values: Values, frozen_at: Array) -> None:
        self.resolution = resolution
        self.values = values
        self.spec = resolution.spec
        self.structure = resolution.structure
        self.reduced = resolution.reduced
        self.xp: ModuleType = np if resolution.eager else jnp
        self.call = Caller(values, resolution.eager)
        self.pointwise = Pointwise(self.reduced, self.structure, self.call, resolution.periodic)
        self.origin = np.asarray(self.spec.start) if resolution.periodic else frozen_at
        self.grid = grid_of(resolution, self.call)
        self.initial, self.in_range = self.call(start_of, self.reduced)
        self.nodes = len(self.grid.times)
        self.mass = self.grid.mass
        self.period = self.grid.period
        self.counted = ~self.reduced.mask(self.structure.counters)
        self.infected = self.reduced.mask(self.spec.infected) & self.counted
        self.order: Array = self.call(Spec.order, self.spec) if self.spec.is_fractional else np.ones(())
        self.is_first_order = self.order >= 1
        self.lengths_read = varying.reads(self.spec)
        self.has_moving_lengths = self.lengths_read.state or (self.lengths_read.time and resolution.periodic)
        self._look_back(self._lengths_at(self._at_rest) if self.spec.varying else np.zeros((self.nodes, 0)))
        # For each delay: its place among the signals, the index of its kernel, and its degree.
        kernels = [self.spec.kernels.index(delay.kernel) for delay in self.spec.delays.values()]
        self.delays = list(zip(self.reduced.signals.spans.values(), kernels, self.structure.degrees))
        self._remembered: dict[Callable, object] = {}

    @staticmethod
    def of(resolution: Resolution, values: Values, frozen_at: Array) -> "Collocation":
        """In NumPy the last few are kept, so that the calculations for one member share what they work out."""
        if not resolution.eager or np.ndim(frozen_at) or resolution.unknowns > _MOST_UNKNOWNS_KEPT:
            return Collocation(resolution, values, frozen_at)
        return _kept(resolution, SameNumbers([values]), float(frozen_at))

    def remembered(self, function: Callable[["Collocation"], Result]) -> Result:
        """`function(self)`, worked out once."""
        if function not in self._remembered:
            self._remembered[function] = function(self)
        return cast(Result, self._remembered[function])

    @property
    def _at_rest(self) -> States:
        return self.xp.tile(self.initial, (self.nodes, 1))

    @property
    def _flow_times(self) -> Float[Array, " nodes"]:
        return self.origin + self.grid.times - self.grid.lag

    def _lengths_at(self, x: States) -> Float[Array, "nodes varying"]:
        return self.pointwise.lengths(self._flow_times, x, np.arange(1))[0]

    def _look_back(self, lengths: Float[Array, "nodes varying"]) -> None:
        rules = list(self.grid.rules)
        for which, kernel in enumerate(map(self.spec.kernels.index, self.spec.varying)):
            rules[kernel] = (lengths[:, which, None], rules[kernel][1])
        self.grid = self.grid._replace(rules=rules)
        self._lengths = lengths
        self._then = [self.grid.basis(self.grid.times[:, None] - lags) for lags, _ in rules]
        self._resting = [self._weighted(kernel, weights) for kernel, (_, weights) in enumerate(rules)]

    def with_lengths(self, lengths: Float[Array, "nodes varying"]) -> "Collocation":
        """The same equations, with the lengths of a `Linearisation`."""
        if not self.lengths_read.state or lengths is self._lengths:
            return self
        twin = copy.copy(self)
        twin._look_back(lengths)
        return twin

    def at(self, x: States) -> "Collocation":
        """The same equations, with each delay as long as it is at `x`."""
        return self.with_lengths(self._lengths_at(x)) if self.lengths_read.state else self

    def lengths_hold(self, x: States) -> Array:
        """Whether no delay that varies is negative, or above its `longest`, at a state or along an orbit."""
        since_start = self.period * varying.PHASES if self.resolution.periodic else np.zeros(1)
        return self.call(
            varying.are_in_range, self.reduced, self.origin + since_start, self.grid.basis(since_start) @ x
        )

    def lengths_of_time_hold(self) -> Array:
        """The same, where no state is needed to tell."""
        return self.lengths_hold(self._at_rest) if self.spec.varying and not self.lengths_read.state else np.array(True)

    def repeats(self) -> Array:
        if not self.resolution.periodic:
            return np.array(True)
        repeats = self.call(periodicity.repeats, (self.spec, self.resolution.pulse_counts))
        if turns.has_switches(self.spec):
            repeats = repeats & self.call(turns.repeat, (self.spec, self.resolution.turns))
        if not self.resolution.steps:
            return repeats
        return repeats & (self.xp.abs(self.call(periodicity.period, self.spec) / self.period - 1) <= maps.WHOLE_STEP)

    def sees_the_rates(self) -> Array:
        return bursts.sees_the_rates(self.spec, self.call, self.grid) if self.resolution.periodic else np.array(True)

    def relative_change(self, growth: Number) -> Number:
        """The rate of change per person of what grows at the exponential rate `growth`."""
        return maps.relative_change(growth, self.resolution.step)

    def exponent(self, root: Number) -> Number:
        """The exponential rate, in the long run, of what obeys D^a x = root x.

        Below the first order that is root^(1/a), or else 0, since a decay is then only a power of time.
        """
        if not self.spec.is_fractional:
            return root
        xp = self.xp
        rising = xp.where(root > 0, root, 1) ** (1 / self.order)
        return xp.where(root > 0, rising, xp.where(self.is_first_order, root, 0))

    def exponent_slope(self, root: Array) -> Number:
        if not self.spec.is_fractional:
            return 1.0
        xp = self.xp
        rising = xp.where(root > 0, root, 1) ** (1 / self.order - 1) / self.order
        return xp.where(root > 0, rising, xp.where(self.is_first_order, 1, 0))

    @property
    def sample_times(self) -> Float[Array, " times"]:
        """The times since the start of the period at which an orbit is given: for a map, those of its steps."""
        steps = self.resolution.steps
        return self.period * (np.arange(steps) / steps if steps else _PHASES)

    def sampled(self, x: States) -> Float[Array, "times rows"]:
        """An orbit at `sample_times`."""
        if not self.resolution.steps:
            return self.grid.basis(self.sample_times) @ x
        first_steps, _ = maps.elements(self.resolution.steps, self.resolution.pulse_counts, NO_PULSE)
        after_pulses = np.flatnonzero(np.diff(first_steps, append=self.resolution.steps))
        return self.at_element_starts(x, np.flatnonzero(self.counted))[0][after_pulses]

    def at_times(self, x: States, since_start: np.ndarray) -> Float[np.ndarray, "times rows"]:
        """An orbit at any times. At a pulse it is the state after it."""
        if not self.resolution.steps:
            return np.asarray(self.grid.basis(since_start + _JUST_AFTER * self.period) @ x)
        return np.asarray(self.sampled(x))[
            np.round(since_start / self.resolution.step).astype(int) % self.resolution.steps
        ]

    def at_start(self, x: States) -> Float[Array, " rows"]:
        """An orbit at the start of its period."""
        return self.sampled(x)[0] if self.resolution.steps else self.grid.basis(np.zeros(())) @ x

    def mean_state(self, x: States) -> Float[Array, " rows"]:
        """The mean over the period that a simulation would show."""
        return self.sampled(x).mean(0) if self.resolution.steps else self.mean(x)

    def mean(self, x: Array) -> Array:
        """The mean over the period, of an array with the nodes on its first axis."""
        return x[0] if self.nodes == 1 else self.xp.tensordot(self.mass, x, 1) / self.period

    def _weighted(self, kernel: int, weights: Array) -> Array:
        if self.nodes == 1:
            return weights.sum(-1, keepdims=True)
        return self.xp.einsum("...iq,iqj->...ij", weights, self._then[kernel])

    def memory(
        self, kernel: int, growth: Number | None = None, moment: int = 0, periods_back: int | None = None
    ) -> Array:
        """The matrix from a signal at the nodes to its delayed average there.

        The signal is taken to grow at the rate `growth`, which may have a leading axis, or to lie only in one earlier
        period. With `moment`, each lag is weighted by that power of itself.
        """
        if growth is None and not moment and periods_back is None:
            return self._resting[kernel]
        xp = self.xp
        lags, weights = self.grid.rules[kernel]
        if growth is not None:
            weights = weights * xp.exp(-xp.asarray(growth)[..., None, None] * lags)
        if periods_back is not None:
            cycle = xp.floor((self.grid.times[:, None] - lags) / self.period)
            weights = xp.where(cycle == -periods_back, weights, 0)
        return self._weighted(kernel, weights * lags**moment)

    def rate_of_signal(self, degree: float, growth: Number, extra: Number | None = None) -> Number | None:
        """How fast a signal grows in a population that grows at `growth`, if it changes `extra` faster than that."""
        if not self.structure.scale_free:
            return None if extra is None else self.exponent(extra)
        if extra is not None and self.spec.is_fractional:
            return (degree - 1) * self.exponent(growth) + self.exponent(growth + extra)
        return degree * self.exponent(growth) if extra is None else degree * growth + extra

    def past(self, signals: Array, growth: Array, moment: int = 0) -> Float[Array, "nodes signals"]:
        parts = [
            product(self.memory(kernel, self.rate_of_signal(degree, growth), moment), signals[:, span])
            for span, kernel, degree in self.delays
        ]
        return self.xp.concatenate([signals[:, :0], *parts], axis=1)

    def linearise(self, x: States, growth: Array, rows: np.ndarray, arrivals_only: bool = False) -> Linearisation:
        """With `arrivals_only`, what new infections take from an infected compartment counts among the rest.

        In a periodic map each step's rates are those at its start, and so are derivatives by the node before.
        """
        times = self._flow_times
        if self.resolution.steps:
            x, carried = self.at_element_starts(x, rows)
            times = times + _JUST_AFTER * self.period / self.resolution.steps
        signals, signal_slopes = self.pointwise.signals(times, x, rows)
        lengths, length_slopes = self.pointwise.lengths(times, x, rows) if self.lengths_read.state else (None, None)
        here = self if lengths is None else self.with_lengths(lengths)
        whole = self.pointwise.slopes(times, x, here.past(signals, growth), rows, arrivals_only)
        slopes = Slopes(*(part[:, :, rows] for part in whole))
        if self.resolution.steps:
            slopes = slopes._replace(by_state=slopes.by_state @ carried[:, None])
        # A past that is constant is the same however far back it is read, so at a steady state the lags are frozen.
        if length_slopes is not None and (self.resolution.periodic or self.structure.scale_free):
            by_lengths = slopes.by_past @ here._past_by_lengths(signals, growth)[:, None]
            slopes = slopes._replace(by_state=slopes.by_state + by_lengths @ length_slopes[:, None])
        return Linearisation(slopes, signals, signal_slopes, here._lengths)

    def _past_by_lengths(self, signals: Array, growth: Array) -> Float[Array, "nodes signals varying"]:
        """The derivative of each delayed signal by each length: -s'(t - tau), if that length is its own."""
        parts = []
        for span, kernel, degree in self.delays:
            is_own = np.array([own == self.spec.kernels[kernel] for own in self.spec.varying])
            lags = self.grid.rules[kernel][0][:, 0]
            then = self.grid.times - lags
            own = signals[:, span]
            slope = self.grid.basis(then, of_slope=True) @ (own - own[:1])  # exactly 0 for a constant
            if (rate := self.rate_of_signal(degree, growth)) is not None:
                slope = (slope + rate * self.grid.basis(then) @ own) * self.xp.exp(-rate * lags)[:, None]
            parts.append(-slope[..., None] * is_own)
        return self.xp.concatenate(parts, axis=1)

    def rates_of_change(self, x: States, rows: np.ndarray, growth: Array) -> Float[Array, "nodes 2 rows"]:
        """By new infections, and by everything else."""
        return self.linearise(x, growth, rows).slopes.value

    def blocks(self, blocks: Float[Array, "nodes rows columns"]) -> Matrix:
        """The matrix with each node's block on the diagonal, or in a periodic map at the node before."""
        if self.nodes == 1:
            return blocks[0]
        places = np.roll(np.eye(self.nodes), -1 if self.resolution.steps else 0, axis=1)
        spread = blocks[:, :, None, :] * places[:, None, :, None]
        return spread.reshape(self.nodes * blocks.shape[1], -1)

    def through(self, by_past: Array, memory: Array, signal_slopes: Array) -> Matrix:
        """The derivative of the equations by the state, through one delay. `memory` may differ by equation."""
        if self.nodes == 1:
            return memory.reshape(-1, 1) * product(by_past[0], signal_slopes[0])
        memory = memory[:, None] if memory.ndim == 2 else memory.swapaxes(0, 1)
        coupling = product(
            by_past.reshape(-1, by_past.shape[2]), signal_slopes.swapaxes(0, 1).reshape(by_past.shape[2], -1)
        )
        coupling = coupling.reshape(self.nodes, by_past.shape[1], self.nodes, -1) * memory[..., None]
        return coupling.reshape(self.nodes * by_past.shape[1], -1)

    def matrices(self, linear: Linearisation, growth: Array, extra: Number | None = None) -> list[Matrix]:
        """The weighted derivatives of the new infections and of the rest, for a change that grows `extra` faster."""
        here = self.with_lengths(linear.lengths)
        memories = [
            here.memory(kernel, self.rate_of_signal(degree, growth, extra)) for _, kernel, degree in self.delays
        ]
        matrices = []
        for part in range(2):
            matrix = self.blocks(self.mass[:, None, None] * linear.slopes.by_state[:, part])
            by_past = self.mass[:, None, None] * linear.slopes.by_past[:, part]
            for (span, _, _), memory in zip(self.delays, memories):
                matrix = matrix + self.through(by_past[..., span], memory, linear.signal_slopes[:, span])
            matrices.append(matrix)
        return matrices

    def at_element_starts(
        self, x: States, rows: np.ndarray
    ) -> tuple[Float[Array, "elements all_rows"], Float[Array, "elements rows rows"]]:
        """The state that enters each element, after any pulse, and its derivative by the end of the element before."""
        count = len(self.grid.starts)
        elements = x.reshape(count, self.resolution.degree, -1)
        ends = self.xp.einsum("j,ejr->er", element(self.resolution.degree).right, elements)
        before = self.xp.roll(ends, 1, axis=0)
        if not self.spec.pulses:
            return before, np.broadcast_to(np.eye(len(rows)), (count, len(rows), len(rows)))
        after, carried = self.pointwise.jumps(self.origin + self.grid.starts, before, self.grid.pulse_at, rows)
        return after, carried[:, rows]

    def transport(self, x: States, rows: np.ndarray) -> tuple[States, Matrix, Matrix]:
        """The weighted time derivative of `rows`, and its derivatives within the period and by its end value before."""
        xp = self.xp
        size = len(rows)
        if not self.resolution.periodic:
            return np.zeros((1, size)), np.zeros((size, size)), np.zeros((size, size))
        shape = element(self.resolution.degree)
        count = len(self.grid.starts)
        elements = x.reshape(count, self.resolution.degree, -1)
        before, carried = self.at_element_starts(x, rows)
        inside = shape.weights[:, None] * shape.slopes
        gap = xp.einsum("j,ejr->er", shape.left, elements) - before
        value = xp.einsum("ij,ejr->eir", inside, elements - elements[:, :1]) + shape.left[:, None] * gap[:, None]
        own = np.kron(np.kron(np.eye(count), inside + np.outer(shape.left, shape.left)), np.eye(size))
        entering = -shape.left[:, None, None] * carried[:, None]  # (elements, nodes, rows, rows)
        previous = np.eye(count, k=-1)[:, :, None] * shape.right
        joins = entering[:, :, :, None, None, :] * previous[:, None, None, :, :, None]
        first = entering * (np.arange(count) == 0)[:, None, None, None]
        return value.reshape(self.nodes, -1)[:, rows], own + joins.reshape(own.shape), first.reshape(-1, size)

    def end(self, size: int) -> Float[np.ndarray, "rows unknowns"]:
        """The matrix from the values of `size` rows at the nodes to those at the end of the period."""
        right = element(self.resolution.degree).right
        return np.kron(np.pad(right, (self.nodes - len(right), 0)), np.eye(size))

    def cyclic_transport(self, x: States, rows: np.ndarray) -> tuple[States, Matrix]:
        """As `transport`, for a period that starts from its own end."""
        value, within, by_end = self.transport(x, rows)
        return value, within + by_end @ self.end(len(rows)) if self.resolution.periodic else within


@lru_cache(maxsize=4)
def _kept(resolution: Resolution, numbers: SameNumbers, frozen_at: float) -> Collocation:
    return Collocation(resolution, numbers.values[0], np.asarray(frozen_at))
