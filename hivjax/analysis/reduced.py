"""A model as a finite system of equations on one flat state vector.

An age-structured compartment becomes its moments against the Lagrange polynomials of Chebyshev nodes in age. The
error then depends on how smooth the rates are in age, and not on the jumps that pulses leave in the profile.
"""

from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np

from hivjax.model.kernels import panel_rule
from hivjax.model.parts import Cohorts, Pulse
from hivjax.model.spec import Spec
from hivjax.model.values import Array, Values
from hivjax.solve.layout import Rows

_CROWDING = 1 / 20  # half of the age nodes fall in about this first part of the range


def chebyshev(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Chebyshev-Lobatto nodes on [0, 1], their barycentric weights and their differentiation matrix."""
    nodes = (1 - np.cos(np.pi * np.arange(count) / (count - 1))) / 2
    weights = (-1.0) ** np.arange(count)
    weights[[0, -1]] /= 2
    slopes = weights[None] / weights[:, None] / (nodes[:, None] - nodes[None] + np.eye(count))
    return nodes, weights, slopes - np.diag(slopes.sum(1))


def interpolation(nodes: np.ndarray, weights: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The Lagrange polynomials at the points `at`, as (points, nodes)."""
    gaps = at[:, None] - nodes[None]
    terms = weights[None] / np.where(gaps == 0, 1e-200, gaps)
    return terms / terms.sum(1, keepdims=True)


class Reduced:
    def __init__(self, spec: Spec, age_nodes: int) -> None:
        self.spec = spec
        self.rows = Rows({name: spec.shapes.get(name, (age_nodes,)) for name in spec.initial})
        self.totals = Rows({name: spec.shapes.get(name, ()) for name in spec.initial})
        self.sum_matrix = np.zeros((self.totals.size, self.rows.size))
        for name, span in self.rows.spans.items():
            self.sum_matrix[self.totals.spans[name], span] = 1 if name in spec.ages else np.eye(span.stop - span.start)
        self.entry = np.zeros(self.rows.size)  # 1 where people enter each total
        self.entry[self.sum_matrix.argmax(1)] = 1
        self.infected = self.mask(spec.infected)
        self._nodes, self._weights, slopes = chebyshev(age_nodes)
        self._share = _CROWDING * self._nodes / (1 + _CROWDING - self._nodes)  # age as a share of max_age
        speed = (1 + _CROWDING - self._nodes) ** 2 / (_CROWDING * (1 + _CROWDING))
        speed[-1] = 0  # the oldest class keeps everyone
        self._ageing = (speed[:, None] * slopes).T

    def mask(self, names: Iterable[str | None]) -> np.ndarray:
        chosen = np.zeros(self.rows.size, bool)
        for name in names:
            if name is not None:
                chosen[self.rows.spans[name]] = True
        return chosen

    def named(self, x: Array) -> dict[str, Array]:
        state = {name: x[span].reshape(self.rows.shapes[name]) for name, span in self.rows.spans.items()}
        return state | {n: Cohorts(jnp.asarray(self._share * a.max_age), state[n]) for n, a in self.spec.ages.items()}

    def flat(self, blocks: Values) -> Array:
        return jnp.concatenate([jnp.ravel(blocks[name]) for name in self.rows.spans])

    def named_totals(self, x: Array) -> dict[str, Array]:
        """Compartments by name from states on the last axis; age-structured ones as totals."""
        totals = x @ self.sum_matrix.T
        return {
            n: totals[..., span].reshape(*x.shape[:-1], *self.totals.shapes[n]) for n, span in self.totals.spans.items()
        }

    def initial(self, values: Values) -> Array:
        blocks = self.spec.initial_state(values)
        for name, structure in self.spec.ages.items():
            x, weights = panel_rule(np.linspace(0, 1, 33), 4)
            stretch = structure.max_age * _CROWDING / (1 + _CROWDING - x)
            density = self.spec.initial_density(name, jnp.asarray(stretch * x), values)
            people = density * weights * stretch * (1 + _CROWDING) / (1 + _CROWDING - x)
            blocks[name] = people @ interpolation(self._nodes, self._weights, x)
        return self.flat(blocks)

    def slopes(self, t: Array, x: Array, values: Values, past: Values) -> tuple[Array, Array]:
        """The rate of change by new infections, and by everything else."""
        spec, state = self.spec, self.named(x)
        flows = spec.rates(t, state, spec.values_at(t, values), past)
        parts = []
        for is_new in (True, False):
            change, inflow = spec.balance({n: f for n, f in flows.items() if f.new_infection == is_new}, state)
            for name, structure in spec.ages.items():
                change[name] = change[name].at[0].add(inflow[name])
                if not is_new:
                    change[name] += (self._ageing / structure.max_age) @ state[name].people
            parts.append(self.flat(change))
        return parts[0], parts[1]

    def signals(self, t: Array, x: Array, values: Values) -> dict[str, Array]:
        state, p = self.named(x), self.spec.values_at(t, values)
        return {name: self.spec.signal(delay, t, state, p) for name, delay in self.spec.delays.items()}

    def jump(self, pulse: Pulse, t: Array, x: Array, values: Values) -> Array:
        return self.flat(self.spec.jump(pulse, t, self.named(x), self.spec.values_at(t, values)))
