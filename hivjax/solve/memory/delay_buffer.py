"""The delay buffer: for each recent step, a polynomial for each delayed compartment.

Arrays here have the members on their last axis, so that the arithmetic vectorises. Reading the buffer (`fetch`) is
kept apart from the rest (`recall`) because it is linear: reverse mode then stores indices, never the buffer.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.model.kernels import Delay, Kernel, Points, Varying
from hivjax.model.structure.timing import is_zero
from hivjax.model.values import constants, evaluate
from hivjax.numerics.arrays import Array, Values
from hivjax.numerics.compiling.hints import settle
from hivjax.numerics.layout import each_member, members_first, members_last
from hivjax.solve.grid import take
from hivjax.solve.memory import chains, signals
from hivjax.solve.memory.base import Fetched, Memory, Nearby, Reachable, Recalled
from hivjax.solve.memory.signals import Earlier, delayed_rows
from hivjax.solve.plan import Frame, Plan
from hivjax.solve.steppers.base import horner
from hivjax.solve.switches import breakpoints, history_steps
from hivjax.solve.switches.history_steps import HistorySteps

_COMPARE_ALL = 24  # with more breakpoints than this, bisection is faster
_FARTHEST_CONTINUED = 32  # lengths of a step. Farther out its polynomial is rounding, and gives way to a line
_WELL_INSIDE = 1e-5  # of the span: farther from a turn than the error with which it was located
_NEARBY_ROUNDS = 2  # of bisection, for the four earlier steps that the delayed times of a step seldom leave
_UNCHECKED = "promise_in_bounds"

Blocks = Sequence[Array]  # the blocks of a step's entries, each as (rows, stages, lags, members)


def _degree(plan: Plan) -> int:
    """A window averages the interpolation error away. A discrete delay samples it, so it gets a degree more."""
    is_sampled = any(isinstance(kernel, Points | Varying) for kernel in plan.spec.kernels)
    return plan.stepper.sharp_degree if is_sampled else plan.stepper.degree


def _state_blocks(plan: Plan) -> int:
    return 1 + _degree(plan) + 2 * any(plan.running)


def buffer_width(plan: Plan) -> int:
    """The numbers that one member stores for one step."""
    rows = delayed_rows(plan.spec).size
    return 2 + rows * _state_blocks(plan)


class DelayBuffer(Memory):
    """A step's entries are its start, 1 / its length, then blocks of y, the dense slopes and the running integral."""

    def __init__(self, plan: Plan, frame: Frame, values: Values, breaks: Array, history: HistorySteps | None) -> None:
        self.plan = plan
        self.frame = frame
        self.spec = plan.spec
        self.values = values
        self.breaks = breaks
        self.history = history  # None if it is smooth
        self.rows = delayed_rows(plan.spec)
        self.fixed = [kernel for kernel in plan.spec.kernels if not isinstance(kernel, Varying)]
        self.degree = _degree(plan)
        self.width = buffer_width(plan)
        # Of all but the first. They are empty if the delays remember only functions of time, such as a control.
        self.block_starts = [1, *(2 + block * self.rows.size for block in range(_state_blocks(plan)))]
        # In a flat buffer, each member's entries of a step then lie together, and reverse mode adds to them at once.
        self.by_member = plan.steps is not None

    def empty(self, members: int) -> Array:
        """Whole rows are read when all members look back alike; otherwise single numbers, from a flat array."""
        buffer = jnp.zeros((self.plan.buffer_rows, self.width, members))
        look_alike = self.plan.shared_breakpoints and not any(self.plan.panels) and not self.plan.adaptive
        return buffer if look_alike else buffer.ravel()

    def store(self, buffer: Array, entries: Array, step: Array) -> Array:
        row = step & self.frame.ring_mask
        if buffer.ndim == 3:
            return _overwrite(buffer, entries[None], row)
        return _overwrite(buffer, (entries.T if self.by_member else entries).ravel(), row * entries.size)

    def entries(self, start: Array, length: Array, y: Array, interpolant: list[Array], integral: Array) -> Array:
        inverse = jnp.where(length > 0, 1 / jnp.where(length > 0, length, 1), 0)
        head = [jnp.broadcast_to(number, (1, y.shape[1])) for number in (start, inverse)]
        return settle(jnp.concatenate([*head, y, *interpolant, integral]))

    def has_forgotten(self, buffer: Array, step: Array, earliest: Array) -> Array:
        oldest_start = self._starts(buffer, jnp.maximum(step - self.frame.ring_mask, 0))
        return oldest_start > jnp.maximum(earliest, 0)

    def fetch(
        self,
        buffer: Array,
        integral: Array,
        times: Array,
        step: Array,
        now: Array | None = None,
        events: Array | None = None,
    ) -> list[Fetched]:
        plan = self.plan
        fetched = []
        for kernel, runs, panels, stages in zip(self.spec.kernels, plan.running, plan.panels, plan.stages):
            if kernel not in self.fixed:
                continue
            edges = self._edges(kernel, self.frame.tick)
            if runs:
                from_now = is_zero(kernel.edges[0])
                at = times[:, None] - (edges[1:] if from_now else edges[::-1])[None]
                since = self._integral_since(self._read(buffer, at, step, now)[0], at, integral)
                gain = 1 / (edges[1] - edges[0])
                average = (since if from_now else since[:, :, :1] - since[:, :, 1:]) * gain[None, None, None]
                fetched.append(
                    Fetched(
                        times=None,
                        exact_times=None,
                        weights=gain if from_now else None,
                        states=settle(average),
                        unfinished=None,
                    )
                )
                continue
            if stages:
                lags, weights = self._taps(kernel, edges)[None], None
            else:
                lags, weights = self._rule(kernel, edges, panels, times, events)
            at = times[:, None] - lags
            blocks, unfinished = self._read(buffer, at, step, now)
            # The shifted lags pick the side of a jump; a discrete delay's value is taken at the true lag.
            exact = at if panels or stages else times[:, None] - self._edges(kernel, tick=0.0)[None]
            states = jnp.where(at[None] < 0, self._history(exact, at), self._evaluate(blocks, exact))
            fetched.append(Fetched(at, exact, weights, settle(states), unfinished if self.plan.overlap else None))
        return fetched

    def recall(self, fetched: list[Fetched], current: Array) -> Recalled:
        past: dict[str, Array] = {}
        gains: dict[str, Array] = {}
        for name, delay in self.spec.delays.items():
            if delay.kernel not in self.fixed:
                continue
            times, exact_times, weights, states, unfinished = fetched[self.fixed.index(delay.kernel)]
            if unfinished is not None and exact_times is not None:
                within = self._evaluate(jnp.split(current[:, None, None], self.block_starts), exact_times)
                states = jnp.where(unfinished[None], within, states)
            signal = self._signal(delay, Earlier(times, states))
            if times is None:
                past[name] = signal[..., 0, :]
                gains |= {} if weights is None else {name: weights}
            elif weights is None:
                past[chains.taps_of(name)] = signal
            else:
                past[name] = jnp.sum(signal * jnp.expand_dims(weights, range(1, signal.ndim - 2)), axis=-2)
        return Recalled(values=past, current_step_weights=gains)

    def look_up(self, past: Reachable, times: Array, current: Array) -> dict[str, Array]:
        # A stretch may be shorter than a nudge, so its start has the last word.
        within_stretch = jnp.maximum(jnp.minimum(times, past.latest - self.frame.nudge), past.earliest)
        earlier = self._continued(past, times, within_stretch, current)
        found = {}
        for name, delay in self.spec.delays.items():
            if not isinstance(delay.kernel, Varying):
                continue
            inside = None
            if signals.has_switches(self.spec, name):  # which may turn at either end of the stretch
                margin = jnp.minimum(_WELL_INSIDE * self.frame.span, (past.latest - past.earliest) / 2)
                at = jax.lax.stop_gradient(jnp.clip(times, past.earliest + margin, past.latest - margin))
                inside = self._continued(past, at, at, current)
            lag = self.spec.varying.index(delay.kernel)
            own = jax.tree.map(lambda part, lag=lag: part[..., lag, None, :], (earlier, inside))
            found[name] = self._signal(delay, *own)[0, ..., 0, :]
        return found

    def _continued(self, past: Reachable, times: Array, sides: Array, current: Array) -> Earlier:
        """The state at `times`, by the polynomial or the history that holds at `sides`."""
        times = times[None]
        sides = jax.lax.stop_gradient(sides)[None]
        finished, is_current = self._read(past.buffer, sides, past.step, past.now, past.nearby)
        own = jnp.split(current[:, None, None], self.block_starts)
        blocks = [jnp.where(is_current[None], new, old) for new, old in zip(own, finished)]
        start, inverse_length, y, *slopes = blocks[: 3 + self.degree]
        elapsed = times[None] - start
        theta = jnp.clip(elapsed * inverse_length, -_FARTHEST_CONTINUED, _FARTHEST_CONTINUED)
        in_the_run = y + elapsed * horner(slopes, theta)
        return Earlier(times, settle(jnp.where(sides[None] < 0, self._continued_history(times, sides), in_the_run)))

    def _continued_history(self, times: Array, sides: Array) -> Array:
        """Past the start too, as far as it has values there."""
        is_defined = jnp.isfinite(jax.lax.stop_gradient(self._history(times, sides, is_needed=sides < 0))).all(0)
        return self._history(times, sides, is_needed=(times < 0) | ((sides < 0) & is_defined))

    def _signal(self, delay: Delay, earlier: Earlier, branches_at: Earlier | None = None) -> Array:
        return signals.remembered(self.spec, self.frame, self.values, delay, earlier, branches_at)

    def _timing(self) -> Values:
        return {name: value[:1] for name, value in self.values.items()} if self.plan.shared_breakpoints else self.values

    def _edges(self, kernel: Kernel, tick: Array | float) -> Array:
        return each_member(lambda v: breakpoints.shifted_edges(self.spec, kernel, constants(v), tick), self._timing()).T

    def _taps(self, kernel: Kernel, edges: Array) -> Array:
        """Those of a chain that lie in the past, as (lags, members)."""
        between = chains.taps(kernel)[1:-1]
        corners = each_member(
            lambda v: jnp.array([evaluate(at, constants(v)) for at in between], float), self._timing()
        )
        members = max(edges.shape[1], len(corners))
        parts = [jnp.broadcast_to(part, (len(part), members)) for part in (edges[:1], corners.T, edges[1:])]
        return jnp.concatenate(parts[chains.reads_the_present(kernel) :])

    def filled_chains(self) -> dict[str, Array]:
        found = {}
        for name, kernel in self.plan.chained.items():
            delay = self.spec.delays[name]
            chain = self.frame.chains[kernel]
            assert chain is not None
            lo, hi = self._edges(delay.kernel, tick=0.0)
            is_constant = isinstance(delay.of, str) and not callable(self.spec.history.get(delay.of))
            shares = jnp.ones(1) if is_constant else jnp.append(chain.nodes, 1.0)
            times = -(lo + (hi - lo) * shares[:, None])[None] - self.frame.nudge
            states = self._history(times, times)
            states = jnp.broadcast_to(states, (*states.shape[:2], len(shares), states.shape[3]))
            history = members_first(self._signal(delay, Earlier(times, states))[0])
            gains = self.values[chains.gains_of(kernel)]
            found[chains.chain_of(name)] = each_member(partial(chains.filled, chain), gains, history)
        return found

    def _rule(
        self, kernel: Kernel, edges: Array, panels: int, times: Array, events: Array | None
    ) -> tuple[Array, Array]:
        """Lags and weights, as (stages or 1, lags, members)."""
        if not panels:
            weights = each_member(lambda v, e: kernel.rule(constants(v), e, 0, jnp.zeros(0))[1], self.values, edges.T)
            return edges[None], weights.T[None]

        def at(values: Values, own_edges: Array, earlier: Array, breaks: Array, t: Array) -> tuple[Array, Array]:
            jumps = jnp.concatenate([earlier, jnp.zeros(1), breaks])
            latest = jnp.sum(jumps <= t - own_edges[0]) - 1 - jnp.arange(self.plan.cuts)
            return kernel.rule(constants(values), own_edges, panels, t - take(jumps, jnp.maximum(latest, 0)))

        breaks = self.breaks
        if events is not None and events.shape[1]:
            breaks = jnp.broadcast_to(breaks, (len(events), breaks.shape[1]))
            breaks = jnp.sort(jnp.concatenate([breaks, jnp.maximum(events, 0)], axis=1), axis=1)
        earlier = jnp.zeros((1, 0)) if self.history is None else jnp.minimum(self.history.times, 0)
        rule = each_member(jax.vmap(at, (None, None, None, None, 0)), self.values, edges.T, earlier, breaks, times.T)
        return settle(members_last(rule))

    def _step_on_grid(self, times: Array) -> Array:
        """The step that holds each time is the number of nodes and breakpoints up to it."""
        breaks = jax.lax.stop_gradient(self.breaks)
        assert self.frame.locator is not None
        index = self.frame.locator.passed(self.frame.nodes, times, self.plan.search_rounds)
        if breaks.shape[1] <= _COMPARE_ALL:
            return sum(((own[None, None] <= times).astype(jnp.int32) for own in settle(breaks.T)[:-1]), index)

        def search(own: Array, at: Array) -> Array:
            return jnp.searchsorted(own, at, side="right", method="scan_unrolled")

        return index + members_last(each_member(search, breaks, members_first(times))).astype(jnp.int32)

    def _step_by_search(self, buffer: Array, times: Array, step: Array, nearby: Nearby | None = None) -> Array:
        """The last finished step that starts at or before each time, by bisection."""
        first = jnp.full(times.shape, jnp.maximum(step - 1 - self.frame.ring_mask, 0), jnp.int32)
        rounds = self.plan.buffer_rows.bit_length() - 1
        skipped = jnp.int32(0)
        if nearby is not None:
            are_nearby = jnp.all(((times >= nearby.start) & (times < nearby.end)) | (times < 0))
            first = jnp.where(are_nearby, nearby.first, first)
            skipped = jnp.where(are_nearby, rounds - _NEARBY_ROUNDS, 0).astype(jnp.int32)

        def halve(round_: Array, found: Array) -> Array:
            later = found + (self.plan.buffer_rows >> (round_ + 1)).astype(jnp.int32)
            return jnp.where((later < step) & (self._starts(buffer, later) <= times), later, found)

        return jax.lax.fori_loop(skipped, jnp.int32(rounds), halve, first)

    def nearby(self, buffer: Array, times: Array, step: Array) -> Nearby:
        first = self._step_by_search(buffer, jax.lax.stop_gradient(times), step)
        beyond = first + 2**_NEARBY_ROUNDS
        end = jnp.where(beyond < step, self._starts(buffer, beyond), jnp.inf)
        return settle(Nearby(first=first, start=self._starts(buffer, first), end=end))

    def _places(self, buffer: Array, row: Array) -> Array:
        """Where each member's first entry in a row is, in a flat buffer."""
        members = len(buffer) // (self.plan.buffer_rows * self.width)
        return row * (self.width * members) + np.arange(members, dtype=np.int32) * (self.width if self.by_member else 1)

    def _starts(self, buffer: Array, step: Array) -> Array:
        places = self._places(buffer, step & self.frame.ring_mask)
        return jax.lax.stop_gradient(jnp.asarray(buffer)).at[places].get(mode=_UNCHECKED)

    def _read(
        self, buffer: Array, times: Array, step: Array, now: Array | None, nearby: Nearby | None = None
    ) -> tuple[Blocks, Array]:
        """The finished steps that hold `times`, and whether a time is later than all of them."""
        times = jax.lax.stop_gradient(times)
        index = self._step_on_grid(times) if now is None else self._step_by_search(buffer, times, step, nearby)
        unfinished = index >= step if now is None else times >= now
        row = jnp.minimum(index, step - 1) & self.frame.ring_mask
        if buffer.ndim == 3:
            return jnp.split(jnp.moveaxis(take(buffer, row[..., 0]), 2, 0), self.block_starts), unfinished
        start = settle(self._places(buffer, row))
        if self.by_member:
            windows = jax.lax.GatherDimensionNumbers((start.ndim,), collapsed_slice_dims=(), start_index_map=(0,))
            read = jax.lax.gather(buffer, start[..., None], windows, (self.width,), mode=_UNCHECKED)
            # Reverse mode undoes a split by one concatenation, but slices by a sum of padded arrays.
            return jnp.split(settle(jnp.moveaxis(read, -1, 0)), self.block_starts), unfinished
        offsets = np.arange(self.width, dtype=np.int32)[:, None, None, None] * start.shape[-1]
        places = [start[None] + block for block in np.split(offsets, self.block_starts)]
        flat = jnp.asarray(buffer)
        return [flat.at[block].get(mode=_UNCHECKED, wrap_negative_indices=False) for block in places], unfinished

    def _evaluate(self, blocks: Blocks, times: Array) -> Array:
        start, inverse_length, y, *slopes = blocks[: 3 + self.degree]
        elapsed = times[None] - start
        return y + elapsed * horner(slopes, elapsed * inverse_length)

    def _integral_since(self, blocks: Blocks, times: Array, integral: Array) -> Array:
        """The integral from `times` to the end of the finished steps."""
        start, inverse_length, y, *slopes, high, low = blocks
        elapsed = times[None] - start
        theta = elapsed * inverse_length
        within = elapsed * (y + elapsed * horner([q * (1 / (k + 2)) for k, q in enumerate(slopes)], theta))
        high_now, low_now = jnp.split(integral[:, None, None], 2)
        from_history = high_now - times[None] * self._history(times, times)
        return jnp.where(times[None] < 0, from_history, (high_now - high) + (low_now - low) - within)

    def _history(self, times: Array, sides: Array, is_needed: Array | None = None) -> Array:
        """The history at `times`, and where it jumps there, on the side on which `sides` lie."""

        def at(values: Values, steps: HistorySteps | None, elapsed: Array, side: Array) -> Array:
            t = self.frame.start_of(values) + elapsed
            if steps is None:
                return history_steps.history(self.spec, values, t)
            return steps.history(self.spec, values, t, side)

        if not any(callable(self.spec.history.get(name)) for name in self.rows.spans):
            zero = jnp.zeros(())
            return each_member(lambda values: at(values, None, zero, zero), self.values).T[:, None, None]
        before = jnp.where(times < 0 if is_needed is None else is_needed, times, -self.frame.nudge)
        every = jax.vmap(jax.vmap(at, (None, None, 0, 0), 1), (None, None, 0, 0), 1)
        return members_last(each_member(every, self.values, self.history, *members_first((before, sides))))


@jax.custom_jvp
def _overwrite(buffer: Array, block: Array, first: Array) -> Array:
    return jax.lax.dynamic_update_slice_in_dim(buffer, block, first, 0)


@_overwrite.defjvp
def _overwrite_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # As "add new minus old", the transpose reads the row before it clears it, so XLA need not copy the buffer.
    buffer = settle(tangents[0])
    block = tangents[1]
    first = primals[2][None]
    axes = tuple(range(buffer.ndim))
    old = jax.lax.gather(buffer, first, jax.lax.GatherDimensionNumbers(axes, (), (0,)), block.shape, mode=_UNCHECKED)
    window = jax.lax.ScatterDimensionNumbers(axes, (), (0,))
    return _overwrite(*primals), jax.lax.scatter_add(buffer, first, settle(block - old), window, mode=_UNCHECKED)


def accumulate(integral: Array, increment: Array) -> Array:
    """Add to a sum kept as high and low parts, so that differences stay exact while an infection dies out."""
    high, low = jnp.split(integral, 2)
    total = high + increment
    added = total - high
    lost = (high - (total - added)) + (increment - added)
    return jnp.concatenate([total, low + jax.lax.stop_gradient(lost)])
