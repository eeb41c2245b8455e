"""How R0 and the equilibria change with one parameter or two."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hivjax.dynamics.discretise.collocation import Collocation
from hivjax.dynamics.outcomes import Outcome, explanation, report, require_infection
from hivjax.dynamics.refinement import Discretised
from hivjax.dynamics.stability import invasion
from hivjax.dynamics.stability.invasion import Invasion
from hivjax.dynamics.stability.spectra import spectrum
from hivjax.dynamics.states import require_concrete, require_steady
from hivjax.dynamics.steady import continuation, search, steady_states
from hivjax.dynamics.steady.continuation import OSCILLATING, Branch, Continuation
from hivjax.dynamics.steady.relaxation import Found
from hivjax.dynamics.steady.steady_states import totals_of
from hivjax.dynamics.thresholds import r0
from hivjax.errors import InputError, warn
from hivjax.model.model import Model, Params, resolve
from hivjax.model.structure.reduced import named_totals
from hivjax.numerics.arrays import Array, as_numbers

if TYPE_CHECKING:
    import pandas as pd

_SEARCHES = 9  # values at which equilibria are sought afresh, for branches that are not yet known
_LEVEL = 3  # of the ages and kernels, along a branch


def _interval(model: Model, name: str, between: tuple[float, float] | None) -> tuple[float, float]:
    declared = resolve(model)[0].declaration(name)
    ends = np.array([declared.min, declared.max]) if between is None else as_numbers("between", between)
    if ends.shape != (2,) or not ends[0] < ends[1] or not np.isfinite(ends).all():
        raise InputError(f"Give between=(low, high), the finite range of {name!r} to search.")
    return float(ends[0]), float(ends[1])


def _single(model: Model, params: Params | None, what: str) -> Model:
    require_concrete(what, resolve(model, params)[1])
    if resolve(model, params)[1].varying:
        raise InputError(f"{what} takes one value for each of the other parameters, not arrays.")
    return model.replace(params)


def critical_value(
    model: Model,
    name: str,
    between: tuple[float, float] | None = None,
    params: Params | None = None,
    *,
    target: float = 1.0,
    at: float | None = None,
) -> Array:
    """The value of a parameter at which R0 equals `target`.

    Args:
        model: from `load_model` or `Model`.
        name: the parameter.
        between: the two values to search between; by default its range.
        params: values that replace the model's. An array gives one value for each member.
        target: the value of R0.
        at: a time at which to freeze the coefficients, for a model that is neither constant nor periodic.

    >>> print(f"{hj.critical_value(hj.load_model('sica'), 'beta', (0, 0.01)):.6f}")
    0.001094
    """
    from scipy.optimize.elementwise import find_root

    require_infection(model)
    low, high = _interval(model, name, between)
    batch = resolve(model, params)[1]
    model = model.replace(params)
    trial = np.full(batch.size, low)

    def excess(values: np.ndarray, members: np.ndarray) -> np.ndarray:
        trial[members] = values
        spec, moved = resolve(model, {name: trial if batch.varying else trial[0]})
        numbers, outcomes = Discretised.of(spec, moved, at).calculate(invasion.r0, moved)
        if not batch.varying:
            report(f"R0 at {name} = {trial[0]:g}", spec, moved, outcomes)
        return np.asarray(numbers)[members] - target

    found = find_root(excess, (low, high), args=(np.arange(batch.size),), tolerances={"xrtol": 1e-10, "fatol": 1e-12})
    missing = f"R0 is on the same side of {target:g} at {name} = {low:g} and {high:g}, or has no value between them"
    if not batch.varying and not found.success.all():
        raise InputError(f"{missing}. Search another range.")
    if not found.success.all():
        warn(f"{missing}, for {np.sum(~found.success)} of {batch.size} members. Their critical value is NaN.")
    return batch.unbatch(np.where(found.success, found.x, np.nan))


class _Diagram:
    """The branches of endemic states over some rising values of one parameter."""

    def __init__(self, model: Model, name: str, values: np.ndarray) -> None:
        self.spec, self.batch = resolve(model, {name: values})
        require_steady(self.spec, None)
        if not self.batch.varying:
            raise InputError(f"{name!r} is an array. Name one of its entries.")
        self.problem = Discretised.of(self.spec, self.batch)
        self.name = name
        self.values = values
        self.along = Continuation(self.system, values[0], values[-1])
        self.branches: list[Branch] = []
        self.searched: dict[float, list[Found]] = {}
        for value in values[np.unique(np.linspace(0, len(values) - 1, _SEARCHES).round().astype(int))].tolist():
            self.searched[value] = search.endemic_states(self.system(value))
            for state in self.searched[value] if len(values) > 1 else ():
                if not self._is_among(value, state, self._on_branches(value)):
                    self.branches.append(self.along.through(value, state))
        for value in (value for branch in self.branches for value in branch.stalled_at):
            warn(f"A branch could not be followed beyond {name} = {value:.6g}, so states may be missing there.")

    def system(self, value: float) -> Collocation:
        """The name may be one entry of an array. Unlike `resolve`, this lets a step stray just outside its range."""
        values = dict(self.batch.take(0).values)
        for name in self.batch.varying:
            column = np.asarray(self.batch.values[name])
            values[name] = np.where(column[0] != column[-1], value, column[0])
        return self.problem.system(values, _LEVEL)

    def _on_branches(self, value: float) -> list[Found]:
        return [node.state for branch in self.branches for node in self.along.at(branch, value)]

    def _is_among(self, value: float, state: Found, others: list[Found]) -> bool:
        balance = steady_states.endemic_balance(self.system(value))
        return any(search.is_same(balance, state, other) for other in others)

    def endemic(self, value: float) -> list[Found]:
        states: list[Found] = []
        for state in (*self.searched.get(value, ()), *self._on_branches(value)):
            if not self._is_among(value, state, states):
                states.append(state)
        return states

    def sizes(self, value: float, state: Found) -> dict[str, float]:
        totals = named_totals(self.spec, totals_of(self.system(value), state))
        return {name: float(np.sum(total)) for name, total in totals.items()}

    def threshold(self, value: float) -> float:
        """The number that is 1 where the disease-free state loses its stability."""
        number, code = invasion.r0_prevalence(self.system(value).resolution, self.system(value).values, np.zeros(()))
        return float(number) if code == Outcome.FOUND else np.nan

    def crossings(self, thresholds: np.ndarray) -> list[float]:
        from scipy.optimize import brentq

        values = self.values
        excess = thresholds - 1
        found = values[excess == 0].tolist()
        for i in np.flatnonzero(excess[:-1] * excess[1:] < 0):
            tolerance = 1e-13 * (values[i + 1] - values[i])
            found.append(brentq(lambda v: min(self.threshold(v), 1e9) - 1, values[i], values[i + 1], xtol=tolerance))
        return found


class Hopf(NamedTuple):
    value: float
    frequency: float


def hopf_point(
    model: Model, name: str, between: tuple[float, float] | None = None, params: Params | None = None
) -> Hopf:
    """The least value of `name` at which a pair of complex roots at an endemic state crosses the imaginary axis.

    Returns the value and the angular frequency. Each branch is followed across the range in 25 steps or more.

    Args:
        model: from `load_model` or `Model`.
        name: the parameter.
        between: the two values to search between.
        params: values that replace the model's, one for each parameter.

    >>> model = hj.Model(lambda t, y, p, past: {"growth": hj.Flow(None, "x", y.x * (1 - past.x))},
    ...                  initial={"x": 0.5}, parameters={"tau": 1.0}, delays={"x": hj.lag("x", "tau")})
    >>> print("%.4f %.4f" % hj.hopf_point(model, "tau", (1, 2)))
    1.5708 1.0000
    """
    model = _single(model, params, "hopf_point")
    low, high = _interval(model, name, between)
    with np.errstate(all="ignore"):
        branches = _Diagram(model, name, np.linspace(low, high, _SEARCHES)).branches
        nodes = [node for branch in branches for kind, node in branch.special if kind in OSCILLATING]
        if not nodes:
            raise InputError(f"No Hopf point was found for {name} from {low:g} to {high:g}. Search another range.")
        first = min(nodes, key=lambda node: node.value)
        return Hopf(first.value, _frequency(first))


def _frequency(node: continuation.Node) -> float:
    found = node.spectrum()
    pairs = found.roots[(found.roots.imag > 0) & ~found.alternates]
    return float(pairs[np.argmin(np.abs(pairs.real) / pairs.imag)].imag)


def bifurcation(model: Model, name: str, values: ArrayLike, params: Params | None = None) -> "pd.DataFrame":
    """A DataFrame of the equilibria at each of `values`: their branch, whether they are stable, and R0.

    The branches f(x, value) = 0 are followed by pseudo-arclength continuation, round their folds, unstable ones too.
    `table.attrs["points"]` lists each "fold", "Hopf" point and "branch point", and each place where R0 = 1 as "forward"
    or "backward". A map has "period doubling" and "Neimark-Sacker" points in place of Hopf's. `table.attrs["curves"]`
    has the whole branches, for `hj.plot.bifurcation`.

    Args:
        model: from `load_model` or `Model`.
        name: the parameter that changes.
        values: at which to list the equilibria.
        params: values that replace the model's, one for each parameter.

    >>> table = hj.bifurcation(hj.load_model("sica"), "beta", [0.001, 0.002])
    >>> table[["beta", "branch", "stable"]].values.tolist()
    [[0.001, 'disease-free', True], [0.002, 'disease-free', False], [0.002, 'endemic', True]]
    >>> [(point["kind"], round(point["beta"], 6)) for point in table.attrs["points"]]
    [('forward', 0.001094)]
    """
    import pandas as pd

    model = _single(model, params, "bifurcation")
    asked = np.atleast_1d(as_numbers("values", values))
    if asked.ndim != 1 or not asked.size:
        raise InputError("bifurcation needs a list of one or more values.")
    with np.errstate(all="ignore"):
        diagram = _Diagram(model, name, np.unique(asked))
        rows = {value: _rows(diagram, value) for value in diagram.values.tolist()}
        points, curves = _points_and_curves(diagram)
    columns = [name, *["R0"] * bool(diagram.spec.infected), "branch", "stable", *diagram.spec.initial]
    table = pd.DataFrame([row for value in asked.tolist() for row in rows[value]], columns=columns)
    table.attrs = {"points": points, "curves": curves}
    return table


def _rows(diagram: _Diagram, value: float) -> list[dict[str, object]]:
    system = diagram.system(value)
    shared = {diagram.name: value}
    states = [("endemic", state) for state in diagram.endemic(value)]
    if diagram.spec.infected:
        require_infection(diagram.spec)
        healthy = Invasion(system)
        number, code = healthy.next_generation()
        shared["R0"] = float(number) if code == Outcome.FOUND else np.nan
        if code != Outcome.FOUND:
            warn(f"R0 is NaN for some values of {diagram.name}: {explanation(int(code), diagram.spec, diagram.batch)}")
        if healthy.base_outcome() == Outcome.FOUND:
            states.insert(0, ("disease-free", healthy.base))

    def is_stable(branch: str, state: Found) -> bool:
        return diagram.threshold(value) < 1 if branch == "disease-free" else bool(spectrum(system, state, 4).stable)

    return [
        {**shared, "branch": branch, "stable": is_stable(branch, state), **diagram.sizes(value, state)}
        for branch, state in states
    ]


def _points_and_curves(diagram: _Diagram) -> tuple[list[dict], list[dict]]:
    """Plain lists and dicts, which pandas can copy and compare. `stable` holds from each place to the next."""
    name = diagram.name
    points = []
    curves = []

    def curve(branch: str, values: list[float], states: list[Found], stable: list[bool]) -> dict:
        sizes = [diagram.sizes(value, state) for value, state in zip(values, states)]
        columns = {compartment: tuple(row[compartment] for row in sizes) for compartment in diagram.spec.initial}
        return {name: tuple(values), "branch": branch, "stable": tuple(stable), **columns}

    if diagram.spec.infected:
        thresholds = np.array([diagram.threshold(value) for value in diagram.values])
        crossings = diagram.crossings(thresholds)
        values = sorted({*diagram.values[~np.isnan(thresholds)].tolist(), *crossings})
        states = [steady_states.disease_free(diagram.system(value)) for value in values]
        stable = [diagram.threshold((low + high) / 2) < 1 for low, high in zip(values, values[1:] + values[-1:])]
        curves += [curve("disease-free", values, states, stable)] if values else []
        for value in crossings:
            kind = continuation.direction(diagram.system(value))
            points.append({"kind": kind, name: value, **diagram.sizes(value, states[values.index(value)])})
    for branch in (branch for branch in diagram.branches if branch.nodes):
        nodes = branch.nodes
        curves.append(curve("endemic", [node.value for node in nodes], [node.state for node in nodes], branch.stable))
        for kind, node in branch.special:
            frequency = {"frequency": _frequency(node)} if kind in OSCILLATING else {}
            points.append({"kind": kind, name: node.value, **diagram.sizes(node.value, node.state), **frequency})
    return sorted(points, key=lambda point: point[name]), curves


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
    model: Model, axes: Mapping[str, ArrayLike], params: Params | None = None, *, at: float | None = None
) -> R0Map:
    """R0 over the grid of two parameters' values. The curve R0 = 1 is interpolated on that grid.

    Args:
        model: from `load_model` or `Model`.
        axes: the values of each of two parameters.
        params: values that replace the model's, one for each parameter.
        at: a time at which to freeze the coefficients, for a model that is neither constant nor periodic.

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
