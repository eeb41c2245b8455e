"""A model as a finite system of equations on one flat state vector.

An age-structured compartment becomes its moments against the Lagrange polynomials of Chebyshev nodes in age. The
error then depends on how smooth the rates are in age, and not on the jumps that pulses leave in the profile. Where a
rate jumps in age, each side has its own polynomial.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from hivjax.model.flows import Flow
from hivjax.model.parts import Cohorts, Pulse
from hivjax.model.spec import Spec
from hivjax.numerics.arrays import Array, Values
from hivjax.numerics.layout import Rows
from hivjax.numerics.quadrature import chebyshev, interpolation, panel_rule
from hivjax.numerics.vectorising.vectorised import over_last_axis

Vector = Float[Array, " rows"]
Result = TypeVar("Result")
Numbers = TypeVar("Numbers", bound=Array)

_FEW_FLOWS = 48  # up to this many compile about as quickly one by one
_CROWDING = 1 / 20  # half of the nodes of the oldest piece fall in about this first part of it
_MILD_CROWDING = 1.0  # the younger pieces end at a break, and are seldom long for their rates
_JUST_AFTER = 1e-9  # as a share of max_age: a node on a jump reads the rate on its older side
PER_PERSON = " per person"  # a value named by a flow and this holds that flow at a given rate per person


class AgeBreak(NamedTuple):
    """An age at which a rate jumps or has a corner: `offset` plus each parameter times its slope."""

    compartment: str
    offset: float
    slopes: tuple[tuple[str, float], ...] = ()


def _crowded(x: np.ndarray, crowding: float) -> tuple[np.ndarray, np.ndarray]:
    """The share of a piece of ages that lies below the coordinate x, and its derivative."""
    return crowding * x / (1 + crowding - x), crowding * (1 + crowding) / (1 + crowding - x) ** 2


@dataclass(frozen=True)
class Reduced:
    spec: Spec
    age_nodes: int = 3
    age_breaks: tuple[AgeBreak, ...] = ()

    def _pieces(self, name: str) -> list[tuple[int, float]]:
        """The count and the crowding of the nodes in each piece of ages. Neighbours share a node."""
        breaks = sum(found.compartment == name for found in self.age_breaks)
        return [(max(3, self.age_nodes * 2 // 3), _MILD_CROWDING)] * breaks + [(self.age_nodes, _CROWDING)]

    @cached_property
    def rows(self) -> Rows:
        aged = {name: (1 + sum(count - 1 for count, _ in self._pieces(name)),) for name in self.spec.ages}
        return Rows({name: aged[name] if name in aged else self.spec.shapes[name] for name in self.spec.initial})

    @cached_property
    def totals(self) -> Rows:
        """As `rows`, with one number for an age-structured compartment."""
        return Rows({name: self.spec.shapes.get(name, ()) for name in self.spec.initial})

    @cached_property
    def signals(self) -> Rows:
        return Rows(self.spec.delay_shapes)

    @cached_property
    def sum_matrix(self) -> Float[np.ndarray, "totals rows"]:
        matrix = np.zeros((self.totals.size, self.rows.size))
        for name, span in self.rows.spans.items():
            matrix[self.totals.spans[name], span] = 1 if name in self.spec.ages else np.eye(span.stop - span.start)
        return matrix

    @cached_property
    def entry(self) -> Bool[np.ndarray, " rows"]:
        """The row at which people enter each total."""
        entry = ~self.mask(self.spec.ages)
        entry[[self.rows.spans[name].start for name in self.spec.ages]] = True
        return entry

    def summed(self, x: Float[Array, "*lead rows"]) -> Float[Array, "*lead totals"]:
        """As by `sum_matrix`, which a model with many states has no room for."""
        return x @ self.sum_matrix.T if self.spec.ages else x

    def holding(self, rows: Bool[np.ndarray, " rows"]) -> Bool[np.ndarray, " totals"]:
        return np.asarray(self.summed(rows)) > 0

    def rows_of(self, totals: Numbers) -> Numbers:
        """Each total's value at all of its rows."""
        return cast(Numbers, totals[..., self.sum_matrix.argmax(0)]) if self.spec.ages else totals

    def compactly(self, function: Callable[..., Result], values: Values, *arrays: Array) -> Result:
        """`function(values, *arrays)`. A model with many flows has those of one form evaluated as one array."""
        if len(self.spec.routes) <= _FEW_FLOWS:
            return function(values, *arrays)
        columns = jax.tree.map(lambda leaf: jnp.asarray(leaf)[..., None], (dict(values), *arrays))
        return jax.tree.map(lambda leaf: leaf[..., 0], over_last_axis(function, *columns))

    def mask(self, names: Iterable[str | None]) -> Bool[np.ndarray, " rows"]:
        chosen = np.zeros(self.rows.size, bool)
        for name in names:
            if name is not None:
                chosen[self.rows.spans[name]] = True
        return chosen

    def _edges(self, name: str, values: Values) -> list[Array]:
        own = [found for found in self.age_breaks if found.compartment == name]
        ages = [found.offset + sum(slope * values[p] for p, slope in found.slopes) for found in own]
        inner = list(jnp.sort(jnp.array(ages))) if ages else []
        return [np.zeros(()), *inner, np.asarray(self.spec.ages[name].max_age)]

    def _ages(self, name: str, values: Values) -> Array:
        edges = self._edges(name, values)
        ages = list[Array]()
        for (count, crowding), young, old in zip(self._pieces(name), edges, edges[1:]):
            past_the_jump = _JUST_AFTER * edges[-1] * (np.arange(count - 1) == 0) * bool(ages)
            ages.append(young + (old - young) * _crowded(chebyshev(count)[0], crowding)[0][:-1] + past_the_jump)
        return jnp.concatenate([*ages, edges[-1][None]])

    def _ageing(self, name: str, people: Array, values: Values) -> Array:
        """The change by growing older. The oldest class keeps everyone."""
        edges = self._edges(name, values)
        change = jnp.zeros_like(people)
        first = 0
        for (count, crowding), young, old in zip(self._pieces(name), edges, edges[1:]):
            nodes, _, slopes = chebyshev(count)
            by_share = (slopes / _crowded(nodes, crowding)[1][:, None])[:-1].T
            moved = by_share @ people[first : first + count - 1] / (old - young)
            change += jnp.pad(moved, (first, len(people) - first - count))
            first += count - 1
        return change

    def named(self, x: Vector, values: Values) -> dict:
        """The state as the model's functions take it."""
        state = split(self.rows, x)
        return state | {name: Cohorts(self._ages(name, values), state[name]) for name in self.spec.ages}

    def flat(self, blocks: Values) -> Vector:
        return jnp.concatenate([jnp.ravel(blocks[name]) for name in self.rows.spans])

    def initial(self, values: Values) -> Vector:
        blocks = self.spec.initial_state(values)
        x, weights = panel_rule(np.linspace(0, 1, 33), 4)
        for name in self.spec.ages:
            edges = self._edges(name, values)
            first = 0
            blocks[name] = jnp.zeros(self.rows.shapes[name])
            for (count, crowding), young, old in zip(self._pieces(name), edges, edges[1:]):
                share, stretch = _crowded(np.asarray(x), crowding)
                density = self.spec.initial_density(name, jnp.asarray(young + (old - young) * share), values)
                people = density * weights * stretch * (old - young)
                moments = people @ interpolation(*chebyshev(count)[:2], np.asarray(x))
                blocks[name] += jnp.pad(moments, (first, len(blocks[name]) - first - count))
                first += count - 1
        return self.flat(blocks)

    def flows(self, t: Array, x: Vector, values: Values, past: Array) -> dict[str, Flow]:
        spec = self.spec
        state = self.named(x, values)
        flows = dict(spec.rates(t, state, spec.values_at(t, values), split(self.signals, past)))
        for name, flow in flows.items():
            if name + PER_PERSON in values:
                each, is_held = values[name + PER_PERSON]
                rate = jnp.where(is_held > 0, each * self.at_risk(name, each, state), flow.rate)
                flows[name] = replace(flow, rate=rate)
        return flows

    def at_risk(self, name: str, rate: Array, state: Values) -> Array:
        """For each entry of a flow's `rate`, the people in the part of its source that it draws on."""
        route = self.spec.routes[name]
        assert route.source is not None
        people = state[route.source]
        if route.placement is None:
            return jnp.broadcast_to(people, rate.shape)
        return jax.linear_transpose(partial(route.placement.at, route.placement.source), rate)(people)[0]

    def change(self, flows: Mapping[str, Flow], x: Vector, values: Values, ageing: bool) -> Vector:
        """The rate of change by `flows`, and if asked by ageing too."""
        state = self.named(x, values)
        change, inflow = self.spec.balance(flows, state)
        for name in self.spec.ages:
            change[name] = jnp.asarray(change[name]).at[0].add(inflow[name])
            if ageing:
                change[name] += self._ageing(name, state[name].people, values)
        return self.flat(change)

    def signal(self, t: Array, x: Vector, values: Values) -> Float[Array, " signals"]:
        """All that the delays remember, at one time."""
        state = split(self.rows, x)
        p = self.spec.values_at(t, values)
        remembered = [jnp.ravel(self.spec.signal(delay, t, state, p)) for delay in self.spec.delays.values()]
        return jnp.concatenate([jnp.zeros(0), *remembered])

    def lengths(self, t: Array, x: Vector, values: Values) -> Float[Array, " varying"]:
        """Of the delays that vary, at one time."""
        if not self.spec.varying:
            return jnp.zeros(0)
        return jnp.stack(self.spec.lengths(t, self.named(x, values), self.spec.values_at(t, values)))

    def jump(self, pulse: Pulse, t: Array, x: Vector, values: Values) -> Vector:
        return self.flat(self.spec.jump(pulse, t, self.named(x, values), self.spec.values_at(t, values)))


def split(rows: Rows, stacked: Array) -> dict[str, Array]:
    """Blocks by name, from an array with the rows on its last axis."""
    lead = stacked.shape[:-1]
    return {name: stacked[..., span].reshape((*lead, *rows.shapes[name]))[()] for name, span in rows.spans.items()}


def named_totals(spec: Spec, totals: Array) -> dict[str, Array]:
    return split(Reduced(spec).totals, totals)
