"""Age structure along characteristics, as ordinary rows of the state.

Those who enter during one step form a cohort, held as masses at the three Gauss nodes of its range of ages. A
finished cohort only ages and shrinks, so nothing diffuses, and a pulse's jump in the profile falls between cohorts.
A compartment's rows are: the cohort being born, a ring of finished cohorts, the initial density, the oldest class.
"""

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.model.kernels import gauss, panel_rule
from hivjax.model.values import Array, Values
from hivjax.solve.layout import settle
from hivjax.solve.plan import Plan

NODES = 3
_AT, _WEIGHTS = gauss(NODES)
_LAGRANGE = np.linalg.inv(np.vander(_AT, increasing=True))  # column g: coefficients of the g-th basis polynomial
_SLOPES = (np.vander(_AT, NODES - 1, increasing=True) @ (_LAGRANGE[1:] * np.arange(1, NODES)[:, None])).T
_LONG_AGO = -1e30


def size(plan: Plan) -> int:
    return NODES * (1 + plan.cohort_slots + plan.initial_panels) + 1


def initial(plan: Plan, name: str, values: Values) -> Array:
    ages, weights = _initial_rule(plan, name)
    people = weights * plan.spec.initial_density(name, jnp.asarray(ages), values)
    return jnp.concatenate([jnp.zeros(NODES * (1 + plan.cohort_slots)), people, jnp.zeros(1)])


def initial_births(plan: Plan, name: str) -> np.ndarray:
    return np.concatenate([np.zeros(NODES * (1 + plan.cohort_slots)), -_initial_rule(plan, name)[0], [_LONG_AGO]])


def _initial_rule(plan: Plan, name: str) -> tuple[np.ndarray, np.ndarray]:
    # Panels widen with age, because rates and densities change fastest just after entry.
    return panel_rule(plan.spec.ages[name].max_age * np.linspace(0, 1, plan.initial_panels + 1) ** 2, NODES)


def ages(births: Array, t: Array, h: Array) -> Array:
    return settle(jax.lax.dynamic_update_slice_in_dim(t - births, _AT * h, 0, 0))


def entry(people: Array, inflow: Array, h: Array) -> Array:
    """The change in the cohort being born by entry at age zero, and by ageing within it."""
    return _LAGRANGE[0] * inflow + sum(_SLOPES[:, k] * people[k] for k in range(NODES)) / h


def retire(people: Array, slot: Array) -> Array:
    """File the newborn cohort in the ring. The one it replaces, past `max_age` by then, joins the oldest class."""
    row = jnp.arange(len(people))[:, None]
    replaced = jax.lax.dynamic_slice_in_dim(people, NODES * (1 + slot), NODES).sum(0, keepdims=True)
    kept = jnp.where(row < NODES, 0, jnp.where(row == len(people) - 1, people + replaced, people))
    return jax.lax.dynamic_update_slice_in_dim(kept, people[:NODES], NODES * (1 + slot), 0)


def record_births(births: Array, slot: Array, end: Array, h: Array) -> Array:
    born = end[:, None] - h[:, None] * _AT[None]
    return jax.lax.dynamic_update_slice_in_dim(births, born, NODES * (1 + slot), 1)


def profile(cohort_ages: Array, people: Array, wanted: Array, thinnest: Array) -> Array:
    """The density at the `wanted` ages, from the parabola that each cohort's three masses define."""
    nodes, masses = cohort_ages[:-1].reshape(-1, NODES), people[:-1].reshape(-1, NODES)
    width = (nodes[:, -1] - nodes[:, 0]) / (_AT[-1] - _AT[0])
    young_end = nodes[:, 0] - _AT[0] * width
    outside = jnp.abs(wanted[:, None] + thinnest - (young_end + width / 2)[None]) - width[None] / 2
    cohort = jnp.argmin(jnp.where(width[None] > thinnest, outside, jnp.inf), axis=1)
    basis = jnp.vander((wanted - young_end[cohort]) / width[cohort], NODES, increasing=True) @ _LAGRANGE
    return jnp.sum(basis * masses[cohort] / _WEIGHTS[None], axis=1) / width[cohort]
