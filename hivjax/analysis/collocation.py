"""States that repeat in time, as values at nodes over one period. A steady state is the case of a single node.

The period is cut into elements at the pulses and their echoes. On each the state is a polynomial, joined to the
previous one by an upwind jump term (discontinuous Galerkin), which is also where a pulse acts.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpy.polynomial import polynomial

from hivjax.analysis import rhythm
from hivjax.analysis.reduced import Reduced
from hivjax.model.kernels import Kernel, Window, gauss
from hivjax.model.spec import Spec
from hivjax.model.values import Array, Values, constants, evaluate
from hivjax.solve.breakpoints import NO_PULSE, lag_values
from hivjax.solve.layout import settle
from hivjax.solve.stepper import horner

_AGE_NODES = (12, 16, 22, 32, 48, 72)
_MOST_UNKNOWNS = 2600


@dataclass(frozen=True)
class Resolution:
    """How finely a problem is discretised. Results are trusted when two successive levels agree."""

    spec: Spec
    periodic: bool
    pulse_counts: tuple[int, ...] = ()
    periods_back: int = 0  # how many earlier periods the delays reach
    level: int = 0
    reseeds: int = 2  # starting points for an endemic state, besides the initial one

    @property
    def is_exact(self) -> bool:
        return not (self.periodic or self.spec.ages or any(isinstance(k, Window) for k in self.spec.kernels))

    @property
    def degree(self) -> int:
        return 6 if self.spec.ages else 8

    @property
    def divisions(self) -> int:
        return 2**self.level * (1 if self.spec.pulses else 2)

    @property
    def age_nodes(self) -> int:
        return _AGE_NODES[min(self.level, len(_AGE_NODES) - 1)]

    @property
    def unknowns(self) -> int:
        events = (sum(self.pulse_counts) + len(self.spec.switches)) * (1 + 2 * len(lag_values(self.spec)))
        return Reduced(self.spec, self.age_nodes).rows.size * (
            (self.divisions + events) * self.degree if self.periodic else 1
        )

    def finer(self) -> "Resolution":
        return replace(self, level=self.level + 1)

    @property
    def is_affordable(self) -> bool:
        return self.level < len(_AGE_NODES) and self.unknowns <= _MOST_UNKNOWNS


class Collocation:
    """One member's equations at the nodes. States have shape (nodes, rows), and equations are weighted by `mass`."""

    def __init__(self, resolution: Resolution, values: Values, frozen_at: Array) -> None:
        self.resolution, self.values, self.spec = resolution, values, resolution.spec
        self.reduced = Reduced(self.spec, resolution.age_nodes)
        self.origin = self.spec.start if resolution.periodic else frozen_at
        self.period = rhythm.period(self.spec, values) if resolution.periodic else jnp.ones(())
        if not resolution.periodic:
            self.times, self.mass = jnp.zeros(1), jnp.ones(1)
        else:
            self._discretise()
        self._coefficients = settle(jax.vmap(lambda t: self.spec.coefficients_at(self.origin + t, values))(self.times))

    def _discretise(self) -> None:
        nodes, self._weights = gauss(self.resolution.degree)
        self._polynomials = np.linalg.inv(np.vander(2 * nodes - 1, increasing=True))  # Lagrange's, on [-1, 1]
        self._slopes = 2 * polynomial.polyval(2 * nodes - 1, polynomial.polyder(self._polynomials)).T
        self._left, self._right = polynomial.polyval(np.array([-1.0, 1.0]), self._polynomials).T
        self.starts, self._pulse_at, self._events = self._elements()
        self.widths = jnp.diff(self.starts, append=self.period[None])
        self.times = (self.starts[:, None] + self.widths[:, None] * nodes[None]).ravel()
        self.mass = (self.widths[:, None] * self._weights[None]).ravel()

    def _elements(self) -> tuple[Array, Array, Array]:
        spec, p, counts = self.spec, constants(self.values), self.resolution.pulse_counts
        tags = [index for index, count in enumerate(counts) for _ in range(count)]
        events = [self.period * (k / count) for count in counts for k in range(count)]
        events += [(evaluate(at, p) - spec.start) % self.period for at in spec.switches]
        echoes = [
            (event + n * evaluate(lag, p)) % self.period for event in events for lag in lag_values(spec) for n in (1, 2)
        ]
        divisions = self.resolution.divisions
        even = [self.period * (k / divisions) for k in range(1 if counts else 0, divisions)]
        starts = jnp.stack([*events, *echoes, *even])
        order = jnp.argsort(starts)
        return starts[order], jnp.array(tags + [NO_PULSE] * (len(starts) - len(tags)))[order], jnp.array(events)

    def basis(self, times: Array) -> Array:
        """The weights on the nodes that give the state at `times` since the origin, as (..., nodes)."""
        if not self.resolution.periodic:
            return jnp.ones((*times.shape, 1))
        phase = times % self.period
        element = jnp.sum(phase[..., None] >= jnp.expand_dims(self.starts, range(times.ndim)), axis=-1) - 1
        x = settle(2 * (phase - self.starts[element]) / jnp.where(self.widths > 0, self.widths, 1)[element] - 1)
        local = horner([jnp.expand_dims(row, range(x.ndim)) for row in self._polynomials], x[..., None])
        return (jax.nn.one_hot(element, len(self.starts))[..., None] * local[..., None, :]).reshape(*times.shape, -1)

    def lags(self, kernel: Kernel) -> tuple[Array, Array]:
        """The kernel's lags and weights as seen from each node."""
        p = constants(self.values)
        edges = jnp.stack([evaluate(edge, p) for edge in kernel.edges])
        panels = max(4, getattr(kernel, "least_panels", 0)) * 2**self.resolution.level
        jumps = jnp.zeros(0)
        if self.resolution.periodic and self._events.size:
            jumps = (self._events[None] - self.period * np.arange(self.resolution.periods_back + 1)[:, None]).ravel()
        return jax.vmap(lambda t: kernel.rule(p, edges, panels, t - jumps))(self.times)

    @cached_property
    def resting_memory(self) -> dict[Kernel, Array]:
        return self.memory()

    def memory(self, growth: Array = 0.0, periods_back: int | None = None) -> dict[Kernel, Array]:
        """For each kernel, the matrix from a signal at the nodes to its delayed average there.

        The signal is taken to grow at the rate `growth`, or to lie only in one earlier period.
        """
        matrices = {}
        for kernel in self.spec.kernels:
            lags, weights = self.lags(kernel)
            then = self.times[:, None] - lags
            weights = weights * jnp.exp(-growth * lags)
            if periods_back is not None:
                weights = jnp.where(jnp.floor(then / self.period) == -periods_back, weights, 0)
            matrices[kernel] = jnp.einsum("iq,iqj->ij", weights, self.basis(then))
        return settle(matrices)

    def _at_nodes(self, function: Callable[..., Any], x: Array, *more: Any) -> Any:
        def at(t: Array, row: Array, coefficients: Values, *rest: Any) -> Any:
            return function(self.origin + t, row, {**self.values, **coefficients}, *rest)

        return jax.vmap(at)(self.times, x, self._coefficients, *more)

    def past(self, x: Array, memory: dict[Kernel, Array]) -> dict[str, Array]:
        signals = self._at_nodes(self.reduced.signals, x)
        return {n: jnp.tensordot(memory[delay.kernel], signals[n], 1) for n, delay in self.spec.delays.items()}

    def reactions(self, x: Array, past: Values) -> tuple[Array, Array]:
        """The weighted rates of change by new infections, and by everything else."""
        new, rest = self._at_nodes(self.reduced.slopes, x, past)
        return self.mass[:, None] * new, self.mass[:, None] * rest

    def end(self, x: Array) -> Array:
        return self._right @ x[-self.resolution.degree :]

    def transport(self, x: Array, incoming: Array = None) -> Array:
        """The weighted time derivative. The period starts from `incoming`, by default its own end."""
        if not self.resolution.periodic:
            return jnp.zeros_like(x)
        elements = x.reshape(len(self.starts), self.resolution.degree, -1)
        ends = jnp.einsum("j,ejr->er", self._right, elements)
        before = jnp.concatenate([(ends[-1] if incoming is None else incoming)[None], ends[:-1]])
        for index, pulse in enumerate(self.spec.pulses.values()):
            jumped = jax.vmap(self.reduced.jump, (None, 0, 0, None))(
                pulse, self.origin + self.starts, before, self.values
            )
            before = jnp.where((self._pulse_at == index)[:, None], jumped, before)
        gap = jnp.einsum("j,ejr->er", self._left, elements) - before
        inside = jnp.einsum("ij,ejr->eir", self._weights[:, None] * self._slopes, elements - elements[:, :1])
        return (inside + self._left[None, :, None] * gap[:, None]).reshape(x.shape)

    def imbalance(self, x: Array, memory: dict[Kernel, Array]) -> Array:
        """Zero for a state that repeats."""
        return sum(self.reactions(x, self.past(x, memory))) - self.transport(x)

    def repeats(self) -> Array:
        if not self.resolution.periodic:
            return jnp.array(True)
        return rhythm.repeats(self.spec, jax.lax.stop_gradient(self.values), self.resolution.pulse_counts)
