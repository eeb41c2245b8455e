"""Figures of thresholds and branches of equilibria."""

from collections.abc import Mapping
from itertools import groupby
from typing import TYPE_CHECKING, TypedDict

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from hivjax.errors import InputError, require_known
from hivjax.numerics.arrays import as_numbers
from hivjax.report.figures.canvas import (
    COLOURS,
    MOST_LINES,
    add_legend,
    line_style,
    symbol,
    symbols,
    typeset_axes,
    with_unit,
)

if TYPE_CHECKING:
    import pandas as pd

    from hivjax.dynamics.critical import R0Map

_GUIDE = "0.6"  # the grey of a line that marks a threshold
_SAME_R0 = 1e-6  # values closer than this share differ only by the error of their calculation
_POINTS = {
    "fold": ("o", "fold"),
    "Hopf": ("D", "Hopf point"),
    "Neimark-Sacker": ("D", "Neimark-Sacker point"),
    "period doubling": ("P", "period doubling"),
    "branch point": ("s", "branch point"),
    "forward": (">", "forward bifurcation"),
    "backward": ("<", "backward bifurcation"),
    "threshold": ("^", "threshold"),
}


def r0_map(result: "R0Map", ax: Axes | None = None) -> Axes:
    """R0 over two parameters, with the curve R0 = 1, or the same for another threshold.

    Args:
        result: from `hj.r0_map`.
        ax: the axes to draw on; by default new ones.

    >>> ax = hj.plot.r0_map(hj.r0_map(hj.load_model("sica"), {"beta": [0.001, 0.002, 0.003], "phi": [0.5, 1]}))
    """
    ax = typeset_axes(ax, symbol(result.names[0]), symbol(result.names[1]))
    of = symbol(result.of)
    ax.figure.colorbar(ax.contourf(result.x, result.y, result.r0.T, 12, cmap="cividis"), ax=ax, label=of)
    for i, curve in enumerate(result.curves):
        ax.plot(*curve.T, color=COLOURS[1], lw=2, label=None if i else f"{of} = {result.target:g}")
    if result.curves:
        ax.legend(fontsize="small")
    return ax


def thresholds(
    found: Mapping[str, ArrayLike],
    name: str,
    values: ArrayLike,
    ax: Axes | None = None,
    *,
    unit: str | None = None,
    target: float = 1.0,
) -> Axes:
    """R0 and other thresholds against one parameter, with a line at 1.

    Args:
        found: from `hj.thresholds`, with one number for each of `values`.
        name: the parameter.
        values: those of the parameter that `hj.thresholds` was given.
        ax: the axes to draw on; by default new ones.
        unit: of the parameter.
        target: where the line is. A growth rate's threshold is `target=0`.

    >>> betas = np.linspace(0.0005, 0.003, 8)
    >>> ax = hj.plot.thresholds(hj.thresholds(hj.load_model("sica"), {"beta": betas}, names=["R0"]), "beta", betas)
    """
    if not isinstance(found, Mapping) or not found:
        raise InputError("`found` must hold thresholds by name, as `hj.thresholds` gives them, or as {'R0': numbers}.")
    x = np.asarray(as_numbers("values", values))
    for threshold, numbers in found.items():
        if x.ndim != 1 or np.shape(numbers) != x.shape:
            raise InputError(
                f"{threshold!r} has the shape {np.shape(numbers)}, and `values` has {x.shape}. "
                f"Give one list of values of {name!r}, both here and to `hj.thresholds`."
            )
    labels = symbols(found)
    ax = typeset_axes(ax, with_unit(symbol(name), unit), "threshold" if len(found) > 1 else next(iter(labels.values())))
    order = np.argsort(x)
    for index, (threshold, numbers) in enumerate(found.items()):
        ax.plot(x[order], np.asarray(numbers)[order], label=labels[threshold], **line_style(index))
    ax.axhline(target, color=_GUIDE, lw=0.8, zorder=1)
    if len(found) > 1:
        add_legend(ax)
    return ax


def bifurcation(
    table: "pd.DataFrame", name: str, ax: Axes | None = None, *, against: str | None = None, unit: str | None = None
) -> Axes:
    """The compartment `name` along the branches of `hj.bifurcation`: solid if stable and dashed if not.

    Args:
        table: from `hj.bifurcation`.
        name: the compartment.
        ax: the axes to draw on; by default new ones.
        against: "R0", for that on the horizontal axis; by default the parameter that changes.
        unit: of the compartment.

    >>> table = hj.bifurcation(hj.load_model("sica"), "beta", [0.001, 0.002])
    >>> hj.plot.bifurcation(table, "I", against="R0").get_xlabel()
    '$R_{0}$'
    """
    require_known("compartment", name, table.columns)
    against = table.columns[0] if against is None else against
    if against != table.columns[0]:
        _require_changing_r0(table, against)
    ax = typeset_axes(ax, symbol(against), with_unit(f"{symbol(name)} at equilibrium", unit))
    curves = [
        curve for curve in table.attrs.get("curves", ()) if {name, against} <= set(curve) and len(curve[name]) > 1
    ]
    for curve in curves:
        first = 0
        for stable, run in groupby(curve["stable"]):
            last = first + len(list(run))
            x, y = (curve[column][first : last + 1] for column in (against, name))
            ax.plot(x, y, "-" if stable else "--", lw=2, **_style(curve["branch"], stable))
            first = last
    # A table that was read from a file, or has one value, has no curves.
    for (branch, stable), rows in () if curves else table.groupby(["branch", "stable"]):
        fill = "full" if stable else "none"
        ax.plot(rows[against], rows[name], "o", fillstyle=fill, markersize=4, **_style(branch, stable))
    for point in table.attrs.get("points", ()) if curves else ():
        marker, label = _POINTS[point["kind"]]
        ax.plot(point[against], point[name], marker, color="black", markersize=6, label=label, zorder=3)
    if against == "R0":
        ax.axvline(1, color=_GUIDE, lw=0.8, zorder=1)
    add_legend(ax, MOST_LINES)  # branches leave a corner free
    return ax


def _require_changing_r0(table: "pd.DataFrame", against: str) -> None:
    parameter = table.columns[0]
    require_known("horizontal axis", against, [parameter, "R0"])
    if "R0" not in table.columns:
        raise InputError("This table has no R0, since its model declares no `infected`. Leave out `against`.")
    if table["R0"].isna().any():
        raise InputError(f"R0 is NaN for some values of {parameter}. Narrow their range, or leave out `against`.")
    if table[parameter].nunique() > 1 and np.ptp(table["R0"]) <= _SAME_R0 * table["R0"].max():
        raise InputError(f"R0 does not change with {parameter}, so it cannot be the axis. Leave out `against`.")


class _Style(TypedDict):
    color: str
    label: str


def _style(branch: str, stable: bool) -> _Style:
    return {"color": COLOURS[branch == "endemic"], "label": f"{branch}, {'stable' if stable else 'unstable'}"}
