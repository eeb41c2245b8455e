"""What a run keeps of each member, and where."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from hivjax.model.spec import Spec
from hivjax.numerics.arrays import Array
from hivjax.numerics.layout import Rows

TOTAL = "cumulative_"

# Why a run with steps of its own did not end as it should.
FINISHED, SLID, TOO_MANY_EVENTS, OUT_OF_STEPS, OUT_OF_MEMORY, REBOUNDED, LEFT_BEHIND = range(7)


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


def running_totals(spec: Spec, record: tuple[str, ...]) -> tuple[str, ...]:
    """The recorded names that are integrals over time, and so join the state."""
    declared = (*spec.outputs, *spec.routes, *spec.on_request)
    return tuple(name for name in record if name.startswith(TOTAL) and name not in declared)


def level_rows(spec: Spec, record: tuple[str, ...]) -> Rows:
    """The numbers whose error is controlled: compartments, running totals, and totals over age."""
    totals = {name: spec.output_shapes[name] for name in running_totals(spec, record)}
    return Rows({**spec.shapes, **totals, **dict.fromkeys(spec.ages, ())})


def record_rows(spec: Spec, record: tuple[str, ...]) -> Rows:
    return Rows(level_rows(spec, record).shapes | {name: spec.output_shapes[name] for name in record})
