"""How the equilibria change with one parameter."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from hivjax.dynamics.branches.diagram import SEARCHES, Diagram
from hivjax.dynamics.branches.points import OSCILLATING, Crossing
from hivjax.dynamics.critical import search_range, single_model
from hivjax.dynamics.outcomes import Outcome, explanation, require_infection
from hivjax.dynamics.stability.invasion import Invasion
from hivjax.dynamics.stability.spectra import spectrum
from hivjax.dynamics.states import require_steady
from hivjax.dynamics.steady.relaxation import Found
from hivjax.dynamics.steady.steady_states import totals_of, without_residue
from hivjax.errors import InputError, warn
from hivjax.model.model import Model, Params, resolve
from hivjax.model.structure.reduced import named_totals
from hivjax.numerics.arrays import as_numbers

if TYPE_CHECKING:
    import pandas as pd


def _diagram(model: Model, name: str, values: np.ndarray) -> Diagram:
    spec, batch = resolve(model, {name: values})
    require_steady(spec, None)
    if not batch.varying:
        raise InputError(f"{name!r} is an array. Name one of its entries.")
    return Diagram(spec, batch, name, values)


class Hopf(NamedTuple):
    value: float
    frequency: float


def hopf_point(
    model: Model, name: str, between: tuple[float, float] | None = None, params: Params | None = None
) -> Hopf:
    """The least value of `name` at which a pair of complex roots at an endemic state crosses the imaginary axis.

    Returns the value and the angular frequency. Each branch is followed across the range in 25 steps or more, and
    in shorter ones where a pair comes near the axis. With a fractional order a, which may be the parameter, the pair
    crosses |arg(root)| = a pi / 2, and the frequency is |root|^(1/a).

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
    model = single_model(model, params, "hopf_point")
    low, high = search_range(model, name, between)
    with np.errstate(all="ignore"):
        special = _diagram(model, name, np.linspace(low, high, SEARCHES)).special()
    found = [Hopf(node.value, crossing.frequency) for crossing, node in special if crossing.kind in OSCILLATING]
    if not found:
        raise InputError(f"No Hopf point was found for {name} from {low:g} to {high:g}. Search another range.")
    return min(found)


def bifurcation(model: Model, name: str, values: ArrayLike, params: Params | None = None) -> "pd.DataFrame":
    """A DataFrame of the equilibria at each of `values`: their branch, whether they are stable, and R0.

    The branches f(x, value) = 0 are followed by pseudo-arclength continuation, round their folds, unstable ones too,
    and from each branch point along the branch that crosses there.
    `table.attrs["points"]` lists each "fold", "Hopf" point and "branch point", and each place where R0 = 1 as "forward"
    or "backward". A map has "period doubling" and "Neimark-Sacker" points in place of Hopf's. `table.attrs["curves"]`
    has the whole branches, with R0 along them, for `hj.plot.bifurcation`.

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

    model = single_model(model, params, "bifurcation")
    if resolve(model)[0].infected:
        require_infection(model)
    asked = np.atleast_1d(as_numbers("values", values))
    if asked.ndim != 1 or not asked.size:
        raise InputError("bifurcation needs a list of one or more values.")
    with np.errstate(all="ignore"):
        diagram = _diagram(model, name, np.unique(asked))
        without_r0 = set[int]()
        rows = {value: _rows(diagram, value, without_r0) for value in diagram.values.tolist()}
        points = _points(diagram)
        curves = _curves(diagram)
    for code in without_r0:
        warn(f"R0 is NaN for some values of {name}: {explanation(code, diagram.spec, diagram.batch)}")
    columns = [name, *["R0"] * bool(diagram.spec.infected), "branch", "stable", *diagram.spec.initial]
    table = pd.DataFrame([row for value in asked.tolist() for row in rows[value]], columns=columns)
    table.attrs = {"points": points, "curves": curves}
    return table


def _sizes(diagram: Diagram, value: float, state: Found) -> dict[str, float]:
    totals = named_totals(diagram.spec, totals_of(diagram.system(value), state))
    return {name: float(np.sum(total)) for name, total in totals.items()}


def _disease_free_state(diagram: Diagram, value: float) -> Found:
    assert diagram.disease_free is not None
    invasion = diagram.disease_free.at(value).invasion
    return without_residue(invasion.system, invasion.base)


def _place(diagram: Diagram, value: float) -> dict[str, float]:
    """The parameter's value, and R0 there if the model has an infection."""
    if diagram.disease_free is None:
        return {diagram.name: value}
    number, code = diagram.system(value).remembered(Invasion).next_generation()
    return {"R0": float(number) if code == Outcome.FOUND else np.nan, diagram.name: value}


def _rows(diagram: Diagram, value: float, without_r0: set[int]) -> list[dict[str, object]]:
    """It adds to `without_r0` the outcome, if there is no R0."""
    system = diagram.system(value)
    shared = {diagram.name: value}
    states = [("endemic", state, bool(spectrum(system, state).stable)) for state in diagram.endemic(value)]
    if diagram.disease_free is not None:
        disease_free = diagram.disease_free.at(value)
        number, code = disease_free.invasion.next_generation()
        shared["R0"] = float(number) if code == Outcome.FOUND else np.nan
        if code != Outcome.FOUND:
            without_r0.add(int(code))
        if disease_free.exists:
            states.insert(0, ("disease-free", _disease_free_state(diagram, value), disease_free.stable))
    return [
        {**shared, "branch": branch, "stable": stable, **_sizes(diagram, value, state)}
        for branch, state, stable in states
    ]


def _points(diagram: Diagram) -> list[dict]:
    def point(crossing: Crossing, value: float, state: Found) -> dict:
        frequency = {"frequency": crossing.frequency} if crossing.kind in OSCILLATING else {}
        return {"kind": crossing.kind, **_place(diagram, value), **_sizes(diagram, value, state), **frequency}

    found = [
        point(crossing, value, _disease_free_state(diagram, value)) for crossing, value in diagram.disease_free_points
    ]
    found += [point(crossing, node.value, node.state) for crossing, node in diagram.special()]
    return sorted(found, key=lambda point: point[diagram.name])


def _curves(diagram: Diagram) -> list[dict]:
    """Plain tuples and dicts, which pandas can copy and compare. `stable` holds from each place to the next."""

    def curve(branch: str, values: list[float], states: list[Found], stable: list[bool]) -> dict:
        rows = [_place(diagram, value) | _sizes(diagram, value, state) for value, state in zip(values, states)]
        columns = {column: tuple(row[column] for row in rows) for column in rows[0]}
        return {"branch": branch, "stable": tuple(stable), **columns}

    curves = []
    if (disease_free := diagram.disease_free) is not None:
        values = [value for value in diagram.values.tolist() if not np.isnan(disease_free.at(value).thresholds[None])]
        values = sorted({*values, *(value for _, value in diagram.disease_free_points)})
        stable = [disease_free.at((low + high) / 2).stable for low, high in zip(values, values[1:] + values[-1:])]
        if values:
            curves.append(
                curve("disease-free", values, [_disease_free_state(diagram, value) for value in values], stable)
            )
    for branch in diagram.branches:
        nodes = branch.nodes
        curves.append(curve("endemic", [node.value for node in nodes], [node.state for node in nodes], branch.stable))
    return curves
