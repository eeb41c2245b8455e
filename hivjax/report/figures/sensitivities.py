"""Figures of sensitivities."""

from collections.abc import Mapping

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from hivjax.errors import InputError
from hivjax.report.figures.canvas import COLOURS, labelled_axes, line_style, symbol, symbols, typeset_axes
from hivjax.sensitivity.global_indices import Sensitivity

_MOST_BARS = 20
_MEASURES = {
    "prcc": "PRCC",
    "first": "first-order Sobol index",
    "total": "total Sobol index",
    "dgsm": "normalised mean squared derivative",
}


def _bars(ax: Axes | None, label: str, measures: Mapping[str, Mapping[str, tuple[float, float, float]]]) -> Axes:
    """Horizontal bars with intervals, the largest of the last measure on top."""
    ranked = list(measures.values())[-1]
    names = sorted(ranked, key=lambda name: np.nan_to_num(abs(ranked[name][0])))[-_MOST_BARS:]
    ax = typeset_axes(ax, label, "", 1.2 + 0.3 * len(names))
    thickness = 0.8 / len(measures)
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
    ax.set_yticks(range(len(names)), list(symbols(names).values()))
    ax.axvline(0, color="black", lw=0.8)
    if len(measures) > 1:
        ax.legend(frameon=False, fontsize="small", loc="lower right")
    return ax


def tornado(elasticities: Mapping[str, ArrayLike], ax: Axes | None = None, *, of: str = "R0") -> Axes:
    r"""Elasticities by size. For an ensemble, the median and the range of 95% of the members.

    Args:
        elasticities: by parameter, from `hj.elasticities`.
        ax: the axes to draw on; by default new ones.
        of: what they are elasticities of, for the axis.

    >>> hj.plot.tornado({"beta": 1.0, "mu": -1.6}).get_yticklabels()[-1].get_text()
    '$\\mu$'
    """
    rows = {
        name: tuple(np.nanquantile(np.asarray(values), [0.5, 0.025, 0.975]))
        for name, values in elasticities.items()
        if np.isfinite(values).any()
    }
    if not rows:
        raise InputError("There is nothing to draw: every elasticity is NaN, as it is where the quantity is 0.")
    return _bars(ax, f"elasticity of {symbol(of)} (% per 1% rise)", {"": rows})


def indices(sensitivity: Sensitivity, ax: Axes | None = None) -> Axes:
    """PRCC, Sobol or derivative-based indices as bars with their intervals; of a trajectory, at its last time.

    Args:
        sensitivity: from `prcc`, `sobol` or `derivative_measures`.
        ax: the axes to draw on; by default new ones.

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
        f"{next(iter(measures)) if len(measures) == 1 else 'share of the variance'} of {symbol(sensitivity.of)}{when}",
        measures,
    )


def over_time(
    t: ArrayLike,
    values: Mapping[str, ArrayLike],
    ax: Axes | None = None,
    *,
    label: str = "elasticity",
    time_unit: str = "years",
) -> Axes:
    """Each parameter's sensitivity against time, from `elasticities` or one measure of a `Sensitivity`.

    Args:
        t: the times.
        values: by parameter, one for each time. The ten largest are drawn.
        ax: the axes to draw on; by default new ones.
        label, time_unit: for the axes.

    >>> len(hj.plot.over_time([0, 1], {"beta": [0.0, 0.5], "mu": [0.0, -0.1]}).get_legend().texts)
    2
    """
    ax = labelled_axes(ax, f"time ({time_unit})", label)
    labels = symbols(values)
    for i, name in enumerate(
        sorted(values, key=lambda name: -np.abs(np.nan_to_num(np.asarray(values[name]))).max())[:10]
    ):
        ax.plot(t, values[name], label=labels[name], **line_style(i))
    ax.legend(frameon=False, fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    return ax
