"""What the two Samanta papers share: suprema and infima over time, eventual lower bounds and stability weights."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from hivjax.model.coefficients import Sinusoid
from hivjax.model.kernels import panel_rule
from hivjax.model.parts import Theory
from hivjax.model.peaks import peak
from hivjax.model.spec import Spec
from hivjax.model.values import Array, Names, Parameter, Values, constants, without_derivative
from hivjax.parallel.layout import settle

Expression = str | Callable[[Names], Array]

_SAMPLES = 256
_PROGRAMME_SAMPLES = 2048
_IS_STABLE = "stability_margin > 0: solutions are globally stable"


def seasonal(mean: float, amplitude: float, doc: str, phase: float = 0.0) -> Parameter:
    """mean + amplitude sin(t + phase), as the papers write their coefficients."""
    return Parameter(Sinusoid(mean, amplitude, period=2 * math.pi, phase=phase), 0, doc=doc)


def largest_lower_bound(gain: Array, loss: Array, base: Array, saturation: Array, h: Array) -> Array:
    """The largest a exp(-loss (h + rho)) with (gain / G)(1 - exp(-G rho)) >= loss, where G = base + saturation a.

    It is 0 where no such a exists, which is where the permanence bound is not above 1.
    """
    exists = gain > base * loss
    gain = jnp.where(exists, gain, 2 * base * loss)

    def log_bound(logit: Array) -> Array:
        a = jax.nn.sigmoid(logit) * (gain / loss - base) / saturation
        G = base + saturation * a
        rho = -jnp.log1p(-loss * G / gain) / G
        return jnp.log(a) - loss * (h + rho)

    return jnp.where(exists, jnp.exp(peak(log_bound(jnp.linspace(-12, 12, 2 * _SAMPLES))).value), 0.0)


def _apply(expression: Expression, p: Names) -> Array:
    return p[expression] if isinstance(expression, str) else expression(p)


class Cycle:
    """One member's coefficients over one period."""

    def __init__(self, spec: Spec, values: Values, period: Array) -> None:
        self.spec, self.values, self.period = spec, values, period
        self.constants = constants(values)
        # A program that calls back to SciPy cannot be kept on disk. If this is set, `stability` leaves its linear
        # programme in `programme`, for `complete` to solve afterwards.
        self.defers = False
        self.programme: Array | None = None
        self._thresholds: dict[str, Array] | None = None
        self._sampled = settle(jax.vmap(lambda t: spec.coefficients_at(t, values))(self._times(_SAMPLES)))

    @staticmethod
    def theory(source: str, thresholds: Callable[["Cycle"], dict], assumptions: Callable[["Cycle"], dict]) -> Theory:
        def once(cycle: Cycle) -> dict[str, Array]:
            if cycle._thresholds is None:
                cycle._thresholds = thresholds(cycle)
            return cycle._thresholds

        def conditions(cycle: Cycle) -> dict[str, Array]:
            v = once(cycle)
            return {
                "R0_permanence > 1: the infection is permanent": v["R0_permanence"] > 1,
                "R_star < 1: the infection dies out": v["R_star"] < 1,
                _IS_STABLE: v["stability_margin"] > 0,
            }

        return Theory(source, once, conditions, assumptions, view=Cycle)

    def at(self, t: Array) -> Names:
        return constants({**self.values, **settle(self.spec.coefficients_at(t, self.values))})

    def _times(self, count: int) -> Array:
        return self.spec.start + self.period * jnp.arange(count) / count

    def _over_period(self, expression: Expression) -> Array:
        values = jax.vmap(lambda now: _apply(expression, constants({**self.values, **now})), axis_size=_SAMPLES)(
            self._sampled
        )
        return jnp.roll(values, _SAMPLES // 2 - jnp.argmax(values))  # the peak in the middle, away from the ends

    def sup(self, expression: Expression) -> Array:
        if isinstance(expression, str) and expression in self.values:
            return self.values[expression]
        return peak(self._over_period(expression)).value

    def inf(self, expression: Expression) -> Array:
        if isinstance(expression, str) and expression in self.values:
            return self.values[expression]
        return -self.sup(lambda p: -_apply(expression, p))

    def ahead(self, expression: Expression, t: Array) -> Array:
        """The mean of the expression from t to t + h."""
        nodes, weights = panel_rule(np.linspace(0, 1, 3), 8)
        return settle(
            weights
            @ jax.vmap(lambda u: _apply(expression, self.spec.values_at(u, self.values)))(t + self.constants.h * nodes)
        )

    def common_assumptions(self) -> dict[str, Array]:
        names = [name for name in (*self.spec.coefficients, *self.spec.parameters) if "." not in name and name != "h"]
        return {
            "positive coefficients": jnp.all(jnp.stack([self.inf(name) > 0 for name in names])),
            "beta2 <= beta1": self.inf(lambda p: p.beta1 - p.beta2) >= 0,
            "beta3 <= beta1": self.inf(lambda p: p.beta1 - p.beta3) >= 0,
        }

    def stability(self, coefficients: Callable[[Array], Array], letter: str) -> dict[str, Array]:
        """The weights, summing to 1, that make the least of the papers' B_i(t) largest, and that least value."""
        rows = jax.vmap(coefficients)(self._times(_PROGRAMME_SAMPLES))
        rows = rows.reshape(-1, rows.shape[-1])
        self.programme = rows
        margin, weights = (jnp.zeros(()), jnp.zeros(rows.shape[1])) if self.defers else _best_margin(rows)
        return {"stability_margin": margin} | {f"weight_{letter}{i + 1}": weights[i] for i in range(len(weights))}


def complete(thresholds: dict[str, Array], conditions: dict[str, Array], programme: Array) -> None:
    """Fill in what a Cycle that defers left out. Results that are NaN stay so."""
    weights, duals = _solve_programme(np.asarray(programme))
    names = ["stability_margin", *(name for name in thresholds if name.startswith("weight_"))]
    for name, value in zip(names, [duals @ programme @ weights, *weights]):
        thresholds[name] = np.asarray(thresholds[name] + value)
    conditions[_IS_STABLE] = np.asarray(thresholds["stability_margin"] > 0)


def _solve_programme(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The optimal weights and the dual weight of each row. Rows are added as they turn out to bind."""
    from scipy.optimize import linprog

    rows = np.asarray(rows)
    weights, duals = np.full(rows.shape[1], np.nan, rows.dtype), np.zeros(len(rows), rows.dtype)
    if not np.isfinite(rows).all():
        return weights, duals
    kinds, count, scaled = len(rows) // _PROGRAMME_SAMPLES, rows.shape[1], rows * (1e3 / np.abs(rows).max())
    active = np.flatnonzero(np.arange(len(rows)) // kinds % 128 == 0)
    while True:
        constraints = np.column_stack([-scaled[active], np.ones(len(active))])
        bounds = [(0, None)] * count + [(None, None)]
        best = linprog([0] * count + [-1], constraints, np.zeros(len(active)), [[1] * count + [0]], [1], bounds)
        values = (scaled @ best.x[:-1]).reshape(-1, kinds)
        near = (values.argmin(0) + np.arange(-8, 9)[:, None]) % _PROGRAMME_SAMPLES * kinds + np.arange(kinds)
        if values.min() >= best.x[-1] - 1e-9 or np.isin(near, active).all():
            duals[active] = -best.ineqlin.marginals
            return best.x[:-1].astype(rows.dtype), duals
        active = np.union1d(active, near)


def _programme(rows: Array) -> tuple[Array, Array]:
    shapes = jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype), jax.ShapeDtypeStruct(rows.shape[:1], rows.dtype)
    weights, duals = jax.pure_callback(_solve_programme, shapes, jax.lax.stop_gradient(rows), vmap_method="sequential")
    return without_derivative(weights, rows), duals


@jax.custom_jvp
def _margin(rows: Array, weights: Array, duals: Array) -> Array:
    return duals @ rows @ weights


@_margin.defjvp
def _margin_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # At the optimum only the change in the rows matters. The second derivative would need that of the weights.
    rows, weights, duals = primals
    return _margin(*primals), duals @ tangents[0] @ without_derivative(weights, rows)


def _best_margin(rows: Array) -> tuple[Array, Array]:
    weights, duals = _programme(rows)
    return _margin(rows, jax.lax.stop_gradient(weights), duals), weights
