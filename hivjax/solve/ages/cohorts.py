"""Age structure along characteristics, as ordinary rows of the state.

Those who enter during one step form a cohort, held as masses at the three Gauss nodes of its range of ages. A
finished cohort only ages and shrinks, so nothing diffuses, and a pulse's jump in the profile falls between cohorts.
A compartment's rows are: the cohort being born, a ring of finished cohorts, a ring of merged ones if the plan has it,
the initial density, and the oldest class.
"""

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.numerics.arrays import Array, Values
from hivjax.numerics.compiling.hints import settle
from hivjax.numerics.quadrature import panel_rule
from hivjax.solve.ages.cohort_basis import LAGRANGE, NODES, POSITIONS, WEIGHTS
from hivjax.solve.plan import Frame, Plan
from hivjax.solve.steppers.base import horner

_SLOPES = (np.vander(POSITIONS, NODES - 1, increasing=True) @ (LAGRANGE[1:] * np.arange(1, NODES)[:, None])).T
_LONG_AGO = -1e30
_NARROWEST = 1e-3  # of its step: to fit a cohort into less would magnify its rounding errors


def size(plan: Plan, name: str) -> int:
    return _born_rows(plan) + len(_initial_rule(plan, name)[0]) + 1


def _born_rows(plan: Plan) -> int:
    return NODES * (1 + plan.cohort_slots + plan.merged_slots)


def initial(plan: Plan, name: str, values: Values) -> Array:
    ages, weights = _initial_rule(plan, name)
    people = weights * plan.spec.initial_density(name, jnp.asarray(ages), values)
    return jnp.concatenate([jnp.zeros(_born_rows(plan)), people, jnp.zeros(1)])


def initial_births(plan: Plan, name: str) -> np.ndarray:
    return np.concatenate([np.zeros(_born_rows(plan)), -_initial_rule(plan, name)[0], [_LONG_AGO]])


def _initial_rule(plan: Plan, name: str) -> tuple[Array, Array]:
    structure = plan.spec.ages[name]
    panels = 1 if isinstance(structure.density, int | float) and structure.density == 0 else plan.initial_panels
    # Panels widen with age, because rates and densities change fastest just after entry.
    return panel_rule(structure.max_age * np.linspace(0, 1, panels + 1) ** 2, NODES)


def ages(births: Array, t: Array, h: Array) -> Array:
    return settle(jax.lax.dynamic_update_slice_in_dim(t - births, POSITIONS * h, 0, 0))


def entry(people: Array, inflow: Array, h: Array) -> Array:
    """The change in the cohort being born by entry at age zero, and by ageing within it."""
    return LAGRANGE[0] * inflow + sum(_SLOPES[:, k] * people[k] for k in range(NODES)) / h


def newborn_width(h: Array, fraction: Array) -> Array:
    """The range of ages in the cohort of a step that was cut at this fraction."""
    return h * jnp.where(fraction > 0, jnp.maximum(fraction, _NARROWEST), 0)


def with_newborn_narrowed(y: Array, first: int, fraction: Array) -> Array:
    """Move the cohort in the rows from `first` to the nodes of its `newborn_width`, keeping its three moments."""
    within = POSITIONS[:, None] / jnp.maximum(fraction, _NARROWEST)[None]
    shares = horner(list(LAGRANGE[:, :, None, None]), within[None]).astype(y.dtype)
    return jax.lax.dynamic_update_slice_in_dim(y, (shares * y[None, first : first + NODES]).sum(1), first, 0)


def next_to_leave(plan: Plan, births: Array, step: Array) -> Array:
    """When the cohort was born that the step after `step` moves to the oldest class."""
    return jnp.where(step + 1 < plan.cohort_slots, -jnp.inf, _cohort(births.T, (step + 1) % plan.cohort_slots)[0])


def retire(
    plan: Plan, frame: Frame, people: Array, births: Array, step: Array, end: Array, h: Array
) -> tuple[Array, Array]:
    """File the newborn cohort in the ring. Those who leave the last ring, past `max_age`, join the oldest class."""
    slot = step % plan.cohort_slots
    changes = []
    leaving = _cohort(people, slot)
    if plan.merged_slots:
        merged_slot, merged, merged_births, leaving = _merge(plan, frame, people, births, step)
        changes.append((merged_slot, merged, merged_births))
    changes.append((slot, people[:NODES], end[None] - h[None] * POSITIONS[:, None]))
    changes, leaving = settle((changes, leaving.sum(0, keepdims=True)))
    row = jnp.arange(len(people))[:, None]
    people = jnp.where(row < NODES, 0, jnp.where(row == len(people) - 1, people + leaving, people))
    for where, masses, born in changes:
        people = jax.lax.dynamic_update_slice_in_dim(people, masses, NODES * (1 + where), 0)
        births = jax.lax.dynamic_update_slice_in_dim(births, born.T, NODES * (1 + where), 1)
    return people, births


def _cohort(rows: Array, slot: Array) -> Array:
    return jax.lax.dynamic_slice_in_dim(rows, NODES * (1 + slot), NODES)


def _extent(born: Array) -> tuple[Array, Array]:
    """The latest birth in a cohort, and the length of its range of births."""
    width = (born[0] - born[-1]) / (POSITIONS[-1] - POSITIONS[0])
    return born[0] + POSITIONS[0] * width, width


def _merge(plan: Plan, frame: Frame, people: Array, births: Array, step: Array) -> tuple[Array, Array, Array, Array]:
    """Add the first ring's oldest cohort to a wider one, keeping its total and its mean and variance in age.

    Gives the wider cohort's slot, masses and births, and the masses that had to make room for it.
    """
    oldest = step - plan.cohort_slots
    count = frame.merged_steps
    slot = plan.cohort_slots + oldest // count % plan.merged_slots
    opens = oldest % count == 0
    masses, born = (_cohort(rows, step % plan.cohort_slots) for rows in (people, births.T))
    first_end, first_width = _extent(born)
    last_end = _extent(_cohort(births.T, (step + count - 1) % plan.cohort_slots))[0]
    opened = last_end[None] - (last_end - first_end + first_width)[None] * POSITIONS[:, None]
    wide_births = settle(jnp.where(opens, opened, _cohort(births.T, slot)))
    held = _cohort(people, slot)
    latest, width = _extent(wide_births)
    within = jnp.clip((latest[None] - born) / jnp.where(width > 0, width, 1)[None], 0, 1)
    shares = horner(list(LAGRANGE[:, :, None, None]), within[None]).astype(people.dtype)
    return slot, jnp.where(opens, 0, held) + (shares * masses[None]).sum(1), wide_births, jnp.where(opens, held, 0)


def profile(cohort_ages: Array, people: Array, wanted: Array, thinnest: Array) -> Array:
    """The density at the `wanted` ages, from the parabola that each cohort's three masses define."""
    nodes = cohort_ages[:-1].reshape(-1, NODES)
    masses = people[:-1].reshape(-1, NODES)
    width = (nodes[:, -1] - nodes[:, 0]) / (POSITIONS[-1] - POSITIONS[0])
    young_end = nodes[:, 0] - POSITIONS[0] * width
    outside = jnp.abs(wanted[:, None] + thinnest - (young_end + width / 2)[None]) - width[None] / 2
    cohort = jnp.argmin(jnp.where(width[None] > thinnest, outside, jnp.inf), axis=1)
    basis = jnp.vander((wanted - young_end[cohort]) / width[cohort], NODES, increasing=True) @ LAGRANGE
    return jnp.sum(basis * masses[cohort] / WEIGHTS[None], axis=1) / width[cohort]
