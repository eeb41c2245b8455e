"""Flows are opaque functions, so what is true of them is read from their rates at seeded random states."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hivjax.model.batch import Batch
from hivjax.model.spec import Spec
from hivjax.model.structure.reduced import PER_PERSON, Reduced
from hivjax.numerics.arrays import Array, Values, concrete
from hivjax.numerics.compiling.caller import Caller
from hivjax.numerics.layout import Rows

NO_PAST = 1e-30  # switches the past off, and unlike zero leaves ratios such as past.I / past.N defined
SPARE_PROBES = 8  # beyond the unknowns of a fit, so that it cannot be exact by chance
IDENTITY = 1e-7  # a relation that holds to this relative error at every probe is taken to be an identity
ROUNDING = 1e-13  # of the flows' sizes: what is left when they cancel exactly
_ANY_MOMENT = 0.37  # of the horizon; a round share might fall on a switch, or on a zero of a season


class Probe(NamedTuple):
    flows: Rows | None  # where each flow is in the next two; None in compiled code
    all_rates: Float[Array, " flows"]
    all_delayed: Float[Array, " flows"]  # the part of each rate that is owed to the past
    change: Float[Array, " totals"]
    delayed_change: Float[Array, " totals"]
    turnover: Float[Array, " totals"]  # the sum of the sizes of the flows in and out
    jumps: Float[Array, "pulses totals"]
    signal: Float[Array, " signals"]
    lengths: Float[Array, " varying"]

    def rate(self, flow: str) -> Array:
        assert self.flows is not None
        return self.all_rates[self.flows.spans[flow]]

    def delayed(self, flow: str) -> Array:
        assert self.flows is not None
        return self.all_delayed[self.flows.spans[flow]]


def _probe(reduced: Reduced, values: Values, t: Array, x: Array) -> Probe:
    return reduced.compactly(partial(_probe_plainly, reduced), values, t, x)


def _probe_plainly(reduced: Reduced, values: Values, t: Array, x: Array) -> Probe:
    spec = reduced.spec
    values = {**values, **spec.coefficients_at(t, values)}  # traced once, and not for each use
    signal = reduced.signal(t, x, values)
    flows = reduced.flows(t, x, values, signal)
    prompt = reduced.flows(t, x, values, NO_PAST * signal) if spec.delays else flows
    delayed = {name: replace(f, rate=f.rate - prompt[name].rate) for name, f in flows.items()} if spec.delays else {}
    gains = {f"in {n}": replace(f, source=None, rate=jnp.abs(f.rate)) for n, f in flows.items() if f.target}
    losses = {f"out {n}": replace(f, target=None, rate=-jnp.abs(f.rate)) for n, f in flows.items() if f.source}
    totals = [reduced.summed(reduced.change(part, x, values, False)) for part in (flows, delayed, gains | losses)]
    jumps = [reduced.summed(reduced.jump(pulse, t, x, values) - x) for pulse in spec.pulses.values()]
    return Probe(
        flows=None,
        all_rates=jnp.concatenate([jnp.zeros(0), *(jnp.ravel(flow.rate) for flow in flows.values())]),
        all_delayed=jnp.concatenate([jnp.zeros(0), *(jnp.ravel(flow.rate) for flow in delayed.values())]),
        change=totals[0],
        delayed_change=totals[1],
        turnover=totals[2],
        jumps=jnp.array(jumps).reshape(len(jumps), reduced.totals.size),
        signal=signal,
        lengths=reduced.lengths(t, x, values),
    )


def _delayed_parts(reduced: Reduced, values: Values, t: Array, x: Array, past: Array) -> dict[str, Array]:
    flows, prompt = (reduced.flows(t, x, values, share * past) for share in (1, NO_PAST))
    return {name: jnp.ravel(flow.rate - prompt[name].rate) for name, flow in flows.items()}


def start_of(reduced: Reduced, values: Values) -> tuple[Float[Array, " rows"], Array]:
    """The initial state, and whether the values are within their ranges."""
    declared = {name: value for name, value in values.items() if not name.endswith(PER_PERSON)}
    return reduced.compactly(reduced.initial, values), reduced.spec.in_range(declared)


class Prober:
    """The model's rates at seeded random states, for some members' values in turn."""

    def __init__(self, spec: Spec, members: Sequence[Values]) -> None:
        self.spec = spec
        self.reduced = Reduced(spec)
        self.random = np.random.default_rng(0)
        self.callers = [Caller(values, eager=True) for values in members]
        sizes = {name: (math.prod(route.shape),) for name, route in spec.routes.items()}
        self._flows = Rows(
            sizes | {n: self.reduced.rows.shapes[r.source] for n, r in spec.routes.items() if r.source in spec.ages}
        )
        self.population = float(np.abs(self.reduced.summed(self.callers[0](start_of, self.reduced)[0])).sum()) or 1.0

    def state(self, present: np.ndarray | bool = True) -> np.ndarray:
        return present * self.population * 10 ** self.random.uniform(-2, 0, self.reduced.rows.size)

    def at(self, x: np.ndarray, member: int = 0, moment: float = _ANY_MOMENT) -> Probe:
        t = self.spec.start + moment * self.spec.horizon
        return self.callers[member % len(self.callers)](_probe, self.reduced, t, x)._replace(flows=self._flows)

    def delayed_parts(self, x: np.ndarray, past: Array) -> dict[str, Array]:
        """The part of each flow's rate at the state `x` that is owed to a past which need not be like that state."""
        return self.callers[0](_delayed_parts, self.reduced, self.spec.start + _ANY_MOMENT * self.spec.horizon, x, past)

    def many(self, count: int, present: np.ndarray | bool = True) -> list[Probe]:
        return [self.at(self.state(present), i, self.random.uniform()) for i in range(count)]

    @cached_property
    def infected(self) -> np.ndarray:
        return self.reduced.mask(self.spec.infected)

    def reads_the_uninfected(self, flows: Sequence[str]) -> bool:
        x = self.state()
        before = self.at(x)
        after = self.at(np.where(self.infected, x, 2 * x))
        return any((before.rate(name) != after.rate(name)).any() for name in flows)


def stand_in(spec: Spec, name: str, random: np.random.Generator) -> np.ndarray:
    """A value with nothing special about it, such as being zero."""
    declared = spec.declaration(name)
    value = np.where(declared.value == 0, 0.1, declared.value) * random.uniform(0.8, 1, np.shape(declared.value))
    return np.clip(value, declared.min, declared.max)


def sampled_members(spec: Spec, batch: Batch) -> list[dict[str, np.ndarray]]:
    """The first member, and each with a parameter's largest value. Traced values have stand-ins."""
    known = {name: concrete(value) for name, value in batch.values.items()}
    columns = [column for name, column in known.items() if name in batch.varying and column is not None]
    members = dict.fromkeys([0, *(int(np.abs(c).argmax()) // (c.size // len(c)) for c in columns)])
    random = np.random.default_rng(0)

    def value(name: str, member: int) -> np.ndarray:
        given = known[name]
        return stand_in(spec, name, random) if given is None else given[member] if name in batch.varying else given

    return [{name: value(name, member) for name in known} for member in members]
