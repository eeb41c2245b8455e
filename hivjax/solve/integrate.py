"""The loop over steps for one tile of members."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from hivjax.model.values import Array, Values
from hivjax.solve import cohorts
from hivjax.solve.layout import Rows
from hivjax.solve.march import Carry, March
from hivjax.solve.plan import Frame, Plan
from hivjax.solve.system import record_rows

_STORED_BYTES = 2**26  # reverse mode keeps every step of a tile up to about this size, and recomputes beyond it


class Run(NamedTuple):
    """Results, with members on the last axis."""

    records: Array  # (slots, rows, members)
    profiles: Array  # (slots, age-structured compartments, ages, members)
    peak: Array  # (levels, members)
    error: Array  # the summed local error estimates; not finite after an overflow
    failed_at: Array  # infinite if nothing went wrong


def integrate(plan: Plan, values: Values, frame: Frame) -> Run:
    march = March(plan, frame, values)
    carry, records = (_looped if plan.steps is None else _scanned)(march)
    size = record_rows(plan.spec, plan.record).size
    finite = jnp.isfinite(carry.y).all(0) & jnp.isfinite(carry.watch.error).all(0)
    return Run(
        records[:, :size],
        _profiles(march, records[:, march.system.levels.size :]),
        carry.watch.peak,
        jnp.where(finite, carry.watch.error.max(0), jnp.inf),
        carry.watch.failed_at.min(0),
    )


def _looped(march: March) -> tuple[Carry, Array]:
    """A loop whose length is a run-time number, so that trying another grid needs no new compilation."""
    members, slots = march.system.members, march.plan.slots + 1  # the last slot takes the steps beyond the end
    rows = march.system.levels.size + march.system.seen.size
    shared = len(march.breaks) == 1

    def body(n: Array, state: tuple[Carry, Array]) -> tuple[Carry, Array]:
        carry, slot, record = march.step(state[0], n)
        if shared:
            return carry, jax.lax.dynamic_update_index_in_dim(state[1], record, slot[0], 0)
        index = slot * members + jnp.arange(members, dtype=jnp.int32)
        return carry, state[1].at[index].set(record.T, unique_indices=True, mode="promise_in_bounds")

    empty = jnp.zeros((slots, rows, members) if shared else (slots * members, rows), march.plan.dtype)
    carry, records = jax.lax.fori_loop(jnp.int32(0), march.frame.steps, body, (march.start(), empty))
    return carry, (records if shared else records.reshape(slots, members, rows).swapaxes(1, 2))[:-1]


def _scanned(march: March) -> tuple[Carry, Array]:
    """A scan, for differentiation. Long runs are cut into about sqrt(steps) chunks that reverse mode recomputes."""
    plan, start = march.plan, march.start()
    assert plan.steps is not None

    def step(carry: Carry, n: Array) -> tuple[Carry, Array]:
        carry, _, record = march.step(carry, n)
        return carry, record

    lookups = 6 * sum(4 * (panels + plan.cuts) if panels else 1 for panels in plan.panels) * march.past.width
    if 8 * plan.steps * (4 * start.y.size + 2 * lookups * march.system.members) <= _STORED_BYTES:
        carry, records = jax.lax.scan(step, start, jnp.arange(plan.steps, dtype=jnp.int32))
    else:
        length = math.isqrt(plan.steps - 1) + 1
        numbers = jnp.arange(math.ceil(plan.steps / length) * length, dtype=jnp.int32).reshape(-1, length)
        chunk = jax.checkpoint(lambda carry, chunk: jax.lax.scan(step, carry, chunk), prevent_cse=False)
        carry, records = jax.lax.scan(chunk, start, numbers)
        records = records.reshape(-1, *records.shape[2:])
    nodes = jnp.searchsorted(march.frame.slots, jnp.arange(plan.slots), side="right") - 1
    times = jnp.asarray(march.frame.nodes)[nodes]
    method = "compare_all" if march.breaks.shape[1] <= 32 else "scan"
    passed = jax.vmap(lambda own: jnp.searchsorted(own, times, side="right", method=method), out_axes=1)(march.breaks)
    steps = nodes[:, None] + passed
    if len(march.breaks) == 1:
        return carry, records[steps[:, 0]]
    return carry, jnp.take_along_axis(records, steps[:, None], axis=0, mode="promise_in_bounds")


def _profiles(march: March, seen: Array) -> Array:
    plan = march.plan
    if not plan.profile_ages:
        return jnp.zeros((0, 0, 0, march.system.members))
    rows: Rows = march.system.seen

    def at_one_time(record: Array) -> Array:
        blocks = rows.split(record)
        profile = jax.vmap(lambda a, m: cohorts.profile(a, m, march.frame.ages, 64 * march.frame.tick), out_axes=1)
        return jnp.stack([profile(blocks[f"{name} ages"], blocks[f"{name} people"]) for name in plan.spec.ages])

    return jax.lax.map(at_one_time, seen)
