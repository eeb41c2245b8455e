"""How R0 and the equilibria change with one parameter or two."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hivjax.analysis import invasion
from hivjax.analysis.invasion import Outcome
from hivjax.analysis.resolving import Question, report, require_infection
from hivjax.analysis.spectra import Spectra, is_stable
from hivjax.analysis.states import disease_free, named
from hivjax.analysis.thresholds import r0
from hivjax.errors import InputError, warn
from hivjax.model.model import Model, resolve
from hivjax.model.values import Array, as_numbers

_SCAN = 24


def _interval(model: Model, name: str, between: Any) -> tuple[float, float]:
    declared = resolve(model)[0].declaration(name)
    ends = np.array([declared.min, declared.max]) if between is None else as_numbers("between", between)
    if ends.shape != (2,) or not ends[0] < ends[1] or not np.isfinite(ends).all():
        raise InputError(f"Give between=(low, high), the finite range of {name!r} to search.")
    return float(ends[0]), float(ends[1])


def _single(model: Model, params: Mapping[str, Any] | None, what: str) -> Model:
    if resolve(model, params)[1].varying:
        raise InputError(f"{what} takes one value for each of the other parameters, not arrays.")
    return model.replace(params)


def critical_value(
    model: Model,
    name: str,
    between: tuple[float, float] | None = None,
    params: Mapping[str, Any] | None = None,
    *,
    target: float = 1.0,
    at: float | None = None,
) -> Array:
    """The value of the parameter `name` at which R0 equals `target`, searched `between` two values or over its range.

    >>> print(f"{hj.critical_value(hj.load_model('sica'), 'beta', (0, 0.01)):.6f}")
    0.001094
    """
    from scipy.optimize.elementwise import find_root

    require_infection(model)
    low, high = _interval(model, name, between)
    batch = resolve(model, params)[1]
    model, trial = model.replace(params), np.full(batch.size, low)

    def excess(values: np.ndarray, members: np.ndarray) -> np.ndarray:
        trial[members] = values
        spec, moved = resolve(model, {name: trial if batch.varying else trial[0]})
        numbers, outcomes = Question.of(invasion.r0, spec, moved, at).answer(moved)
        if not batch.varying:
            report(f"R0 at {name} = {trial[0]:g}", spec, moved, outcomes)
        return numbers[members] - target

    found = find_root(excess, (low, high), args=(np.arange(batch.size),), tolerances={"xrtol": 1e-10, "fatol": 1e-12})
    missing = f"R0 is on the same side of {target:g} at {name} = {low:g} and {high:g}, or has no value between them"
    if not batch.varying and not found.success.all():
        raise InputError(f"{missing}. Search another range.")
    if not found.success.all():
        warn(f"{missing}, for {np.sum(~found.success)} of {batch.size} members. Their critical value is NaN.")
    return batch.unbatch(np.where(found.success, found.x, np.nan))


class Hopf(NamedTuple):
    value: float
    frequency: float


def hopf_point(
    model: Model, name: str, between: tuple[float, float] | None = None, params: Mapping[str, Any] | None = None
) -> Hopf:
    """The least value of `name` at which the rightmost complex roots at the endemic state cross the imaginary axis.

    Returns the value and the angular frequency. The range is scanned at 24 values, so keep it narrow.

    >>> model = hj.Model(lambda t, y, p, past: {"growth": hj.Flow(None, "x", y.x * (1 - past.x))},
    ...                  initial={"x": 0.5}, parameters={"tau": 1.0}, delays={"x": hj.lag("x", "tau")})
    >>> print("%.4f %.4f" % hj.hopf_point(model, "tau", (1, 2)))
    1.5708 1.0000
    """
    from scipy.optimize import brentq

    model = _single(model, params, "hopf_point")
    values = np.linspace(*_interval(model, name, between), _SCAN)

    def rightmost_pair(value: float) -> complex:
        spectra = Spectra(*resolve(model, {name: value}))
        if spectra.best.outcome[0] != Outcome.FOUND:
            return complex(np.nan)
        found = spectra.roots(0, spectra.best.totals.shape[-1] + 2)
        return next((root for root in found if root.imag > 1e-9 * abs(root)), complex(-1))

    real = np.array([rightmost_pair(value).real for value in values])
    for i in np.flatnonzero(real[:-1] * real[1:] <= 0):
        value = brentq(lambda x: rightmost_pair(x).real, values[i], values[i + 1], xtol=1e-14, rtol=1e-12)
        root = rightmost_pair(value)
        if abs(root.real) < 1e-6 * root.imag:
            return Hopf(value, float(root.imag))
    raise InputError(f"No Hopf point was found for {name} from {values[0]:g} to {values[-1]:g}. Search another range.")


def bifurcation(model: Model, name: str, values: Any, params: Mapping[str, Any] | None = None) -> Any:
    """A DataFrame of the equilibria at each of `values`: their branch, whether they are stable, and R0.

    Endemic states are sought from twelve starting points, so both branches of a backward bifurcation can show.

    >>> table = hj.bifurcation(hj.load_model("sica"), "beta", [0.001, 0.002])
    >>> table[["beta", "branch", "stable"]].values.tolist()
    [[0.001, 'disease-free', True], [0.002, 'disease-free', False], [0.002, 'endemic', True]]
    """
    import pandas as pd

    model, values = _single(model, params, "bifurcation"), np.atleast_1d(as_numbers("values", values))
    spec, batch = resolve(model, {name: values})
    spectra, rows = Spectra(spec, batch, reseeds=11), []
    numbers, healthy = (r0(model, {name: values}), disease_free(model, {name: values})) if spec.infected else (None, {})
    for member, value in enumerate(values):
        shared = {name: value} | ({} if numbers is None else {"R0": numbers[member]})
        if numbers is not None:
            state = {n: float(np.sum(v[member])) for n, v in healthy.items()}
            rows.append(shared | {"branch": "disease-free", "stable": bool(numbers[member] < 1)} | state)
        totals = spectra.best.totals[member]
        seen: list[int] = []
        for start in np.flatnonzero(spectra.best.found[member]).tolist():
            if not any(
                np.allclose(totals[start], totals[other], rtol=1e-5, atol=1e-8 * totals[start].max()) for other in seen
            ):
                seen.append(start)
                stable = is_stable(spectra.roots(member, 3, start))
                state = {n: float(np.sum(v)) for n, v in named(spec, totals[start]).items()}
                rows.append(shared | {"branch": "endemic", "stable": stable} | state)
    return pd.DataFrame(rows)


@dataclass(frozen=True)
class R0Map:
    """R0 over a grid, as `r0[i, j]` at `x[i]` and `y[j]`, and the pieces of the curve R0 = 1 as arrays of (x, y)."""

    names: tuple[str, str]
    x: np.ndarray
    y: np.ndarray
    r0: np.ndarray
    curves: list[np.ndarray]

    def __repr__(self) -> str:
        return f"R0Map({' by '.join(self.names)}; R0 from {np.nanmin(self.r0):.4g} to {np.nanmax(self.r0):.4g})"


def r0_map(
    model: Model, axes: Mapping[str, Any], params: Mapping[str, Any] | None = None, *, at: float | None = None
) -> R0Map:
    """R0 over the grid of two parameters' values. The curve R0 = 1 is interpolated on that grid.

    >>> hj.r0_map(hj.load_model("sica"), {"beta": [0.001, 0.002, 0.003], "phi": [0.5, 1]}).r0.shape
    (3, 2)
    """
    from contourpy import contour_generator

    grids = [as_numbers(f"The values of {name!r}", values) for name, values in axes.items()]
    if len(grids) != 2 or any(grid.ndim != 1 or len(grid) < 2 for grid in grids):
        raise InputError("r0_map needs two parameters, each with a list of two or more values.")
    x, y = np.meshgrid(*grids, indexing="ij")
    numbers = r0(_single(model, params, "r0_map"), dict(zip(axes, (x.ravel(), y.ravel()))), at=at).reshape(x.shape)
    first, second = axes
    return R0Map((first, second), grids[0], grids[1], numbers, list(contour_generator(x, y, numbers).lines(1.0)))  # type: ignore[arg-type]
