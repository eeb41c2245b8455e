"""One tile of members from its start to its last output."""

from functools import partial

import jax
import jax.numpy as jnp

from hivjax.model.kernels import Window
from hivjax.numerics.arrays import Array, Values
from hivjax.numerics.layout import Rows, each_member
from hivjax.solve.ages import cohorts
from hivjax.solve.equations.system import System
from hivjax.solve.loops.adaptive import AdaptiveLoop
from hivjax.solve.loops.large_map import run_large_map
from hivjax.solve.loops.shared_grid import GridLoop
from hivjax.solve.memory import chains
from hivjax.solve.plan import OWN_START, Frame, Plan
from hivjax.solve.records import FINISHED, Run, is_large_map, record_rows

_THINNEST_COHORT = 64  # in ticks; the sliver between two breakpoints that coincide has no density of its own


def integrate(plan: Plan, values: Values, frame: Frame) -> Run:
    if plan.stride:
        return run_large_map(plan, frame, values)
    if frame.t0.ndim:
        values = {**values, OWN_START: frame.t0}
    for index, (kernel, chain) in enumerate(zip(plan.spec.kernels, frame.chains)):
        if chain is not None and isinstance(kernel, Window):
            gains, rate = each_member(partial(chain.of_member, kernel), values)
            values = {**values, chains.gains_of(index): gains, chains.rate_of(index): rate}
    loop = AdaptiveLoop(plan, frame, values) if plan.adaptive else GridLoop(plan, frame, values)
    records, y, watch, ending, steps = loop.run()
    finite = jnp.isfinite(y).all(0) & jnp.isfinite(watch.error).all(0)
    failed_at = watch.failed_at
    if watch.trough is not None:  # a chain's kernel dips below zero, which may take an empty compartment with it
        misfit = jnp.array([chain.misfit for chain in frame.chains if chain is not None]).max()
        is_shallow = watch.trough >= -misfit * watch.peak
        failed_at = jnp.where(is_shallow & finite & (ending == FINISHED), jnp.inf, failed_at)
    return Run(
        records=_asked_for(loop.system, records),
        profiles=_profiles(loop.system, records[:, loop.system.levels.size :]),
        peak=watch.peak,
        error=jnp.where(finite, watch.error.max(0), jnp.inf),
        failed_at=failed_at.min(0),
        ending=ending,
        steps=steps,
    )


def _asked_for(system: System, records: Array) -> Array:
    """The loops record all levels and then what is seen, which includes the cohorts of any profiles."""
    plan = system.plan
    asked = record_rows(plan.spec, plan.record)
    if not is_large_map(plan.spec):
        return records[:, : asked.size]
    spans = Rows(system.levels.shapes | system.seen.shapes).spans
    return jnp.concatenate([records[:, spans[name]] for name in asked.shapes], axis=1)


def _profiles(system: System, seen: Array) -> Array:
    frame = system.frame
    if not system.plan.profile_ages:
        return jnp.zeros((0, 0, 0, system.members))

    def profile(ages: Array, people: Array) -> Array:
        return cohorts.profile(ages, people, frame.ages, _THINNEST_COHORT * frame.tick)

    def at_one_time(record: Array) -> Array:
        blocks = system.seen.split(record)
        each = jax.vmap(profile, out_axes=1)
        return jnp.stack([each(blocks[f"{name} ages"], blocks[f"{name} people"]) for name in system.spec.ages])

    return jax.lax.map(at_one_time, seen)
