"""The direction of the bifurcation at R0 = 1, from Castillo-Chavez and Song's coefficients a and b."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hivjax.dynamics.branches import points
from hivjax.dynamics.critical import critical_value, search_range, single_model
from hivjax.dynamics.discretise.collocation import Collocation
from hivjax.dynamics.outcomes import require_infection
from hivjax.dynamics.refinement import Discretised
from hivjax.dynamics.states import require_steady
from hivjax.dynamics.steady import steady_states
from hivjax.errors import InputError, NoThresholdError, warn
from hivjax.model.entries import is_entry
from hivjax.model.model import Model, Params, resolve
from hivjax.model.structure.facts import structure_of
from hivjax.model.structure.reduced import named_totals
from hivjax.numerics.arrays import Array, Values

Vector = Float[np.ndarray, " rows"]
Rates = Callable[[Array, Array], Array]  # of the state, and of the parameter's change from its critical value

_LEVEL = 3  # of the ages, as along a branch
_SINGULAR = 1e-7  # a singular value below this share of the largest is zero. The threshold is placed to 1e-10
_CANCELLED = 1e-7  # a sum below this share of its terms' sizes is zero


@dataclass(frozen=True)
class Direction:
    """The bifurcation at which the parameter `name` has the `value` that makes R0 = 1.

    Attributes:
        kind: "forward" if a < 0, "backward" if a > 0, and "threshold" if a = 0, which leaves it to higher terms.
        a, b: Castillo-Chavez and Song's coefficients. Only their signs, and `slopes`, do not depend on the scale of w.
        w, v: the right and left null vectors of the Jacobian, by compartment. The infected of w sum to 1, and v·w = 1.
            An age-structured compartment has its total in w, and the value at age 0 in v.
        slopes: how fast each compartment of the endemic state leaves the disease-free one: -2 b w / a.
    """

    name: str
    value: float
    kind: str
    a: float
    b: float
    w: dict[str, Array]
    v: dict[str, Array]
    slopes: dict[str, Array]

    def __repr__(self) -> str:
        return f"Direction({self.kind} at {self.name} = {self.value:.6g}: a = {self.a:.6g}, b = {self.b:.6g})"


def bifurcation_direction(
    model: Model, name: str, between: tuple[float, float] | None = None, params: Params | None = None
) -> Direction:
    """Whether the bifurcation at R0 = 1 is forward or backward, with Castillo-Chavez and Song's a and b.

    With the null vectors w and v of the Jacobian there, a = sum of v_k w_i w_j d²f_k / dx_i dx_j and b = sum of
    v_k w_i d²f_k / dx_i dp, both by automatic differentiation. x is measured from the disease-free state, so b holds
    for a parameter p that moves that state too. A population that grows or shrinks is taken as its composition, at
    `R0_prevalence` = 1. The direction is checked against that of states with a small force of infection.

    Args:
        model: from `load_model` or `Model`, constant in time.
        name: the parameter that is changed until R0 = 1.
        between: the two values to search between; by default its range.
        params: values that replace the model's, one for each parameter.

    >>> found = hj.bifurcation_direction(hj.load_model("sica"), "beta", (0, 0.01))
    >>> found.kind, found.a < 0 < found.b
    ('forward', True)
    """
    model = single_model(model, params, "bifurcation_direction")
    require_infection(model)
    spec, batch = resolve(model)
    require_steady(spec, None)
    if not is_entry(spec, name) and spec.declaration(name).value.ndim:
        raise InputError(f"{name!r} is an array. Name one of its entries.")
    threshold = "R0_prevalence" if structure_of(spec, batch).scale_free else "R0"
    value = float(critical_value(model, name, between, of=threshold))
    spec, batch = resolve(model, {name: value})
    at_ends = resolve(model, {name: np.array(search_range(model, name, between))})[1]
    moves = {own: 1.0 * (at_ends.column(own)[0] != at_ends.column(own)[1]) for own in batch.values}
    with np.errstate(all="ignore"):
        system = Discretised.of(spec, batch).system(batch.values, _LEVEL)
        found = _coefficients(system, moves, name, value)
        second_route = points.direction(system)
    if {found.kind, second_route} == {points.FORWARD, points.BACKWARD}:
        warn(f"a says {found.kind}, but states with a small infection say {second_route}. See hj.bifurcation.")
    return found


def _refusal(system: Collocation, reason: str) -> NoThresholdError:
    return NoThresholdError(f"{system.spec.name!r} has no a and b, because {reason}. hj.bifurcation needs neither.")


def _moved(system: Collocation, moves: Values, change: Array) -> Values:
    return {name: value + change * moves[name] for name, value in system.values.items()}


def _steady_rates(system: Collocation, moves: Values) -> Rates:
    """The rates of change of a state that has held for all the past; if the population can grow, of its composition."""
    reduced = system.reduced
    structure = system.structure
    if structure.conserved.in_transit or (structure.scale_free and system.spec.delays):
        raise _refusal(system, "its delays hold a part of a population that is closed, or that grows or shrinks")

    if structure.scale_free and not system.is_first_order:
        raise _refusal(system, "with a `fractional_order` below 1 its composition has no equations of its own")

    def rates(x: Array, change: Array) -> Array:
        values = _moved(system, moves, change)
        t = jnp.asarray(system.spec.start)
        flows = reduced.flows(t, x, values, reduced.signal(t, x, values))
        own = reduced.change(flows, x, values, ageing=True) * system.counted
        return own - x * own.sum() / (x @ system.counted) if structure.scale_free else own

    return rates


def _kept_totals(system: Collocation) -> Float[np.ndarray, "kept rows"]:
    """The sums that are the same all along a branch."""
    if system.structure.scale_free:
        return 1.0 * system.counted[None]
    sums = system.reduced.sum_matrix
    return np.reshape(system.structure.conserved.weights, (-1, len(sums))) @ sums


def _null_vectors(system: Collocation, among_infected: np.ndarray) -> tuple[Vector, Vector]:
    """The right and the left one, among the infected rows alone."""
    left, sizes, right = np.linalg.svd(among_infected)
    if len(sizes) > 1 and sizes[-2] < _SINGULAR * sizes[0]:
        raise _refusal(system, "zero is a multiple root there, as when two strains reach R0 = 1 together")
    w = right[-1] / right[-1].sum()
    return w, left[:, -1] / (left[:, -1] @ w)


def _fastest_rate(system: Collocation, x: Vector) -> float:
    """Of the single flows, since at a threshold they may cancel in every entry of the Jacobian."""
    reduced = system.reduced
    t = jnp.asarray(system.spec.start)

    def rates(x: Array) -> list[Array]:
        return [flow.rate for flow in reduced.flows(t, x, system.values, reduced.signal(t, x, system.values)).values()]

    return max(float(np.abs(slopes).max()) for slopes in jax.jit(jax.jacfwd(rates))(x))


def _uninfected_response(
    system: Collocation, jacobian: np.ndarray, rate: float, forcing: Vector, totals: np.ndarray
) -> Vector:
    """The change among the uninfected that balances `forcing` there, and changes the kept sums by `totals`."""
    rows = system.counted & ~system.infected
    response = np.zeros(len(rows))
    if not rows.any():
        return response
    matrix = np.concatenate([jacobian[np.ix_(rows, rows)], rate * _kept_totals(system)[:, rows]])
    wanted = np.concatenate([-forcing[rows], rate * totals])
    response[rows] = np.linalg.lstsq(matrix, wanted)[0]
    missed = np.abs(matrix @ response[rows] - wanted).max()
    is_isolated = np.linalg.matrix_rank(matrix) == rows.sum()
    if not is_isolated or missed > _SINGULAR * max(np.abs(wanted).max(), rate * np.abs(response).max()):
        raise _refusal(system, "its disease-free states are not isolated, as in a closed population without births")
    return response


def _coefficients(system: Collocation, moves: Values, name: str, value: float) -> Direction:
    rates = _steady_rates(system, moves)
    infected = system.infected
    x = np.asarray(steady_states.disease_free(system).x[0]) * ~infected
    kept = _kept_totals(system)

    @jax.jit
    def first_derivatives(x: Array) -> tuple[Array, Array, Array]:
        start_moves = jax.jacfwd(lambda change: system.reduced.initial(_moved(system, moves, change)))(0.0)
        return *jax.jacfwd(rates, (0, 1))(x, 0.0), start_moves

    @jax.jit
    def second_derivatives(w: Array, along: Array, change: Array) -> Array:
        """Of the rates, by the state in the direction w, and then by the state and the parameter together."""

        def slope(x: Array, change: Array) -> Array:
            return jax.jvp(lambda x: rates(x, change), (x,), (w,))[1]

        return jax.jvp(slope, (x, 0.0), (along, change))[1]

    jacobian, by_parameter, start_moves = map(np.asarray, first_derivatives(x))
    not_smooth = _refusal(system, "its flows have no second derivative where no one is infected")
    if not np.isfinite(jacobian).all():
        raise not_smooth
    w = np.zeros(len(x))
    v = np.zeros(len(x))
    w[infected], v[infected] = _null_vectors(system, jacobian[np.ix_(infected, infected)])
    rate = max(np.abs(jacobian).max(), _fastest_rate(system, x))
    w += _uninfected_response(system, jacobian, rate, jacobian @ w, -kept @ w)
    state_moves = _uninfected_response(system, jacobian, rate, by_parameter, kept @ start_moves)
    among_infected, by_uninfected = (v @ second_derivatives(w, w * rows, 0.0) for rows in (infected, ~infected))
    a = float(among_infected + by_uninfected)
    b = float(v @ second_derivatives(w, state_moves, 1.0))
    if not np.isfinite([a, b]).all():
        raise not_smooth
    is_zero = abs(a) <= _CANCELLED * (abs(among_infected) + abs(by_uninfected))
    kind = points.THRESHOLD if is_zero else points.BACKWARD if a > 0 else points.FORWARD
    w_totals = system.reduced.summed(w)
    return Direction(
        name=name,
        value=value,
        kind=kind,
        a=a,
        b=b,
        w=named_totals(system.spec, w_totals),
        v=named_totals(system.spec, v[system.reduced.entry]),
        slopes=named_totals(system.spec, w_totals * (np.nan if is_zero else -2 * b / a)),
    )
