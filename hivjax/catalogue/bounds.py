"""What the two Samanta papers share: suprema and infima over time, eventual lower bounds and stability weights."""

import math
from collections.abc import Callable, Sequence

import jax
import numpy as np

from hivjax.model.coefficients.forms import Sinusoid
from hivjax.model.parts import Theory
from hivjax.model.spec import Spec
from hivjax.model.values import Names, Parameter, constants
from hivjax.numerics.arrays import Array, Values, in_numpy, namespace, without_derivative
from hivjax.numerics.peaks import peak
from hivjax.numerics.quadrature import panel_rule

Expression = str | Callable[[Names], Array]

_SAMPLES = 256
_PROGRAMME_SAMPLES = 2048


def seasonal(mean: float, amplitude: float, doc: str, phase: float = 0.0) -> Parameter:
    """mean + amplitude sin(t + phase), as the papers write their coefficients."""
    return Parameter(Sinusoid(mean, amplitude, period=2 * math.pi, phase=phase), 0, doc=doc)


def largest_lower_bound(gain: Array, loss: Array, base: Array, saturation: Array, h: Array) -> Array:
    """The largest a exp(-loss (h + rho)) with (gain / G)(1 - exp(-G rho)) >= loss, where G = base + saturation a.

    It is 0 where no such a exists, which is where the permanence bound is not above 1.
    """
    xp = namespace(gain)
    exists = gain > base * loss
    gain = xp.where(exists, gain, 2 * base * loss)

    def log_bound(logit: Array) -> Array:
        a = (gain / loss - base) / saturation / (1 + xp.exp(-logit))
        G = base + saturation * a
        rho = -xp.log1p(-loss * G / gain) / G
        return xp.log(a) - loss * (h + rho)

    return xp.where(exists, xp.exp(peak(log_bound(xp.linspace(-12, 12, 2 * _SAMPLES))).value), 0.0)


def _apply(expression: Expression, p: Names) -> Array:
    return p[expression] if isinstance(expression, str) else expression(p)


class Cycle:
    """One member's coefficients over one period, in NumPy if `values` are.

    `coefficients` gives them all at an array of times, each with the shape of that array.
    """

    def __init__(self, spec: Spec, values: Values, period: Array, coefficients: Callable[[Array], Values]) -> None:
        self.spec = spec
        self.values = values
        self.period = period
        self._coefficients = coefficients
        self.constants = constants(values)
        self.xp = namespace(values)
        self._thresholds: dict[str, Array] | None = None
        self._sampled = self.at(self._times(_SAMPLES))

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
                "stability_margin > 0: solutions are globally stable": v["stability_margin"] > 0,
            }

        return Theory(source, once, conditions, assumptions, view=Cycle)

    def at(self, times: Array) -> Names:
        return constants({**self.values, **self._coefficients(times)})

    def _times(self, count: int) -> Array:
        return self.spec.start + self.period * np.arange(count) / count

    def _over_period(self, expression: Expression) -> Array:
        values = self.xp.broadcast_to(_apply(expression, self._sampled), (_SAMPLES,))
        return self.xp.roll(values, _SAMPLES // 2 - self.xp.argmax(values))  # the peak in the middle, off the ends

    def sup(self, expression: Expression) -> Array:
        if isinstance(expression, str) and expression in self.values:
            return self.values[expression]
        return peak(self._over_period(expression)).value

    def inf(self, expression: Expression) -> Array:
        if isinstance(expression, str) and expression in self.values:
            return self.values[expression]
        return -self.sup(lambda p: -_apply(expression, p))

    def ahead(self, expressions: Sequence[Expression], times: Array) -> list[Array]:
        """The mean of each expression from each time t to t + h."""
        nodes, weights = panel_rule(np.linspace(0, 1, 3), 8)
        later = times[:, None] + self.constants.h * nodes
        p = self.at(later)
        return [self.xp.broadcast_to(_apply(expression, p), later.shape) @ weights for expression in expressions]

    def common_assumptions(self) -> dict[str, Array]:
        names = [name for name in (*self.spec.coefficients, *self.spec.parameters) if "." not in name and name != "h"]
        return {
            "positive coefficients": self.xp.all(self.xp.stack([self.inf(name) > 0 for name in names])),
            "beta2 <= beta1": self.inf(lambda p: p.beta1 - p.beta2) >= 0,
            "beta3 <= beta1": self.inf(lambda p: p.beta1 - p.beta3) >= 0,
        }

    def stability(self, coefficients: Callable[[Array], list[list[Array | float]]], letter: str) -> dict[str, Array]:
        """The weights, summing to 1, that make the least of the papers' B_i(t) largest, and that least value."""
        xp = self.xp
        times = self._times(_PROGRAMME_SAMPLES)
        table = coefficients(times)
        entries = [xp.broadcast_to(entry, times.shape) for row in table for entry in row]
        margin, weights = _best_margin(xp.stack(entries, axis=1).reshape(-1, len(table[0])))
        return {"stability_margin": margin} | {f"weight_{letter}{i + 1}": weights[i] for i in range(len(weights))}


def _solve_programme(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The optimal weights and the dual weight of each row. Rows are added as they turn out to bind."""
    from scipy.optimize import linprog

    rows = np.asarray(rows)
    weights = np.full(rows.shape[1], np.nan, rows.dtype)
    duals = np.zeros(len(rows), rows.dtype)
    if not np.isfinite(rows).all():
        return weights, duals
    kinds = len(rows) // _PROGRAMME_SAMPLES
    count = rows.shape[1]
    scaled = rows * (1e3 / np.abs(rows).max())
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


def _solve_programmes(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Those of a whole tile, in one call from the device."""
    return np.vectorize(_solve_programme, signature="(rows,weights)->(weights),(rows)")(np.asarray(rows))


def _programme(rows: Array) -> tuple[Array, Array]:
    shapes = jax.ShapeDtypeStruct(rows.shape[1:], rows.dtype), jax.ShapeDtypeStruct(rows.shape[:1], rows.dtype)
    weights, duals = jax.pure_callback(
        _solve_programmes, shapes, jax.lax.stop_gradient(rows), vmap_method="expand_dims"
    )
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
    if in_numpy(rows):
        best, binding = _solve_programme(np.asarray(rows))
        return binding @ rows @ best, best
    weights, duals = _programme(rows)
    return _margin(rows, jax.lax.stop_gradient(weights), duals), weights
