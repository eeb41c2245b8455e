"""Delays and their kernels. Every kernel is a probability measure, reduced to weighted point lags."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp

from hivjax.errors import ModelError
from hivjax.model.values import Names, Value, call_with, evaluate, required_arguments
from hivjax.numerics.arrays import Array
from hivjax.numerics.quadrature import panel_rule

NODES_PER_PANEL = 4


def _stack(values: Sequence[Value], p: Names) -> Array:
    return jnp.stack([evaluate(value, p) for value in values])


class Kernel:
    """How a delay is distributed."""

    @property
    def edges(self) -> tuple[Value, ...]:
        """The lags at which the kernel has a mass or a jump. A jump in the past is felt again after each."""
        raise NotImplementedError

    @property
    def corners(self) -> tuple[Value, ...]:
        """The lags at which the density has a corner."""
        return ()

    def is_valid(self, p: Names) -> Array:
        return jnp.all(_stack(self.edges, p) >= 0)

    def rule(self, p: Names, edges: Array, panels: int, cuts: Array) -> tuple[Array, Array]:
        """Lags and weights that sum to 1. No panel straddles a lag in `cuts`, where the past may jump."""
        raise NotImplementedError


@dataclass(frozen=True)
class Points(Kernel):
    """Point masses: discrete delays with weights, which are scaled to sum to 1.

    Args:
        lags, weights: one of each for every mass. Each is a number, a parameter's name or a function of `p`.

    >>> delay = hj.spread("I", hj.Points([1.0, "tau"], [0.3, 0.7]))
    """

    lags: Sequence[Value]
    weights: Sequence[Value]

    def __post_init__(self) -> None:
        _freeze_pairs(self, least=1)

    @property
    def edges(self) -> tuple[Value, ...]:
        return tuple(self.lags)

    def is_valid(self, p: Names) -> Array:
        return super().is_valid(p) & _are_weights(_stack(self.weights, p))

    def rule(self, p: Names, edges: Array, panels: int, cuts: Array) -> tuple[Array, Array]:
        weights = _stack(self.weights, p)
        return edges, weights / weights.sum()


@dataclass(frozen=True)
class Varying(Kernel):
    """One point mass, whose lag is `length(t, y, p)`. It has no edges, since none is known before the run."""

    length: Callable[..., Array]
    longest: Value | None = None

    @property
    def edges(self) -> tuple[Value, ...]:
        return ()

    def is_valid(self, p: Names) -> Array:
        return self.limit(p) >= 0

    def limit(self, p: Names) -> Array:
        return evaluate(math.inf if self.longest is None else self.longest, p)


class Window(Kernel):
    """A density between two lags, integrated in a coordinate u that runs from 0 to 1 across the window."""

    least_panels = 8

    def is_valid(self, p: Names) -> Array:
        lo, hi = edges = _stack(self.edges, p)
        weights = self.rule(p, edges, self.least_panels, jnp.zeros(0))[1]
        return (lo >= 0) & (hi >= lo) & jnp.all(weights >= 0)

    def density(self, s: Array, p: Names) -> Array:
        raise NotImplementedError

    def grading(self, p: Names) -> Array | int:
        """The power of u that gives the lag. Above 1 it crowds the nodes towards the short end."""
        return 1

    def rule(self, p: Names, edges: Array, panels: int, cuts: Array) -> tuple[Array, Array]:
        lo = edges[0]
        width = edges[1] - edges[0]
        power = self.grading(p)
        if self.corners:
            cuts = jnp.concatenate([cuts, _stack(self.corners, p)])
        bounds = jnp.linspace(0, 1, panels + 1)
        if cuts.size:
            share = (cuts - lo) / jnp.where(width > 0, width, 1)
            inside = (share > 0) & (share < 1)
            share = jnp.where(inside, jnp.where(inside, share, 1) ** (1 / power), 1)
            bounds = jnp.sort(jnp.concatenate([bounds, share]))
        u, weights = panel_rule(bounds, NODES_PER_PANEL)
        lags = lo + width * u**power
        weights = weights * u ** (power - 1) * self.density(lags, p)
        return lags, weights / weights.sum()


@dataclass(frozen=True)
class Uniform(Window):
    """Equal weight on the lags from `lo` to `hi`. With `lo` equal to `hi` it is a discrete delay.

    Args:
        lo, hi: each a number, a parameter's name or a function of `p`.

    >>> delay = hj.spread("I", hj.Uniform(0, "h"))
    """

    lo: Value
    hi: Value
    least_panels = 2

    @property
    def edges(self) -> tuple[Value, ...]:
        return self.lo, self.hi

    def density(self, s: Array, p: Names) -> Array:
        return jnp.ones_like(s)


@dataclass(frozen=True)
class Gamma(Window):
    """A gamma density, s^(shape - 1) exp(-s / scale), cut off at the lag `cutoff` and renormalised.

    Args:
        shape, scale, cutoff: each a number, a parameter's name or a function of `p`.

    >>> delay = hj.spread("I", hj.Gamma("shape", "scale", cutoff=10))
    """

    shape: Value
    scale: Value
    cutoff: Value
    least_panels = 16

    @property
    def edges(self) -> tuple[Value, ...]:
        return 0.0, self.cutoff

    @cached_property
    def corners(self) -> tuple[Value, ...]:
        # After a jump the solution is singular like t^shape, which steps that double in length resolve.
        if isinstance(self.shape, int | float) and self.shape == int(self.shape):
            return ()
        return tuple(lambda p, k=k: evaluate(self.cutoff, p) * 2.0**-k for k in range(4, 22))

    def is_valid(self, p: Names) -> Array:
        return (evaluate(self.cutoff, p) >= 0) & (evaluate(self.shape, p) > 0) & (evaluate(self.scale, p) > 0)

    def grading(self, p: Names) -> Array:
        # s^(shape - 1) is singular at 0; in u it becomes a power that the Gauss rule integrates well.
        return jax.lax.stop_gradient(jnp.maximum(2.0, 5 / evaluate(self.shape, p)))

    def density(self, s: Array, p: Names) -> Array:
        x = jnp.maximum(s / evaluate(self.scale, p), jnp.finfo(s.dtype).tiny ** 0.5)
        log_density = (evaluate(self.shape, p) - 1) * jnp.log(x) - x
        return jnp.exp(log_density - jax.lax.stop_gradient(log_density.max()))


@dataclass(frozen=True)
class Tabulated(Window):
    """A density drawn as straight lines through `weights` at the rising `lags`, and renormalised.

    Args:
        lags, weights: two or more of each. Each is a number, a parameter's name or a function of `p`.

    >>> delay = hj.spread("I", hj.Tabulated([0, 1, 3], [0, 1, 0]))
    """

    lags: Sequence[Value]
    weights: Sequence[Value]
    least_panels = 2

    def __post_init__(self) -> None:
        _freeze_pairs(self, least=2)

    @property
    def edges(self) -> tuple[Value, ...]:
        return self.lags[0], self.lags[-1]

    @property
    def corners(self) -> tuple[Value, ...]:
        return tuple(self.lags[1:-1])

    def is_valid(self, p: Names) -> Array:
        rising = jnp.all(jnp.diff(_stack(self.lags, p)) > 0)
        return super().is_valid(p) & rising & _are_weights(_stack(self.weights, p))

    def density(self, s: Array, p: Names) -> Array:
        return jnp.interp(s, _stack(self.lags, p), _stack(self.weights, p))


@dataclass(frozen=True)
class Density(Window):
    """Your own smooth density `function(s, p)` on the lags from `lo` to `hi`. It is renormalised.

    Args:
        function: of an array of lags, and of the parameters.
        lo, hi: each a number, a parameter's name or a function of `p`.

    >>> delay = hj.spread("I", hj.Density(lambda s, p: jnp.exp(-p.decay * s), 0, "h"))
    """

    function: Callable[..., Array]
    lo: Value
    hi: Value

    @property
    def edges(self) -> tuple[Value, ...]:
        return self.lo, self.hi

    def density(self, s: Array, p: Names) -> Array:
        return jnp.broadcast_to(call_with(self.function, s, p), s.shape)


def _are_weights(weights: Array) -> Array:
    return jnp.all(weights >= 0) & (weights.sum() > 0)


def _freeze_pairs(kernel: "Points | Tabulated", least: int) -> None:
    lags, weights = (
        tuple(v if isinstance(v, str) or callable(v) else float(v) for v in values)
        for values in (kernel.lags, kernel.weights)
    )
    if len(lags) != len(weights) or len(lags) < least:
        raise ModelError(f"A {type(kernel).__name__} kernel needs {least} or more lags, and one weight for each.")
    object.__setattr__(kernel, "lags", lags)
    object.__setattr__(kernel, "weights", weights)


@dataclass(frozen=True)
class Delay:
    """The average of `of` over the past, weighted by `kernel`."""

    of: str | Callable[..., Array]
    kernel: Kernel

    def __post_init__(self) -> None:
        if any(map(_varies, self.kernel.edges)):
            raise ModelError(
                "A kernel that varies with time or with the state is not supported; only hj.lag can vary. "
                "Give a number, a parameter's name, or a function of the parameters `p` alone."
            )


def _varies(value: Value | None) -> bool:
    return callable(value) and required_arguments(value) > 1


def lag(of: str | Callable[..., Array], tau: Value, *, longest: Value | None = None) -> Delay:
    """A discrete delay: x(t - tau).

    Args:
        of: x, which is the name of a compartment or a flow, or a function of `(t, y, p)`.
        tau: a number, a parameter's name or a function of `p`. A function of `(t, y, p)` varies during the run.
        longest: the most that tau may become, as a number, a parameter's name or a function of `p`. A member whose
            delay passes it, or turns negative, is flagged. Without it the whole past is kept.

    >>> model = hj.Model(
    ...     lambda t, y, p, past: {"loss": hj.Flow("y", None, past.y)},
    ...     initial={"y": 1}, parameters={"tau": 1.0}, delays={"y": hj.lag("y", "tau")}, signed=True)
    >>> print(f"{hj.simulate(model, times=[2.0])['y'][0]:.6f}")
    -0.500000
    >>> waiting = hj.lag("I", lambda t, y, p: 1 + p.k * y.I, longest=5)
    """
    if _varies(longest):
        raise ModelError("`longest` holds for the whole run. Give a number, a parameter's name or a function of `p`.")
    if isinstance(longest, int | float) and not longest >= 0:
        raise ModelError(f"`longest` cannot be {longest!r}. It is the most that the delay may become.")
    if callable(tau) and _varies(tau):
        return Delay(of, Varying(tau, longest))
    if longest is not None:
        return Delay(of, Varying(lambda t, y, p: evaluate(tau, p), longest))
    return Delay(of, Points((tau,), (1.0,)))


def spread(of: str | Callable[..., Array], kernel: Kernel) -> Delay:
    """A distributed delay: the integral of k(s) x(t - s) over the lags s, where k integrates to 1.

    Args:
        of: x, which is the name of a compartment or a flow, or a function of `(t, y, p)`.
        kernel: k, which is `Uniform`, `Gamma`, `Tabulated`, `Density` or `Points`.

    >>> delay = hj.spread(lambda t, y, p: p.beta * y.I, hj.Uniform(0, "h"))
    """
    if not isinstance(kernel, Kernel):
        raise ModelError("spread needs a kernel: hj.Uniform, hj.Gamma, hj.Tabulated, hj.Density or hj.Points.")
    return Delay(of, kernel)
