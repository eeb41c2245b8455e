"""Figures. Each function draws on `ax`, or on new axes, and returns the axes.

>>> ax = hj.plot.trajectories(hj.simulate(hj.load_model("sica")), "I")
>>> hj.plot.save(ax, "infected.svg")
"""

import io
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from hivjax.data.writing import write_file
from hivjax.errors import InputError, require_known

__all__ = [
    "bifurcation",
    "control",
    "fit",
    "frontier",
    "heatmap",
    "indices",
    "over_time",
    "r0_map",
    "save",
    "tornado",
    "trajectories",
]

# Okabe and Ito's palette, which is safe for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
FORMATS = ("png", "svg", "pdf")
_DASHES = ("-", "--", ":", "-.")
_MOST_BARS = 20
_MEASURES = {
    "prcc": "PRCC",
    "first": "first-order Sobol index",
    "total": "total Sobol index",
    "dgsm": "normalised mean squared derivative",
}


def _text(label: Any) -> str:
    """A user's name as it is written: dollar signs would otherwise start mathematics."""
    return str(label)[:90].replace("$", r"\$").lstrip("_")


def _axes(ax: Axes | None, x: str, y: str, height: float = 3.8) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6.4, height), layout="constrained")[1]
    ax.set(xlabel=_text(x), ylabel=_text(y))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def _style(index: int) -> dict[str, Any]:
    return {"color": COLOURS[index % len(COLOURS)], "linestyle": _DASHES[index // len(COLOURS) % len(_DASHES)]}


def trajectories(result: Any, name: str, ax: Axes | None = None, *, unit: str | None = None) -> Axes:
    """One output of a Solution or a Summary: a line, or for an ensemble its median with 50% and 95% bands.

    >>> sol = hj.simulate(hj.load_model("sica"), hj.sample({"beta": (0.001, 0.003)}, 64))
    >>> hj.plot.trajectories(sol, "I", unit="persons").get_ylabel()
    'I (persons)'
    """
    ax = _axes(ax, f"time ({result.time_unit})", f"{name} ({unit})" if unit else name)
    if hasattr(result, "quantiles"):
        require_known("output", name, result.quantiles)
        levels, bands = result.levels, result.quantiles[name]
    elif np.ndim(result.ok):
        if not np.any(result.ok):
            raise InputError(f"There is nothing to draw. {result.message}")
        levels = np.array([0.025, 0.25, 0.5, 0.75, 0.975])
        bands = np.quantile(np.asarray(result[name])[np.asarray(result.ok)], levels, axis=0)
    else:
        levels, bands = np.array([0.5]), np.asarray(result[name])[None]
    order = np.argsort(result.t)
    t, bands = result.t[order], bands[:, order].reshape(len(levels), len(order), -1)
    for group in range(bands.shape[2]):
        style, single = _style(len(ax.lines)), bands.shape[2] == 1
        for i in range(len(levels) // 2):
            label = f"{100 * (levels[-1 - i] - levels[i]):g}% of members" if single else None
            ax.fill_between(
                t,
                bands[i, :, group],
                bands[-1 - i, :, group],
                color=style["color"],
                alpha=0.15 + 0.15 * i,
                lw=0,
                label=label,
            )
        label = f"group {group}" if not single else "median" if len(levels) > 1 else _text(name)
        ax.plot(t, bands[len(levels) // 2, :, group], label=label, **style)
    if len(levels) > 1 or len(ax.lines) > 1:
        ax.legend(frameon=False, fontsize="small")
    return ax


def heatmap(solution: Any, name: str, ax: Axes | None = None, *, member: int = 0, log: bool = False) -> Axes:
    """The density of an age-structured compartment over time and age.

    >>> sol = hj.simulate(hj.load_model("pulse_art"), times=np.linspace(0, 8, 33), ages=np.linspace(0, 8, 33), dt=0.25)
    >>> hj.plot.heatmap(sol, "I").get_ylabel()
    'age in I (years)'
    """
    from matplotlib.colors import LogNorm

    density = np.asarray(solution.profile(name))
    density = density[member] if np.ndim(solution.ok) else density
    ax = _axes(ax, f"time ({solution.time_unit})", f"age in {name} ({solution.time_unit})")
    norm = LogNorm(density.max() * 1e-6, density.max()) if log and density.max() > 0 else None
    density = np.maximum(density, density.max() * 1e-6) if norm else density
    mesh = ax.pcolormesh(
        solution.t, solution.ages, density.T, cmap="cividis", norm=norm, shading="nearest", rasterized=True
    )
    ax.figure.colorbar(
        mesh, ax=ax, extend="min" if norm else "neither", label=_text(f"density of {name} (per unit of age)")
    )
    return ax


def _bars(ax: Axes | None, label: str, measures: Mapping[str, Mapping[str, tuple[float, float, float]]]) -> Axes:
    """Horizontal bars with intervals, the largest of the last measure on top."""
    ranked = list(measures.values())[-1]
    names = sorted(ranked, key=lambda name: np.nan_to_num(abs(ranked[name][0])))[-_MOST_BARS:]
    ax, thickness = _axes(ax, label, "", 1.2 + 0.3 * len(names)), 0.8 / len(measures)
    for i, (measure, rows) in enumerate(measures.items()):
        value, low, high = np.array([rows[name] for name in names], float).T
        colour = COLOURS[i] if len(measures) > 1 else [COLOURS[int(v > 0)] for v in value]
        errors = np.abs([value - low, high - value]) if (high > low).any() else None
        ax.barh(
            np.arange(len(names)) - 0.4 + (i + 0.5) * thickness,
            value,
            thickness,
            xerr=errors,
            color=colour,
            label=measure,
            error_kw={"lw": 1},
        )
    ax.set_yticks(range(len(names)), [_text(name) for name in names])
    ax.axvline(0, color="black", lw=0.8)
    if len(measures) > 1:
        ax.legend(frameon=False, fontsize="small", loc="lower right")
    return ax


def tornado(elasticities: Mapping[str, Any], ax: Axes | None = None, *, of: str = "R0") -> Axes:
    """Elasticities by size. For an ensemble, the median and the range of 95% of the members.

    >>> hj.plot.tornado({"beta": 1.0, "mu": -1.6}).get_yticklabels()[-1].get_text()
    'mu'
    """
    rows = {
        name: tuple(np.nanquantile(values, [0.5, 0.025, 0.975]))
        for name, values in elasticities.items()
        if np.isfinite(values).any()
    }
    if not rows:
        raise InputError("There is nothing to draw: every elasticity is NaN, as it is where the quantity is 0.")
    return _bars(ax, f"elasticity of {of} (% per 1% rise)", {"": rows})


def indices(sensitivity: Any, ax: Axes | None = None) -> Axes:
    """PRCC, Sobol or derivative-based indices as bars with their intervals; of a trajectory, at its last time.

    >>> ax = hj.plot.indices(hj.prcc(hj.load_model("sica"), "R0", {"beta": (0.001, 0.003), "mu": (0.01, 0.02)}, 256))
    """
    parts = (sensitivity.estimate, sensitivity.lower, sensitivity.upper)
    measures = {
        _MEASURES[measure]: {name: tuple(np.ravel(part[measure][name])[-1] for part in parts) for name in names}
        for measure, names in sensitivity.estimate.items()
        if measure in _MEASURES
    }
    when = "" if sensitivity.t is None else f" at time {sensitivity.t[-1]:g}"
    return _bars(
        ax,
        f"{next(iter(measures)) if len(measures) == 1 else 'share of the variance'} of {sensitivity.of}{when}",
        measures,
    )


def over_time(
    t: Any, values: Mapping[str, Any], ax: Axes | None = None, *, label: str = "elasticity", time_unit: str = "years"
) -> Axes:
    """Each parameter's sensitivity against time, from `elasticities` or one measure of a `Sensitivity`.

    >>> len(hj.plot.over_time([0, 1], {"beta": [0.0, 0.5], "mu": [0.0, -0.1]}).get_legend().texts)
    2
    """
    ax = _axes(ax, f"time ({time_unit})", label)
    for i, name in enumerate(sorted(values, key=lambda name: -np.abs(np.nan_to_num(values[name])).max())[:10]):
        ax.plot(t, values[name], label=_text(name), **_style(i))
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax


def fit(
    result: Any, name: str | None = None, ax: Axes | None = None, *, until: float | None = None, count: int = 200
) -> Axes:
    """A fitted series: the data, the curve and its 95% band from `count` refits, carried on `until` a later time.

    >>> model = hj.load_model("sica")
    >>> ax = hj.plot.fit(hj.fit(model, {"I": hj.synthesize(model, "I", np.arange(1, 30), spread=0.05)}, free=["beta"]))
    """
    table = result.residuals()
    name = next(iter(result.rmse_by_series)) if name is None else name
    require_known("fitted series", name, result.rmse_by_series)
    data = table.loc[name]
    times = np.linspace(data.index[0], max(data.index[-1], until or -np.inf), 101)
    band = result.band(name, times, count=count)
    ax = _axes(ax, f"time ({result.model._spec.time_unit})", name)
    ax.fill_between(times, band.lower, band.upper, color=COLOURS[0], alpha=0.25, lw=0, label="95% band of the curve")
    ax.plot(times, band.value, color=COLOURS[0], label="fitted")
    ax.vlines(data.index, data["lower"], data["upper"], color="0.6", lw=1)
    exact = ~(data["below"] | data["above"])
    for shown, marker, label in (
        (exact, "o", "data"),
        (data["below"], "v", "below this"),
        (data["above"], "^", "above this"),
    ):
        if shown.any():
            ax.plot(data.index[shown], data["value"][shown], marker, color=COLOURS[1], markersize=4, label=label)
    ax.set_title(_text(result.location or ""))
    ax.legend(frameon=False, fontsize="small")
    return ax


def frontier(campaign: Any, ax: Axes | None = None) -> Axes:
    """The campaigns that just meet the target R0, and the cheapest one.

    >>> ax = hj.plot.frontier(hj.least_cost_pulse(hj.load_model("pulse_art"), 1, 5, p_range=(0, 0.02)))
    """
    ax = _axes(ax, "proportion treated at each pulse, p", "period between pulses, T (years)")
    p, T = campaign.frontier.T
    ax.fill_between(p, 0, T, color=COLOURS[0], alpha=0.15, lw=0, label="target met")
    ax.plot(p, T, color=COLOURS[0], label=f"R0 = {campaign.target:g}")
    ax.plot(
        campaign.p, campaign.T, "o", color=COLOURS[1], label="least cost" if campaign.reachable else "strongest allowed"
    )
    ax.legend(frameon=False, fontsize="small")
    return ax


def control(result: Any, ax: Axes | None = None) -> Axes:
    """An optimal control's schedule.

    >>> best = hj.optimal_control(hj.load_model("sica"), "phi", (0, 1), 20, cost=20, burden=["I", "A"], knots=11)
    >>> ax = hj.plot.control(best)
    """
    spec = result.model._spec
    ax = _axes(ax, f"time ({spec.time_unit})", f"{result.name} ({spec.coefficients[result.name].doc or 'control'})")
    ax.plot(result.t, result.values, color=COLOURS[0])
    return ax


def r0_map(result: Any, ax: Axes | None = None) -> Axes:
    """R0 over two parameters, with the curve R0 = 1.

    >>> ax = hj.plot.r0_map(hj.r0_map(hj.load_model("sica"), {"beta": [0.001, 0.002, 0.003], "phi": [0.5, 1]}))
    """
    ax = _axes(ax, *result.names)
    ax.figure.colorbar(ax.contourf(result.x, result.y, result.r0.T, 12, cmap="cividis"), ax=ax, label="R0")
    for i, curve in enumerate(result.curves):
        ax.plot(*curve.T, color=COLOURS[1], lw=2, label=None if i else "R0 = 1")
    if result.curves:
        ax.legend(fontsize="small")
    return ax


def bifurcation(table: Any, name: str, ax: Axes | None = None) -> Axes:
    """The compartment `name` at each equilibrium of `hj.bifurcation`: filled if stable, open if not.

    >>> ax = hj.plot.bifurcation(hj.bifurcation(hj.load_model("sica"), "beta", [0.001, 0.002]), "I")
    """
    require_known("compartment", name, table.columns)
    ax = _axes(ax, table.columns[0], f"{name} at equilibrium")
    for (branch, stable), rows in table.groupby(["branch", "stable"]):
        colour, label = COLOURS[branch == "endemic"], f"{branch}, {'stable' if stable else 'unstable'}"
        ax.plot(
            rows.iloc[:, 0],
            rows[name],
            "o",
            color=colour,
            markerfacecolor=colour if stable else "none",
            markersize=4,
            label=label,
        )
    ax.legend(frameon=False, fontsize="small")
    return ax


def image(figure: Any, form: str) -> bytes:
    require_known("figure format", form, FORMATS)
    buffer = io.BytesIO()
    figure.savefig(buffer, format=form, dpi=150)
    return buffer.getvalue()


def save(ax: Any, path: str | os.PathLike[str], overwrite: bool = False) -> None:
    """Write the figure that holds `ax` as PNG, SVG or PDF, by the ending of `path`.

    >>> hj.plot.save(hj.plot.tornado({"beta": 1.0}), "tornado.pdf")
    """
    write_file(path, image(ax.figure, Path(path).suffix.lstrip(".").lower()), overwrite)
