"""The nodes in time over one period, and the lags that each node looks back to. A steady state has a single node.

The period is cut into elements at the pulses and the switches, and where the delays carry them to. On each the state
is a polynomial, joined to the previous one by an upwind jump term (discontinuous Galerkin), where a pulse acts too.
A map has an element for each step, whose one node holds the state at its end.
"""

from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from numpy.polynomial import polynomial

from hivjax.dynamics.discretise import maps, turns, varying
from hivjax.model.kernels import Kernel, Varying, Window
from hivjax.model.spec import Spec
from hivjax.model.structure import periodicity
from hivjax.model.structure.facts import Structure
from hivjax.model.structure.reduced import Reduced
from hivjax.model.values import Value, constants, evaluate
from hivjax.numerics.arrays import Array, Values, namespace
from hivjax.numerics.compiling.caller import Caller
from hivjax.numerics.quadrature import gauss

NO_PULSE = -1
_AGE_NODES = (12, 16, 22, 32, 48, 72)  # by level
_LEAST_PANELS = 4  # of a kernel, at the first level
_BREAKS_CARRIED = (1, 2)  # how many lags after a jump an element ends; later the state is smooth enough


def _lags(spec: Spec) -> tuple[Value, ...]:
    edges = (edge for kernel in spec.kernels for edge in kernel.edges)
    return tuple(dict.fromkeys(edge for edge in edges if not (isinstance(edge, int | float) and edge == 0)))


@dataclass(frozen=True)
class Resolution:
    """How finely a problem is discretised. Results are trusted when two successive levels agree."""

    spec: Spec
    structure: Structure
    periodic: bool = False
    pulse_counts: tuple[int, ...] = ()
    turns: int = 0  # the room for the turns of switches in a period
    periods_back: int = 0  # how many earlier periods the delays reach
    level: int = 0
    eager: bool = False  # whether the work is done in NumPy, and not traced
    step: float = 0.0  # of a map; 0 in continuous time
    steps: int = 0  # in a periodic map's period
    most_iterations: int = 400  # of a search for a state
    is_member: bool = False  # of an ensemble, for which any stable state will do

    @property
    def is_exact(self) -> bool:
        has_windows = any(isinstance(kernel, Window) for kernel in self.spec.kernels)
        return not ((self.periodic and not self.steps) or self.spec.ages or has_windows)

    @property
    def degree(self) -> int:
        """The nodes in each element. Age structure has many rows, and so can afford fewer."""
        return 1 if self.steps else 6 if self.spec.ages else 8

    @property
    def divisions(self) -> int:
        return 2**self.level * (1 if self.spec.pulses else 2)

    @property
    def declared_switches(self) -> tuple[Value, ...]:
        """Those that are not among the turns, as all are unless one is hidden from view."""
        return () if self.turns and not turns.findings(self.spec).hidden else self.spec.switches

    @cached_property
    def reduced(self) -> Reduced:
        if not self.spec.ages:
            return _plain(self.spec)
        return Reduced(self.spec, _AGE_NODES[min(self.level, len(_AGE_NODES) - 1)], self.structure.age_breaks)

    @property
    def unknowns(self) -> int:
        switches = len(self.declared_switches) + self.turns
        jumps = sum(self.pulse_counts) + switches
        lags = len(_lags(self.spec)) + len(self.spec.varying)
        breaks = jumps * (1 + len(_BREAKS_CARRIED) * lags) + switches * (2**self.level - 1)
        nodes = self.steps or ((self.divisions + breaks) * self.degree if self.periodic else 1)
        return self.reduced.rows.size * nodes

    def finer(self) -> "Resolution":
        return replace(self, level=self.level + 1)

    @property
    def is_affordable(self) -> bool:
        return self.level < len(_AGE_NODES) and self.unknowns <= maps.MOST_UNKNOWNS


_plain = lru_cache(maxsize=256)(Reduced)


class Element(NamedTuple):
    """The Lagrange polynomials of the Gauss nodes on [0, 1]."""

    nodes: np.ndarray
    weights: np.ndarray
    coefficients: np.ndarray  # of the powers of 2 x - 1
    slopes: np.ndarray
    left: np.ndarray
    right: np.ndarray


@cache
def element(degree: int) -> Element:
    nodes, weights = gauss(degree)
    coefficients = np.linalg.inv(np.vander(2 * nodes - 1, increasing=True))
    slopes = 2 * polynomial.polyval(2 * nodes - 1, polynomial.polyder(coefficients)).T
    left, right = polynomial.polyval(np.array([-1.0, 1.0]), coefficients).T
    return Element(nodes, weights, coefficients, slopes, left, right)


