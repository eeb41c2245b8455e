"""Phase planes."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes

from hivjax.errors import InputError, require_known
from hivjax.model.strata import split
from hivjax.report.figures.canvas import COLOURS, LineStyle, add_legend, line_style, typeset_axes, with_unit
from hivjax.report.figures.labels import as_names, common_unit, member_labels, require_solution, titles, usable_members
from hivjax.solve.solution import Solution

if TYPE_CHECKING:
    from hivjax.dynamics.states import Equilibrium

_MOST_PATHS = 200  # more would fill the plane
_MOST_TICKS = 5  # numbers of people make longer labels than times do
_HEAD_AT = 0.4  # the share of a path's length at which its arrowhead is, before the paths run together
_HEAD_STEP = 1e-3  # the share over which its direction is taken
_STABILITY = {
    True: ("black", "stable equilibrium"),
    False: ("white", "unstable equilibrium"),
    None: ("0.6", "equilibrium"),
}


def phase(
    solution: Solution,
    x: str | Sequence[str],
    y: str | Sequence[str],
    ax: Axes | None = None,
    *,
    unit: str | None = None,
    by: str | Sequence[str] | None = None,
    equilibria: "Sequence[Equilibrium]" = (),
) -> Axes:
    """One output against another: a path for each member, with a dot at its first time and an arrowhead on the way.

    Args:
        solution: from `simulate`. For several starts, give that lists in `initial`.
        x, y: an output for each axis; or a list of them, for their sum.
        ax: the axes to draw on; by default new ones.
        unit: shown on both axes, in place of the declared ones.
        by: a parameter whose values label the paths, as in `trajectories`.
        equilibria: from `hj.equilibria`. A stable one is a filled circle, and an unstable one an open circle.

    >>> model = hj.load_model("sica")
    >>> sol = hj.simulate(model, initial={"S": [100, 60, 20], "I": [10, 30, 20]})
    >>> hj.plot.phase(sol, "S", ["I", "C", "A"], unit="persons").get_ylabel()
    '$I$ + $C$ + $A$ (persons)'
    """
    require_solution("phase", solution)
    terms = [as_names("x", x), as_names("y", y)]
    if np.size(solution.ok) > _MOST_PATHS:
        raise InputError(f"A phase plane has room for {_MOST_PATHS} paths, and this has {np.size(solution.ok)}.")
    labels = None if by is None else member_labels(solution, by)
    members = usable_members(solution) if np.ndim(solution.ok) else [0]
    paths = np.stack([sum(_series(solution, name) for name in names) for names in terms], axis=-1)
    paths = paths[members][:, np.argsort(solution.t)]
    points = _points(solution, equilibria, terms)

    captions = [
        with_unit(" + ".join(titles(solution, names).values()), common_unit(solution, names, unit)) for names in terms
    ]
    ax = typeset_axes(ax, captions[0], captions[1])
    ax.locator_params(axis="x", nbins=_MOST_TICKS)
    spans = np.ptp(paths, axis=(0, 1))
    for member, path in zip(members, paths):
        style = line_style(member) if labels else LineStyle(color=COLOURS[member % len(COLOURS)], linestyle="-")
        ax.plot(
            *path.T, marker="o", markevery=[0], markersize=3, lw=1.2, label=labels[member] if labels else None, **style
        )
        _arrowhead(ax, path, spans, style["color"])
    for point, found in zip(points, equilibria):
        fill, meaning = _STABILITY[found.stable]
        ax.plot(*point, "o", color="black", markerfacecolor=fill, markersize=6, label=meaning, zorder=4)
    add_legend(ax)
    return ax


def _series(solution: Solution, name: str) -> Float[np.ndarray, "members times"]:
    values = np.asarray(solution[name])
    values = values if np.ndim(solution.ok) else values[None]
    if values.ndim > 2:
        entry = next(iter(solution._strata.entries(name, values.shape[2:])))
        raise InputError(f"{name!r} has groups. Name one, such as {entry!r}, or a list of them for their sum.")
    return values


def _points(solution: Solution, equilibria: "Sequence[Equilibrium]", terms: list[list[str]]) -> list[list[float]]:
    from hivjax.dynamics.states import Equilibrium

    if not isinstance(equilibria, list | tuple) or not all(isinstance(found, Equilibrium) for found in equilibria):
        raise InputError(f"`equilibria` must be a list from `hj.equilibria`, not {repr(equilibria)[:60]}.")
    if any(found.growth for found in equilibria):
        raise InputError("The population grows or shrinks at one of `equilibria`, so that is no point of the plane.")

    def size(found: Equilibrium, name: str) -> float:
        whole, indices = split(name)
        require_known("compartment (`equilibria` hold no other outputs)", whole, found.state)
        sizes = np.asarray(found[whole])
        return float(sizes[solution._strata.position(name, sizes.shape)] if indices else sizes)

    return [[sum(size(found, name) for name in names) for names in terms] for found in equilibria]


def _arrowhead(ax: Axes, path: Float[np.ndarray, "times 2"], spans: Float[np.ndarray, " 2"], colour: str) -> None:
    """Lengths are measured as they look, with each axis divided by its span."""
    steps = np.diff(path, axis=0) / np.where(spans > 0, spans, 1)
    travelled = np.cumsum([0, *np.linalg.norm(steps, axis=1)])
    if not travelled[-1] > 0:
        return
    distances = travelled[-1] * np.array([_HEAD_AT - _HEAD_STEP, _HEAD_AT])
    tail, tip = zip(*(np.interp(distances, travelled, values) for values in path.T))
    head = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0, "lw": 0, "mutation_scale": 20}
    ax.annotate("", tip, tail, arrowprops=head)
