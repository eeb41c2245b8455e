"""Where the run of a large map stops, for a pulse or an output. Between stops it only takes steps."""

import math
from functools import lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from hivjax.model.spec import Spec
from hivjax.model.values import constants
from hivjax.numerics.arrays import Array
from hivjax.numerics.compiling.devices import on_host
from hivjax.numerics.layout import bucket
from hivjax.solve.grid import begin_steps
from hivjax.solve.request import Request
from hivjax.solve.switches.breakpoints import NO_PULSE, pulse_times

NO_OUTPUT = -1
_LONGEST_STRIDE = 16  # steps. Failures are dated to a stop, and reverse mode keeps all that lies between two
_LEAST_CAPACITY = 1024  # stops, so that runs of different lengths share their compiled code


class Stop(NamedTuple):
    """An opening pulse, then some steps, then another pulse, then an output. Any of them may be absent."""

    opening: Array = np.array(NO_PULSE)
    first_step: Array = np.array(0)
    steps: Array = np.array(0)
    closing: Array = np.array(NO_PULSE)
    slot: Array = np.array(NO_OUTPUT)
    into_step: Array = np.array(0.0)  # the time from the end of the steps to the output


class Stops(NamedTuple):
    columns: Stop  # with an entry for each stop, and then padding
    used: Int[Array, ""]


class Stride(NamedTuple):
    """What is compiled in of the stops. Reverse mode needs the two numbers, which otherwise are None."""

    steps: int | None  # of each stop that has any
    stops: int | None
    reads_within_steps: bool

    @property
    def is_differentiable(self) -> bool:
        return self.stops is not None


def stops_of(request: Request, tick: float, differentiable: bool) -> tuple[Stops, Stride]:
    counts = request.pulse_counts(request.span)
    outputs = tuple(request.outputs.tolist())
    listed, steps = _listed(request.spec, counts, request.t0, tick, request.resumed, outputs, request.time_scale)
    capacity = len(listed) if differentiable else bucket(len(listed), _LEAST_CAPACITY, 16)
    padded = Stop(*np.pad(listed, [(0, capacity - len(listed)), (0, 0)]).T)
    columns = Stop(*np.array(padded, np.int32))._replace(into_step=padded.into_step)
    stride = Stride(
        steps=steps if differentiable else None,
        stops=len(listed) if differentiable else None,
        reads_within_steps=bool(np.any(padded.into_step)),
    )
    return Stops(columns, np.array(len(listed), np.int32)), stride


@lru_cache(maxsize=64)
def _listed(
    spec: Spec, counts: tuple[int, ...], t0: float, tick: float, resumed: bool, outputs: tuple[float, ...], scale: float
) -> tuple[Float[np.ndarray, "stops fields"], int]:
    """The stops as rows of `Stop`, and the number of steps in a stride."""
    h = spec.dynamics.discrete
    assert h is not None
    is_opening = [pulse.follows_outputs for pulse in spec.pulses.values()]
    happenings: list[tuple[float, int, dict]] = []  # the time, the steps before it, and what it is
    for time, index in _firings(spec, counts, t0, tick, resumed):
        if 0 <= time <= outputs[-1]:
            happenings.append((time, round(time / h), {"opening" if is_opening[index] else "closing": index}))
    for slot, (time, is_on_step) in enumerate(zip(outputs, begin_steps(np.array(outputs), h, scale))):
        step = round(time / h) if is_on_step else math.floor(time / h)
        happenings.append((time, step, {"slot": slot, "into_step": 0.0 if is_on_step else time - step * h}))
    common = math.gcd(*(step for _, step, _ in happenings))
    stride = max(length for length in range(1, _LONGEST_STRIDE + 1) if common % length == 0)

    stops = [Stop()]
    done = 0
    for _, step, what in sorted(happenings, key=lambda happening: happening[0]):
        for first in range(done, step, stride):
            _add(stops, first, {"steps": stride})
        done = step
        _add(stops, done, what)
    return np.array(stops, float), stride


def _add(stops: list[Stop], step: int, what: dict) -> None:
    """Add these fields to the last stop if that keeps the order of things, and otherwise to a new one.

    The fields of a `Stop` are in the order in which they happen, and so are those of `what`.
    """
    later = Stop._fields[Stop._fields.index(next(iter(what))) :]
    if any(getattr(stops[-1], field) != getattr(Stop(), field) for field in later if field != "first_step"):
        stops.append(Stop(first_step=np.array(step)))
    stops[-1] = stops[-1]._replace(**what)


def _firings(spec: Spec, counts: tuple[int, ...], t0: float, tick: float, resumed: bool) -> list[tuple[float, int]]:
    """The time and the index of each pulse, as the other loops have them."""
    if not spec.pulses:
        return []
    with jax.ensure_compile_time_eval(), on_host():
        times, indices = _pulse_times(spec, counts, t0, tick, resumed)
    return list(zip(np.asarray(times).tolist(), np.asarray(indices).tolist()))


@partial(jax.jit, static_argnums=(0, 1, 4))
def _pulse_times(spec: Spec, counts: tuple[int, ...], t0: Array, tick: Array, resumed: bool) -> tuple[Array, Array]:
    series, indices = pulse_times(spec, counts, constants({}), t0, tick, resumed)
    return jnp.concatenate(series), jnp.array(indices)
