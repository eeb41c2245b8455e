"""The flows as streams of events: one for each entry of a flow, or for all the flows that happen together."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from hivjax.errors import ModelError
from hivjax.model.flows import Flow
from hivjax.model.spec import Spec
from hivjax.model.structure.joins import OUTSIDE, ends_of
from hivjax.numerics.arrays import Array
from hivjax.numerics.layout import Rows


@dataclass(frozen=True, eq=False)
class Streams:
    """A *move* is what one event of a stream does to one row of the state."""

    spec: Spec
    state: Rows
    streams: Rows  # by the name of the flow, or of the events that several flows name
    stream: Int[np.ndarray, " moves"]
    row: Int[np.ndarray, " moves"]
    sign: Float[np.ndarray, " moves"]
    entry: Int[np.ndarray, " moves"]  # among the entries of all flows, which holds its size

    @property
    def count(self) -> int:
        return self.streams.size

    @cached_property
    def moves_by_stream(self) -> Int[np.ndarray, "streams most"]:
        """Padded with -1."""
        listed: list[list[int]] = [[] for _ in range(self.count)]
        for move, stream in enumerate(self.stream.tolist()):
            listed[stream].append(move)
        most = max(map(len, listed), default=0)
        return np.array([own + [-1] * (most - len(own)) for own in listed], int)

    @cached_property
    def is_of_changes(self) -> Bool[np.ndarray, " moves"]:
        routes = self.spec.routes
        return np.repeat([r.events in routes for r in routes.values()], [math.prod(r.shape) for r in routes.values()])[
            self.entry
        ]

    def rates(self, flows: Mapping[str, Flow]) -> Float[Array, " streams"]:
        by_name = {name: flow.rate for name, flow in flows.items() if flow.events is None}
        by_name |= {flow.events.name: flow.events.rate for flow in flows.values() if flow.events is not None}
        return flat([by_name[name] for name in self.streams.shapes])

    def sizes(self, flows: Mapping[str, Flow]) -> Float[Array, " moves"]:
        """By how much each move changes its row."""
        return self.sign * flat(list(sizes_by_flow(flows).values()))[self.entry]

    def stream_name(self, stream: int) -> str:
        return _entry_name(self.spec, self.streams, stream)

    def row_name(self, row: int) -> str:
        return _entry_name(self.spec, self.state, row)


def flat(arrays: list[Array]) -> Array:
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(array).astype(float) for array in arrays)])


def sizes_by_flow(flows: Mapping[str, Flow]) -> dict[str, Array]:
    """How many each entry of each flow moves in one event."""
    return {
        name: jnp.broadcast_to(1.0 if flow.events is None else flow.events.size, jnp.shape(flow.rate))
        for name, flow in flows.items()
    }


def _entry_name(spec: Spec, rows: Rows, index: int) -> str:
    name = next(name for name, span in rows.spans.items() if span.start <= index < span.stop)
    return list(spec.all_strata.entries(name, rows.shapes[name]))[index - rows.spans[name].start]


def require_plain_memory(spec: Spec, needed_by: str) -> None:
    """No model of chance has a fractional order, or a delay that varies."""
    if spec.is_fractional:
        raise ModelError(
            f"{needed_by} cannot take a `fractional_order`, since the flows are then not the rates at which the "
            "compartments change. Remove it, or use hj.simulate."
        )
    for name, delay in spec.delays.items():
        if delay.kernel in spec.varying:
            raise ModelError(
                f"{needed_by} cannot take the delay {_delay_name(spec, name)}, whose length varies. Write it as a "
                "chain of stages, or use hj.simulate."
            )


def require_events(spec: Spec, needed_by: str) -> None:
    """That the flows can be read as events which depend on the present alone."""
    require_plain_memory(spec, needed_by)
    obstacles = [f"the delay {_delay_name(spec, name)}. Write it as a chain of stages" for name in spec.delays]
    obstacles += [f"the age-structured compartment {name!r}. Write it as a chain of stages" for name in spec.ages]
    obstacles += ["a map, which has no time between its steps. Remove `discrete`"] * bool(spec.dynamics.discrete)
    obstacles += [
        f"the flow {name!r}, which is only a balance of gains and losses, as an equation, a rate rule or a reversible "
        "reaction is. Write each kind of event under [flows], without `event = false`"
        for name, route in spec.routes.items()
        if route.is_net
    ]
    if obstacles:
        raise ModelError(f"{needed_by} cannot take {obstacles[0]}.")


def _delay_name(spec: Spec, name: str) -> str:
    """A file's delays have no names of the user's."""
    of = spec.delays[name].of
    return repr(name) if not name.startswith("_") else f"of {of!r}" if isinstance(of, str) else "in lag() or spread()"


@lru_cache(maxsize=256)
def streams_of(spec: Spec) -> Streams:
    routes = spec.routes
    state = Rows(spec.shapes)
    owners = {name: route.events or name for name, route in routes.items()}
    streams = Rows({owner: routes.get(owner, routes[name]).shape for name, owner in owners.items()})
    entries = Rows({name: route.shape for name, route in routes.items()})
    moves = [np.zeros((4, 0), int)]
    for name, route in routes.items():
        own = streams.numbers(owners[name])
        entry = entries.numbers(name)
        for sign, end in zip((-1, 1), ends_of(state, route)):
            listed = np.reshape(np.broadcast_arrays(own, end, sign, entry), (4, math.prod(route.shape)))
            moves.append(listed[:, listed[1] != OUTSIDE])
    stream, row, sign, entry = np.concatenate(moves, axis=1)
    return Streams(spec, state, streams, stream, row, sign.astype(float), entry)


def net_changes(streams: Streams, sizes: Float[Array, " moves"]) -> Float[Array, "streams rows"]:
    places = streams.stream * streams.state.size + streams.row
    return jax.ops.segment_sum(sizes, places, streams.count * streams.state.size).reshape(streams.count, -1)
