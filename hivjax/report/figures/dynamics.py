"""Figures of thresholds and branches of equilibria."""

from itertools import groupby
from typing import TYPE_CHECKING

from matplotlib.axes import Axes

from hivjax.errors import require_known
from hivjax.report.figures.canvas import COLOURS, labelled_axes

if TYPE_CHECKING:
    import pandas as pd

    from hivjax.dynamics.critical import R0Map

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
    ax = labelled_axes(ax, *result.names)
    ax.figure.colorbar(ax.contourf(result.x, result.y, result.r0.T, 12, cmap="cividis"), ax=ax, label=result.of)
    for i, curve in enumerate(result.curves):
        ax.plot(*curve.T, color=COLOURS[1], lw=2, label=None if i else f"{result.of} = {result.target:g}")
    if result.curves:
        ax.legend(fontsize="small")
    return ax


def bifurcation(table: "pd.DataFrame", name: str, ax: Axes | None = None) -> Axes:
    """The compartment `name` along the branches of `hj.bifurcation`: solid if stable and dashed if not.

    Args:
        table: from `hj.bifurcation`.
        name: the compartment.
        ax: the axes to draw on; by default new ones.

    >>> ax = hj.plot.bifurcation(hj.bifurcation(hj.load_model("sica"), "beta", [0.001, 0.002]), "I")
    """
    require_known("compartment", name, table.columns)
    parameter = table.columns[0]
    ax = labelled_axes(ax, parameter, f"{name} at equilibrium")
    curves = [curve for curve in table.attrs.get("curves", ()) if name in curve and len(curve[name]) > 1]
    for curve in curves:
        first = 0
        for stable, run in groupby(curve["stable"]):
            last = first + len(list(run))
            x, y = (curve[column][first : last + 1] for column in (parameter, name))
            ax.plot(x, y, "-" if stable else "--", lw=2, **_style(curve["branch"], stable))
            first = last
    # A table that was read from a file, or has one value, has no curves.
    for (branch, stable), rows in () if curves else table.groupby(["branch", "stable"]):
        fill = "full" if stable else "none"
        ax.plot(rows[parameter], rows[name], "o", fillstyle=fill, markersize=4, **_style(branch, stable))
    for point in table.attrs.get("points", ()) if curves else ():
        marker, label = _POINTS[point["kind"]]
        ax.plot(point[parameter], point[name], marker, color="black", markersize=6, label=label, zorder=3)
    entries = {label: handle for handle, label in zip(*ax.get_legend_handles_labels())}
    if entries:
        ax.legend(entries.values(), entries, frameon=False, fontsize="small")
    return ax


def _style(branch: str, stable: bool) -> dict:
    return {"color": COLOURS[branch == "endemic"], "label": f"{branch}, {'stable' if stable else 'unstable'}"}
