"""What decisions count: infections, and any output."""

from collections.abc import Callable
from typing import TypeAlias

import jax.numpy as jnp

from hivjax.model.batch import Batch
from hivjax.model.parts import Cohorts
from hivjax.model.spec import Spec
from hivjax.model.structure.facts import structure_of
from hivjax.model.values import Names, call_with
from hivjax.numerics.arrays import Array

Integrand: TypeAlias = Callable[[Array, Names, Names, Names], Array]  # of `(t, y, p, flow)`, as an output is


def infection_flows(spec: Spec, batch: Batch) -> list[str]:
    """The flows that are counted as infections."""
    marked = [name for name, route in spec.routes.items() if route.new_infection]
    if not spec.infected or not marked:
        return marked
    if spec.delays:  # a marked flow may only move on, after a delay, those who were already counted
        return list(structure_of(spec, batch, with_conserved=False).infections)
    return [name for name in marked if spec.routes[name].target in spec.infected]


def summed(spec: Spec, name: str) -> Integrand:
    """The sum of the entries of a compartment, a flow or an output, or of a part of one."""
    whole, position = spec.selected(name)
    spec.require_summable(name)
    declared = {**spec.on_request, **spec.outputs}.get(whole)
    is_compartment = whole in spec.initial
    strata = spec.strata
    flows = [whole]
    if declared is None and not is_compartment and whole not in spec.routes:  # an inflow at age zero
        flows = [flow for flow, route in spec.routes.items() if f"{route.target}_inflow" == whole]

    def total(t: Array, y: Names, p: Names, flow: Names) -> Array:
        if is_compartment:
            people: Array | Cohorts = y[whole]
            return people.total if isinstance(people, Cohorts) else jnp.sum(people[position])
        if declared is not None:
            return jnp.sum(strata.filled(whole, jnp.asarray(call_with(declared, t, y, p, flow)))[position])
        return sum((jnp.sum(flow[name][position]) for name in flows), jnp.zeros(()))

    return total