class Grid(NamedTuple):
    """Times are since the start of the period."""

    period: Array
    starts: Float[Array, " elements"]
    widths: Float[Array, " elements"]
    pulse_at: Array  # the index of the pulse at the start of each element
    times: Float[Array, " nodes"]
    mass: Float[Array, " nodes"]  # the weights of the quadrature
    rules: list[tuple[Float[Array, "nodes lags"], Float[Array, "nodes lags"]]]  # each kernel's lags and weights
    lag: Array  # how long before a node's time the flows are read, so that no turn falls on a fixed end of an element
    has_every_turn: Array

    def basis(self, times: Array, of_slope: bool = False) -> Float[Array, "*times nodes"]:
        """The weights on the nodes that give the state at `times`, or its rate of change."""
        xp = namespace(self.starts, times)
        if len(self.times) == 1:
            return xp.full((*times.shape, 1), 0.0 if of_slope else 1.0)
        phase = times % self.period
        index = xp.sum(phase[..., None] >= self.starts, axis=-1) - 1
        width = xp.where(self.widths > 0, self.widths, 1)[index]
        x = 2 * (phase - self.starts[index]) / width - 1
        x = x if xp is np else jax.lax.optimization_barrier(x)
        coefficients = element(len(self.times) // len(self.starts)).coefficients
        local: Array | float = 0.0
        for coefficient in (polynomial.polyder(coefficients) if of_slope else coefficients)[::-1]:
            local = local * x[..., None] + coefficient
        if of_slope:
            local = local * 2 / width[..., None]
        within = index[..., None] == np.arange(len(self.starts))
        return (within[..., None] * xp.expand_dims(local, -2)).reshape(*times.shape, -1)


def _elements(resolution: Resolution, values: Values, period: Array, turning: Array) -> tuple[Array, Array, Array]:
    """The starts of the elements, the pulse at each, and the times of the pulses and switches."""
    spec = resolution.spec
    p = constants(values)
    counts = resolution.pulse_counts
    tags = [index for index, count in enumerate(counts) for _ in range(count)]
    events = [period * (k / count) for count in counts for k in range(count)]
    switches = [*((evaluate(at, p) - spec.start) % period for at in resolution.declared_switches), *turning]
    events += switches
    lags = [evaluate(lag, p) for lag in _lags(spec)]
    carried = [(event + n * lag) % period for event in events for lag in lags for n in _BREAKS_CARRIED]
    for which in range(len(spec.varying) if events else 0):
        moments: Array = jnp.stack(events)
        for _ in _BREAKS_CARRIED:
            moments = jax.vmap(partial(varying.read_again, spec, values, which=which))(moments)
            carried += list(moments % period)
    even = period * np.arange(1 if counts else 0, resolution.divisions) / resolution.divisions
    if not events:
        return even, jnp.full(len(even), NO_PULSE), jnp.zeros(0)
    starts = jnp.concatenate([jnp.stack([*events, *carried]), even])
    if switches:  # a short window would otherwise be one element at every level, and so seem to have converged
        edges = jnp.sort(jnp.stack(switches))
        windows = jnp.diff(edges, append=edges[:1] + period)
        inside = edges[:, None] + windows[:, None] * np.arange(1, 2**resolution.level) / 2**resolution.level
        starts = jnp.concatenate([starts, inside.ravel() % period])
    order = jnp.argsort(starts)
    return starts[order], jnp.array(tags + [NO_PULSE] * (len(starts) - len(tags)))[order], jnp.array(events)


def grid_of(resolution: Resolution, call: Caller) -> Grid:
    """The grid is the same for every structure and search, and for every level if there is nothing to refine."""
    level = resolution.level * (not resolution.is_exact)
    return call(_grid, replace(resolution, structure=Structure(), level=level, eager=True, is_member=False))


def _grid(resolution: Resolution, values: Values) -> Grid:
    spec = resolution.spec
    p = constants(values)
    period = jnp.ones(())
    jumps = jnp.zeros(0)
    starts = jnp.zeros(1)
    widths = jnp.ones(1)
    pulse_at = jnp.zeros(1)
    times = jnp.zeros(1)
    mass = jnp.ones(1)
    lag = jnp.zeros(())
    has_every_turn = jnp.array(True)
    if resolution.steps:
        first_steps, pulses = maps.elements(resolution.steps, resolution.pulse_counts, NO_PULSE)
        period = jnp.asarray(resolution.steps * resolution.step)
        pulse_at = jnp.asarray(pulses)
        starts = jnp.asarray(first_steps * resolution.step)
        widths = jnp.asarray(np.diff(first_steps, append=resolution.steps) * resolution.step)
        times = starts
        mass = widths
    elif resolution.periodic:
        period = jnp.asarray(periodicity.period(spec, values))
        shape = element(resolution.degree)
        turning = jnp.zeros(0)
        if turns.has_switches(spec):
            lag = jnp.asarray(turns.lag(period))
            turning, has_every_turn = map(jnp.asarray, turns.in_period(spec, values, resolution.turns))
        starts, pulse_at, events = map(jnp.asarray, _elements(resolution, values, period, turning))
        widths = jnp.diff(starts, append=period[None])
        times = (starts[:, None] + widths[:, None] * shape.nodes).ravel()
        mass = (widths[:, None] * shape.weights).ravel()
        jumps = (events[None] - period * np.arange(resolution.periods_back + 1)[:, None]).ravel()

    def rule(kernel: Kernel) -> tuple[Array, Array]:
        if isinstance(kernel, Varying):  # `Collocation` sets its lags, which may depend on the state
            return jnp.zeros((len(times), 1)), jnp.ones((len(times), 1))
        edges = jnp.stack([evaluate(edge, p) for edge in kernel.edges])
        panels = max(_LEAST_PANELS, getattr(kernel, "least_panels", 0)) * 2**resolution.level
        lags, weights = jax.vmap(lambda t: kernel.rule(p, edges, panels, t - jumps))(times)
        return maps.on_whole_steps(lags, weights, resolution.step) if resolution.step else (lags, weights)

    rules = [rule(kernel) for kernel in spec.kernels]
    return Grid(
        period=period,
        starts=starts,
        widths=widths,
        pulse_at=pulse_at,
        times=times,
        mass=mass,
        rules=rules,
        lag=lag,
        has_every_turn=has_every_turn,
    )
