"""One member's adjoint equations, solved backwards by the implicit midpoint rule. It shares no step with the search.

With the state z (compartments and running totals), the delays d = sum_k w_k s(t - tau_k), and the outputs g whose
multipliers have the density eta, the Hamiltonian is

    H = lambda . z' + eta . g + r . s,    where r(t) = sum_k w_k dH/dd (t + tau_k), and dH/dd is 0 after the end.

Then lambda' = -dH/dz, and lambda jumps by mu . dg/dz where a multiplier or a terminal weight has the mass mu.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hivjax.decide.control.posing.schedules import Target
from hivjax.model.spec import Spec
from hivjax.model.values import constants, evaluate
from hivjax.numerics import lu
from hivjax.numerics.arrays import Array, Values
from hivjax.numerics.layout import Rows
from hivjax.solve.equations.right_side import Instant, RightSide
from hivjax.solve.records import level_rows, running_totals

_PASSES_FOR_DELAYS = 3  # a lag that is shorter than a step reads that step's own result; each pass gains an order


class Course(NamedTuple):
    """The run at some times."""

    t: Float[Array, " times"]
    state: Float[Array, "times rows"]
    past: Values
    weights: Float[Array, "times outputs"]  # the masses at nodes, and the densities at midpoints


class Hamiltonian(NamedTuple):
    """Times the step's length, at each midpoint, as a function of one control with the others as scheduled."""

    at_levels: Float[Array, "steps controls levels"]  # less its value at the schedule
    slope: Float[Array, "steps controls"]
    curvature: Float[Array, "steps controls"]


@dataclass(frozen=True)
class Equations:
    """What is compiled in."""

    spec: Spec
    targets: tuple[Target, ...]
    outputs: tuple[str, ...]
    panels: int  # of the quadrature over a distributed delay

    @cached_property
    def totals(self) -> tuple[str, ...]:
        return running_totals(self.spec, tuple(dict.fromkeys(self.spec.selected(name)[0] for name in self.outputs)))

    @cached_property
    def rows(self) -> Rows:
        return level_rows(self.spec, self.totals)

    def terms(self, values: Values, t: Array, z: Array, past: Values, shifts: Array) -> tuple[Array, Array, Values]:
        """z', g and s, with each control moved by its shift."""
        spec = self.spec
        coefficients = spec.coefficients_at(t, values)
        for index, target in enumerate(self.targets):
            coefficients[target.parameter] += target.mask * shifts[index]
        state = self.rows.named(z)
        instant = Instant(t=t, ages={}, state=state, coefficients=coefficients, past=past, values=values)
        right = RightSide.at(spec, self.totals, instant)
        seen = spec.observe(*instant.arguments(spec)) | state
        outputs = [jnp.sum(seen[whole][position]) for whole, position in map(spec.selected, self.outputs)]
        change = jnp.concatenate(self.rows.in_parts(right.change, float))
        return change, jnp.stack(outputs), dict(zip(spec.delays, right.signals))


