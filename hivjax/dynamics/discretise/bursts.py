"""Whether a grid's nodes see a model's rates. Two grids that both miss a short burst would agree with each other."""

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.dynamics.discretise.grid import Grid
from hivjax.model.spec import Spec
from hivjax.model.structure import periodicity
from hivjax.numerics.arrays import Array, Values
from hivjax.numerics.compiling.caller import Caller
from hivjax.numerics.quadrature import panel_rule

_PANELS = 128  # at least, in a period
_PANEL_NODES = 8  # so a burst that lasts a thousandth of the period is seen
_SEEN = 1e-3  # the relative error in a mean rate up to which two grids can be trusted to disagree


def _has_true_means(spec: Spec, values: Values, origin: Array, edges: Array, times: Array, mass: Array) -> Array:
    values, origin, edges, times, mass = jax.lax.stop_gradient((values, origin, edges, times, mass))

    def integral(times: Array, weights: Array) -> Array:
        return weights @ jax.vmap(lambda t: jnp.abs(periodicity.sampled_rates(spec, values, origin + t)))(times)

    true = integral(*panel_rule(jnp.sort(edges), _PANEL_NODES))
    return ~jnp.any(jnp.abs(integral(times, mass) - true) > _SEEN * true)


def sees_the_rates(spec: Spec, call: Caller, grid: Grid) -> Array:
    """Whether the nodes give the mean rates that far more times do."""
    if spec.dynamics.discrete or not periodicity.reads_the_clock(spec):
        return np.array(True)
    xp = np if call.eager else jnp
    edges = xp.concatenate([grid.starts, grid.period * np.linspace(0, 1, _PANELS + 1)])
    return call(_has_true_means, spec, spec.start - grid.lag, edges, grid.times, grid.mass)
