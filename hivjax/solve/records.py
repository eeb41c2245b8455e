"""What a run keeps of each member, and where."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hivjax.model.spec import Spec
from hivjax.numerics.arrays import Array
from hivjax.numerics.layout import Rows

TOTAL = "cumulative_"
_LARGE_STATE = 1024  # numbers. Copying so many into a stacked state and into the records costs more than a map's step
_LARGE_ARRAY = 64  # and the mean size of its compartments, since each operation on one of them is a loop of its own

# Why a run with steps of its own did not end as it should.
FINISHED, SLID, TOO_MANY_EVENTS, OUT_OF_STEPS, OUT_OF_MEMORY, REBOUNDED, LEFT_BEHIND, DELAY_OUT_OF_RANGE = range(8)


class Run(NamedTuple):
    """Results, with members on the last axis."""

    records: Float[Array, "slots rows members"]
    profiles: Float[Array, "slots age_structured ages members"]
    peak: Float[Array, "levels members"]
    error: Float[Array, " members"]  # the summed local error estimates; not finite after an overflow
    failed_at: Float[Array, " members"]  # infinite if nothing went wrong
    ending: Int[Array, " members"]
    steps: Int[Array, " members"]

    def take(self, members: np.ndarray) -> "Run":
        return Run(*(part[..., members] for part in self))

    def put(self, members: np.ndarray, other: "Run") -> None:
        """Overwrite these members' results, which must be NumPy arrays, with those of `other`."""
        for whole, part in zip(self, other):
            np.asarray(whole)[..., members] = part


def is_large_map(spec: Spec) -> bool:
    """Whether its runs record only what was asked for. `MapLoop` steps it, unless members have times of their own."""
    if not spec.dynamics.discrete or spec.dynamics.from_fit or spec.delays or spec.events:
        return False
    times = [time for pulse in spec.pulses.values() for time in (*pulse.at, pulse.every) if time is not None]
    size = sum(map(math.prod, spec.shapes.values()))
    has_fixed_pulses = all(isinstance(time, int | float) for time in times)
    return has_fixed_pulses and size >= max(_LARGE_STATE, _LARGE_ARRAY * len(spec.shapes))


def to_record(spec: Spec, wholes: Iterable[str]) -> tuple[str, ...]:
    """Those of the names that a run does not record unasked. A running total that has no meaning is refused."""
    unasked = () if is_large_map(spec) else spec.initial
    record = tuple(dict.fromkeys(name for name in wholes if name not in unasked))
    for total in running_totals(spec, record):
        spec.require_summable(total.removeprefix(TOTAL))
    return record


def running_totals(spec: Spec, record: tuple[str, ...]) -> tuple[str, ...]:
    """The recorded names that are integrals over time, and so join the state."""
    declared = (*spec.outputs, *spec.routes, *spec.on_request)
    return tuple(name for name in record if name.startswith(TOTAL) and name not in declared)


def level_rows(spec: Spec, record: tuple[str, ...]) -> Rows:
    """The numbers whose error is controlled: compartments, running totals, and totals over age."""
    totals = {name: spec.output_shapes[name] for name in running_totals(spec, record)}
    return Rows({**spec.shapes, **totals, **dict.fromkeys(spec.ages, ())})


def record_rows(spec: Spec, record: tuple[str, ...]) -> Rows:
    unasked = {} if is_large_map(spec) else level_rows(spec, record).shapes
    return Rows(unasked | {name: spec.output_shapes[name] for name in record})
