"""The numerical results that formulas are checked against. None of them uses the formulas or their tracing."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Complex, Float

from hivjax.dynamics import states, thresholds
from hivjax.dynamics.refinement import Discretised
from hivjax.dynamics.stability.invasion import Invasion
from hivjax.model.kernels import Varying
from hivjax.model.model import Model, resolve
from hivjax.model.structure.reduced import Reduced
from hivjax.model.values import constants, evaluate
from hivjax.numerics.arrays import Array, Values

Vector = Float[np.ndarray, " states"]

_PANELS = 64  # of a kernel's quadrature, which is then good to about 1e-9


class Numerical:
    """States are flat, in the order of the compartments."""

    def __init__(self, model: Model, at: float | None) -> None:
        self.model = model
        self.at = at
        self.spec = resolve(model)[0]
        self.reduced = Reduced(self.spec)

    def flat(self, state: Values) -> Vector:
        return np.concatenate([np.ravel(state[name]) for name in self.spec.initial])

    def disease_free(self, values: Values) -> Vector:
        return self.flat(states.disease_free(self.model, values, at=self.at))

    def r0(self, values: Values) -> float:
        return float(thresholds.r0(self.model, values, at=self.at))

    def matrices(self, values: Values) -> Float[np.ndarray, "2 infected infected"]:
        """F and V."""
        spec, batch = resolve(self.model, values)
        return np.array(Discretised.of(spec, batch, self.at).system(batch.values).remembered(Invasion).written(None))

    def equilibria(self, values: Values) -> list[states.Equilibrium]:
        return states.equilibria(self.model, values, at=self.at)

    @cached_property
    def _linearised(self) -> jax.stages.Wrapped:
        reduced = self.reduced

        def rates(t: Array, x: Array, past: Array, values: Values) -> tuple[Array, Array]:
            flows = reduced.flows(t, x, values, past)
            sizes = [jnp.abs(flow.rate).max() for flow in flows.values()]
            return reduced.change(flows, x, values, False), jnp.max(jnp.array([0.0, *sizes]))

        def linearised(t: Array, x: Array, values: Values) -> tuple:
            past = reduced.signal(t, x, values)
            slopes = jax.jacfwd(rates, (1, 2), has_aux=True)(t, x, past, values)[0]
            return *rates(t, x, past, values), *slopes, jax.jacfwd(reduced.signal, 1)(t, x, values)

        return jax.jit(linearised)

    def _time(self, t: float | None) -> float:
        return float(self.at if self.at is not None else self.spec.start if t is None else t)

    def _at(self, values: Values, x: Vector, t: float | None) -> list[np.ndarray]:
        return [np.asarray(part) for part in self._linearised(self._time(t), x, dict(values))]

    def lengths(self, values: Values, x: Vector, t: float | None = None) -> dict[Varying, float]:
        """Of the delays that vary. They are NaN with age structure, since `x` then has only totals."""
        spec = self.spec
        if spec.ages or not spec.varying:
            return dict.fromkeys(spec.varying, np.nan)
        time = jnp.asarray(self._time(t))
        found = spec.lengths(time, self.reduced.totals.named(jnp.asarray(x)), spec.values_at(time, values))
        return dict(zip(spec.varying, map(float, found)))

    def rates(self, values: Values, x: Vector, t: float | None = None) -> tuple[Vector, float]:
        """Of change, if `x` has held for all the past; and the largest flow."""
        change, largest = self._at(values, x, t)[:2]
        return change, float(largest)

    def jacobian(self, values: Values, x: Vector, root: complex, t: float | None = None) -> Complex[np.ndarray, "n n"]:
        """For a change that grows at the rate `root`."""
        by_state, by_past, of_signal = self._at(values, x, t)[2:]
        transforms = self.transforms(values, root, self.lengths(values, x, t))
        return by_state + by_past @ (np.array(transforms)[:, None] * of_signal)

    def transforms(self, values: Values, root: complex, lengths: Mapping[Varying, float]) -> Sequence[complex]:
        """For each entry of each delay, the mean of exp(-root lag)."""
        p = constants(values)
        found = []
        for name, delay in self.spec.delays.items():
            if isinstance(delay.kernel, Varying):
                lags, weights = np.array([lengths[delay.kernel]]), np.ones(1)
            else:
                edges = jnp.stack([evaluate(edge, p) for edge in delay.kernel.edges])
                lags, weights = map(np.asarray, delay.kernel.rule(p, edges, _PANELS, jnp.zeros(0)))
            found += [weights @ np.exp(-root * lags)] * int(np.prod(self.spec.delay_shapes[name]))
        return found

    def longest_lag(self, values: Values, x: Vector, t: float | None = None) -> float:
        p = constants(values)
        fixed = [float(evaluate(edge, p)) for kernel in self.spec.kernels for edge in kernel.edges]
        return float(np.nanmax([0.0, *fixed, *self.lengths(values, x, t).values()]))