@partial(jax.jit, static_argnums=0)
def solved_backwards(
    equations: Equations,
    values: Values,
    nodes: Course,
    midpoints: Course,
    shifts: Float[Array, "steps controls levels"],
) -> tuple[Float[Array, "nodes rows"], Hamiltonian]:
    """The adjoints just before each node, and the Hamiltonian with each control moved by its `shifts`."""
    spec = equations.spec
    unmoved = jnp.zeros(len(equations.targets))
    p = constants(values)
    rules = {}
    for name, delay in spec.delays.items():
        edges = jnp.stack([evaluate(edge, p) for edge in delay.kernel.edges])
        rules[name] = delay.kernel.rule(p, edges, equations.panels, jnp.zeros(0))

    def jump(node: Course) -> tuple[Array, Values]:
        def weighted(z: Array, past: Values) -> Array:
            return node.weights @ equations.terms(values, node.t, z, past, unmoved)[1]

        slopes = jax.grad(weighted, (0, 1))(node.state, node.past)
        # An output may have no slope at a time when it has no weight.
        return jax.tree.map(lambda slope: jnp.where(node.weights.any(), slope, 0), slopes)

    state_jumps, past_jumps = jax.vmap(jump)(nodes)

    def advanced(name: str, tail: Array, n: Array) -> Array:
        """The integral of r over step n. `tail` is that of dH/dd from each node to the end, which has no jumps."""
        lags, weights = rules[name]
        times = jnp.stack([nodes.t[n], nodes.t[n + 1]])[:, None] + lags
        index = jnp.clip(jnp.searchsorted(nodes.t, times, side="right") - 1, 0, len(nodes.t) - 2)
        share = jnp.minimum((times - nodes.t[index]) / (nodes.t[index + 1] - nodes.t[index]), 1)
        share = share.reshape(*share.shape, *[1] * (tail.ndim - 1))
        early, late = (1 - share) * tail[index] + share * tail[index + 1]
        return jnp.tensordot(weights, early - late, 1)

    def step(carry: tuple[Array, Values], n: Array) -> tuple[tuple[Array, Values], tuple[Array, Hamiltonian]]:
        after, dH_dd_to_end = carry
        h = nodes.t[n + 1] - nodes.t[n]
        now = jax.tree.map(lambda leaf: leaf[n], midpoints)

        def hamiltonian(z: Array, past: Values, moved: Array, adjoint: Array, r_in_step: Values) -> Array:
            change, outputs, signals = equations.terms(values, now.t, z, past, moved)
            through_delays = sum(jnp.vdot(r_in_step[name], signals[name]) for name in spec.delays)
            return h * (adjoint @ change + now.weights @ outputs) + through_delays

        def with_step(dH_dd_in_step: Values) -> Values:
            """The integrals of dH/dd from each node to the end, with this step's part added."""
            return {
                name: jnp.asarray(own).at[n].set(own[n + 1] + past_jumps[name][n + 1] + dH_dd_in_step[name])
                for name, own in dH_dd_to_end.items()
            }

        # (I - h/2 J^T) middle = after + forcing / 2, and then before = 2 middle - after.
        jacobian = jax.jacfwd(lambda z: equations.terms(values, now.t, z, now.past, unmoved)[0])(now.state)
        matrix = jnp.eye(len(after)) - h / 2 * jacobian.T
        factors = lu.factorise(matrix)
        updated = with_step(dict.fromkeys(spec.delays, jnp.zeros(())))
        for _ in range(_PASSES_FOR_DELAYS if spec.delays else 1):
            r_in_step = {name: advanced(name, tail, n) for name, tail in updated.items()}
            forcing = jax.grad(hamiltonian)(now.state, now.past, unmoved, jnp.zeros_like(after), r_in_step)
            middle = lu.solve(matrix, factors, after + forcing / 2)
            updated = with_step(jax.grad(hamiltonian, 1)(now.state, now.past, unmoved, middle, r_in_step))
        before = 2 * middle - after + state_jumps[n]

        def of_control(direction: Array, own_shifts: Array) -> Hamiltonian:
            def moved_by(shift: Array) -> Array:
                return hamiltonian(now.state, now.past, shift * direction, middle, r_in_step)

            slope, curvature = jax.value_and_grad(jax.grad(moved_by))(0.0)
            return Hamiltonian(jax.vmap(moved_by)(own_shifts) - moved_by(jnp.zeros(())), slope, curvature)

        return (before, updated), (before, jax.vmap(of_control)(jnp.eye(len(unmoved)), shifts[n]))

    last = (state_jumps[-1], jax.tree.map(jnp.zeros_like, past_jumps))
    adjoints, hamiltonians = jax.lax.scan(step, last, np.arange(len(nodes.t) - 1), reverse=True)[1]
    return jnp.concatenate([adjoints, state_jumps[-1:]]), hamiltonians
