"""The delay buffer: one row per step, holding a polynomial for each delayed compartment.

Every function here sees one member. Reading the buffer (`fetch`) is kept apart from the rest (`recall`) because it
is linear: reverse mode then stores indices, and never a copy of the buffer.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from hivjax.model.kernels import Kernel
from hivjax.model.values import Array, Names, Values, constants
from hivjax.solve import breakpoints
from hivjax.solve.grid import take
from hivjax.solve.layout import Rows
from hivjax.solve.plan import Frame, Plan

_COMPARE_ALL = 24  # with more breakpoints than this, bisection is faster


class Fetched(NamedTuple):
    times: Array  # (stages, lags)
    weights: Array
    states: Array  # (stages, lags, delayed rows); for a running window, its average over the finished steps
    unfinished: Array  # True where the time lies in the step being taken


class Past:
    def __init__(self, plan: Plan, frame: Frame) -> None:
        self.plan, self.frame, self.spec = plan, frame, plan.spec
        self.rows = Rows({name: plan.spec.shapes[name] for name in plan.spec.delayed})
        self.width = 2 + self.rows.size * (7 if any(plan.running) else 5)

    def fetch(self, values: Values, buffer: Array, breaks: Array, integral: Array, times: Array, step: Array) -> list:
        """For each kernel, what the finished steps say about the past at the stage `times`."""
        p = constants(values)
        fetched = []
        for kernel, runs, panels in zip(self.spec.kernels, self.plan.running, self.plan.panels):
            edges = breakpoints.shifted_edges(self.spec, kernel, p, self.frame.tick)
            if runs:
                ends = edges[1:] if breakpoints.is_zero(kernel.edges[0]) else edges[::-1]
                at = times[:, None] - ends[None]
                since = self._integral_since(values, self._row(buffer, breaks, at, step)[0], at, integral)
                gain = 1 / (edges[1] - edges[0])
                average = (since[:, 0] if len(ends) == 1 else since[:, 0] - since[:, 1]) * gain
                fetched.append(Fetched(None, gain if len(ends) == 1 else None, average, None))
                continue
            lags, weights = self._rule(kernel, p, edges, panels, breaks, times)
            at = times[:, None] - lags
            row, unfinished = self._row(buffer, breaks, at, step)
            states = jnp.where(at[..., None] < 0, self._history(values, at), self._evaluate(row, at))
            fetched.append(Fetched(at, weights, states, unfinished if self.plan.overlap else None))
        return fetched

    def recall(self, values: Values, fetched: list[Fetched], current_row: Array) -> tuple[dict, dict]:
        """Each delay's value at each stage, and the weight that a running window gives to the current step."""
        past, gains = {}, {}
        for name, delay in self.spec.delays.items():
            times, weights, states, unfinished = fetched[self.spec.kernels.index(delay.kernel)]
            if times is None:
                past[name] = jax.vmap(lambda row, of=delay.of: self._named(row)[of])(states)
                if weights is not None:
                    gains[name] = weights
                continue
            if unfinished is not None:
                states = jnp.where(unfinished[..., None], self._evaluate(current_row, times), states)

            def weighted(at: Array, weight: Array, row: Array, delay=delay) -> Array:  # type: ignore[no-untyped-def]
                t = self.frame.t0 + at
                p = self.spec.values_at(t, values, breakpoints.clock_leads(self.spec, self.frame.tick))
                return weight * self.spec.signal(delay, t, self._named(row), p)

            past[name] = jax.vmap(jax.vmap(weighted))(times, weights, states).sum(axis=1)
        return past, gains

    def _rule(self, kernel: Kernel, p: Names, edges: Array, panels: int, breaks: Array, times: Array) -> tuple:
        def at(t: Array) -> tuple[Array, Array]:
            cuts = jnp.zeros(0)
            if panels:
                events = jnp.concatenate([jnp.zeros(1), breaks])
                latest = jnp.sum(events <= t - edges[0]) - 1 - jnp.arange(self.plan.cuts)
                cuts = t - take(events, jnp.maximum(latest, 0))
            return kernel.rule(p, edges, panels, cuts)

        return jax.vmap(at)(times)

    def _row(self, buffer: Array, breaks: Array, times: Array, step: Array) -> tuple[Array, Array]:
        """The rows of the finished steps that hold `times`, and whether a time is later than all of them."""
        times = jax.lax.stop_gradient(times)
        assert self.frame.locator is not None
        index = self.frame.locator.count(self.frame.nodes, times, self.plan.search_rounds)
        if len(breaks) <= _COMPARE_ALL:
            index = sum(((breaks[k] <= times).astype(jnp.int32) for k in range(len(breaks) - 1)), index)
        else:
            index += jnp.searchsorted(breaks, times, side="right", method="scan_unrolled").astype(jnp.int32)
        return take(buffer, jnp.minimum(index, step - 1) & (self.plan.buffer_rows - 1)), index >= step

    def _parts(self, row: Array, times: Array) -> tuple[Array, Array, list[Array]]:
        elapsed = (times - row[..., 0])[..., None]
        n = self.rows.size
        return elapsed, elapsed * row[..., 1:2], [row[..., i : i + n] for i in range(2, self.width, n or 1)]

    def _evaluate(self, row: Array, times: Array) -> Array:
        if not self.rows.size:
            return jnp.zeros((*times.shape, 0))
        row = jnp.broadcast_to(row, (*times.shape, self.width))
        elapsed, theta, (y, q0, q1, q2, q3, *_) = self._parts(row, times)
        return y + elapsed * (q0 + theta * (q1 + theta * (q2 + theta * q3)))

    def _integral_since(self, values: Values, row: Array, times: Array, integral: Array) -> Array:
        """The integral from `times` to the end of the finished steps."""
        elapsed, theta, (y, q0, q1, q2, q3, high, low) = self._parts(row, times)
        within = elapsed * (y + elapsed * (q0 / 2 + theta * (q1 * (1 / 3) + theta * (q2 / 4 + theta * q3 * 0.2))))
        high_now, low_now = integral[: self.rows.size], integral[self.rows.size :]
        before_start = high_now[None, None] - times[..., None] * self._history(values, times)
        return jnp.where(times[..., None] < 0, before_start, (high_now[None, None] - high) + (low_now[None, None] - low) - within)

    def _history(self, values: Values, times: Array) -> Array:
        def at(elapsed: Array) -> Array:
            t = self.frame.t0 + jnp.where(elapsed < 0, elapsed, -self.frame.nudge)
            return jnp.concatenate([jnp.zeros(0), *(self.spec.history_at(n, t, values).ravel() for n in self.rows.spans)])

        return jax.vmap(jax.vmap(at))(times)

    def _named(self, row: Array) -> dict[str, Array]:
        """A state in which only the delayed compartments, the only ones that are read, are filled in."""
        state = {name: jnp.ones(shape) for name, shape in self.spec.shapes.items()}
        return state | {name: row[span].reshape(self.rows.shapes[name]) for name, span in self.rows.spans.items()}


def buffer_row(start: Array, length: Array, blocks: list[Array]) -> Array:
    """One step for all members, from the stacked start values, dense-output slopes and running integrals."""
    inverse = jnp.where(length > 0, 1 / jnp.where(length > 0, length, 1), 0)
    head = [jnp.broadcast_to(number, (1, blocks[0].shape[1])) for number in (start, inverse)]
    return jnp.concatenate([*head, *blocks]).T


def accumulate(integral: Array, increment: Array) -> Array:
    """Add to a sum kept as high and low parts, so that differences stay exact while an infection dies out."""
    high, low = jnp.split(integral, 2)
    total = high + increment
    added = total - high
    lost = (high - (total - added)) + (increment - added)
    return jnp.concatenate([total, low + jax.lax.stop_gradient(lost)])
