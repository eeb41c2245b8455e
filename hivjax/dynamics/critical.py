"""Where a threshold has a given value, along one parameter or over two."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hivjax.dynamics import named
from hivjax.dynamics.outcomes import report
from hivjax.dynamics.published import published, published_names
from hivjax.dynamics.refinement import Discretised
from hivjax.dynamics.states import require_concrete, require_steady
from hivjax.dynamics.thresholds import thresholds
from hivjax.errors import InputError, warn
from hivjax.model.batch import Batch
from hivjax.model.model import Model, Params, resolve
from hivjax.model.spec import Spec
from hivjax.numerics.arrays import Array, as_numbers

_LARGE = 1e300  # stands for an infinite value, which the search for a root cannot take
_PLACED = 1e-10  # the relative error of the parameter at which the search ends
_REACHED = 1e-12  # or that of the quantity
_JUMP = 1e-3  # a quantity that misses by this share even then has a jump. Its own error is far smaller
_INWARDS = 1e-6  # of the range: how far from its end a quantity is looked at again


def search_range(model: Model, name: str, between: tuple[float, float] | None) -> tuple[float, float]:
    declared = resolve(model)[0].declaration(name)
    ends = np.array([declared.min, declared.max]) if between is None else as_numbers("between", between)
    if ends.shape != (2,) or not ends[0] < ends[1] or not np.isfinite(ends).all():
        raise InputError(f"Give between=(low, high), the finite range of {name!r} to search.")
    return float(ends[0]), float(ends[1])


def single_model(model: Model, params: Params | None, what: str) -> Model:
    batch = resolve(model, params)[1]
    require_concrete(what, batch)
    if batch.varying:
        raise InputError(f"{what} takes one value for each of the other parameters, not arrays.")
    return model.replace(params)


def _measure(of: str, spec: Spec, batch: Batch, at: float | None) -> Callable[[Batch], tuple[Array, Array]]:
    """The values and outcomes of a named quantity, for members like those of `batch`."""
    if not isinstance(of, str):
        raise InputError(f"`of` must be the name of a threshold, such as 'R0', not {repr(of)[:60]}.")
    if of not in named.EXACT and of in published_names(spec):
        return lambda members: (published(spec, members, "thresholds", (of,))[of], np.zeros(members.size, int))
    if of.startswith(named.AT_EQUILIBRIUM):
        require_steady(spec, at)
        if spec.shape_of(of.removeprefix(named.AT_EQUILIBRIUM)):
            raise InputError(f"{of!r} has groups. Name one of them, or declare an output for their sum.")
    calculation = named.calculation(of, Discretised.of(spec, batch, at), batch, or_disease_free=True)
    return lambda members: Discretised.of(spec, members, at).calculate(calculation, members)


def critical_value(
    model: Model,
    name: str,
    between: tuple[float, float] | None = None,
    params: Params | None = None,
    *,
    target: float = 1.0,
    at: float | None = None,
    of: str = "R0",
) -> Array:
    """The value of a parameter at which R0, or another threshold, equals `target`.

    Args:
        model: from `load_model` or `Model`.
        name: the parameter.
        between: the two values to search between; by default its range.
        params: values that replace the model's. An array gives one value for each member.
        target: the value that it is to have. A growth rate's threshold is `target=0`.
        at: a time at which to freeze the coefficients, for a model that is neither constant nor periodic.
        of: any threshold that `analyze` lists, such as "R0 of B", or an output at equilibrium, as "equilibrium:I".

    >>> print(f"{hj.critical_value(hj.load_model('sica'), 'beta', (0, 0.01)):.6f}")
    0.001094
    """
    from scipy.optimize.elementwise import find_root

    low, high = search_range(model, name, between)
    batch = resolve(model, params)[1]
    model = model.replace(params)
    trial = np.full(batch.size, (low + high) / 2)

    def tried() -> tuple[Spec, Batch]:
        return resolve(model, {name: trial if batch.varying else trial[0]})

    measure = _measure(of, *tried(), at)

    def excess(values: np.ndarray, members: np.ndarray) -> np.ndarray:
        trial[members] = values
        spec, moved = tried()
        numbers, outcomes = measure(moved)
        if not batch.varying:
            report(f"{of} at {name} = {trial[0]:g}", spec, moved, outcomes)
        return np.clip(np.asarray(numbers)[members], -_LARGE, _LARGE) - target

    members = np.arange(batch.size)
    tolerances = {"xrtol": _PLACED, "fatol": _REACHED * abs(target)}
    found = find_root(excess, (low, high), args=(members,), tolerances=tolerances)
    is_at_end = found.success & np.isin(found.x, (low, high))
    if is_at_end.any() and (excess(found.x + _INWARDS * (low + high - 2 * found.x), members)[is_at_end] == 0).any():
        raise InputError(
            f"{of} equals {target:g} over a whole range of {name}. For where the infection dies out, ask where R0 is 1."
        )
    size = abs(target) or np.minimum(*(np.abs(excess(np.full(batch.size, end), members)) for end in (low, high)))
    if (jumps := found.success & (np.abs(found.f_x) > _JUMP * size)).any():
        which = f" for {jumps.sum()} of {batch.size} members, as" if batch.varying else ""
        warn(f"{of} jumps across {target:g} and never equals it,{which} at {name} = {found.x[jumps][0]:.6g}.")
    missing = f"{of} is on the same side of {target:g} at {name} = {low:g} and {high:g}, or has no value between them"
    if not batch.varying and not found.success.all():
        raise InputError(f"{missing}. Search another range.")
    if not found.success.all():
        warn(f"{missing}, for {np.sum(~found.success)} of {batch.size} members. Their critical value is NaN.")
    return batch.unbatch(np.where(found.success, found.x, np.nan))


@dataclass(frozen=True)
class R0Map:
    """R0 over a grid, as `r0[i, j]` at `x[i]` and `y[j]`, and the pieces of the curve R0 = 1 as arrays of (x, y).

    A map of another quantity has its name in `of`, and its curve is where that equals `target`.
    """

    names: tuple[str, str]
    x: np.ndarray
    y: np.ndarray
    r0: np.ndarray
    curves: list[np.ndarray]
    of: str = "R0"
    target: float = 1.0

    def __repr__(self) -> str:
        return f"R0Map({' by '.join(self.names)}; {self.of} from {np.nanmin(self.r0):.4g} to {np.nanmax(self.r0):.4g})"


def r0_map(
    model: Model,
    axes: Mapping[str, ArrayLike],
    params: Params | None = None,
    *,
    at: float | None = None,
    of: str = "R0",
    target: float = 1.0,
) -> R0Map:
    """R0, or another threshold, over the grid of two parameters' values. The curve is interpolated on that grid.

    Args:
        model: from `load_model` or `Model`.
        axes: the values of each of two parameters.
        params: values that replace the model's, one for each parameter.
        at: a time at which to freeze the coefficients, for a model that is neither constant nor periodic.
        of: any threshold that `analyze` lists, such as "R0 of B", or an output at equilibrium, as "equilibrium:I".
        target: its value along the curve.

    >>> hj.r0_map(hj.load_model("sica"), {"beta": [0.001, 0.002, 0.003], "phi": [0.5, 1]}).r0.shape
    (3, 2)
    """
    from contourpy import contour_generator

    grids = [np.asarray(as_numbers(f"The values of {name!r}", values)) for name, values in axes.items()]
    if len(grids) != 2 or any(grid.ndim != 1 or len(grid) < 2 for grid in grids):
        raise InputError("r0_map needs two parameters, each with a list of two or more values.")
    x, y = np.meshgrid(*grids, indexing="ij")
    model = single_model(model, params, "r0_map")
    members = dict(zip(axes, (x.ravel(), y.ravel())))
    if isinstance(of, str) and named.needs_endemic_state(of):
        spec, batch = resolve(model, members)
        numbers, outcomes = _measure(of, spec, batch, at)(batch)
        report(of, spec, batch, outcomes)
    else:
        numbers = thresholds(model, members, at=at, names=[of])[of]
    numbers = np.reshape(numbers, x.shape)
    lines = contour_generator(x, y, np.clip(numbers, -_LARGE, _LARGE)).lines(target)
    first, second = axes
    return R0Map((first, second), grids[0], grids[1], numbers, list(map(np.asarray, lines)), of, target)
