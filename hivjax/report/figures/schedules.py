"""The figure of an optimal control."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes

from hivjax.errors import InputError, require_known
from hivjax.model.notation import tex_names
from hivjax.model.spec import Spec
from hivjax.model.strata import split
from hivjax.model.time import calendar_unit
from hivjax.report.figures.canvas import COLOURS, figure_of, labelled_axes, line_style, literal
from hivjax.solve.simulate import simulate
from hivjax.solve.solution import Solution

if TYPE_CHECKING:
    from hivjax.decide.control.result import Control

_TIMES = 401
_COLUMNS = 3
_MOST_PANELS = 24
_PANEL_INCHES = (3.0, 2.3)
_LEGEND_INCHES = 0.3
_LABEL_LETTERS = 26  # that fit beside a panel
_LEGEND_LETTERS_PER_INCH = 10  # with room for the lines between the labels
_BAND = (0.025, 0.975)
_DASHES = ("-", "--", "-.", ":")  # so that the schedules differ in black and white too
_GREY = "0.4"


def control(
    result: "Control",
    ax: Axes | Sequence[Axes] | None = None,
    *,
    outputs: str | Sequence[str] = (),
    units: Mapping[str, str] | None = None,
) -> Axes:
    """The optimal schedules; and with `outputs`, a panel for each control and each output, with and without control.

    Args:
        result: from `optimal_control`.
        ax: the axes to draw on; by default new ones. With `outputs`, a list with one for each panel.
        outputs: compartments, flows, outputs or entries. An ensemble is shown by its mean and its 95% band.
        units: by control or output, shown in place of any declared unit.

    The first axes are returned.

    >>> best = hj.optimal_control(hj.load_model("sica"), "phi", (0, 1), 20, cost=20, burden=["I", "A"], knots=11)
    >>> ax = hj.plot.control(best)
    """
    spec = result.model._spec
    asked = [outputs] if isinstance(outputs, str) else list(outputs)
    entries = [entry for name in asked for entry in spec.all_strata.entries(name, spec.shape_of(name))]
    controls = list(result.schedules)
    units = units or {}
    for name in units:
        require_known("control or output (in `units`)", name, [*controls, *asked, *entries, *_wholes(entries)])
    symbols = {name: f"${tex}$" for name, tex in tex_names(dict.fromkeys([*controls, *entries])).items()}
    labels = {name: _label(spec, name, symbol, units) for name, symbol in symbols.items()}
    axes = _panels(ax, len(controls) + len(entries) if entries else 1, f"time ({spec.time_unit})")
    for index, name in enumerate(controls):
        # A map's last knot is where its last step starts.
        t = np.union1d(result.t, [result.until])
        style = {"color": COLOURS[0]} if entries else {**line_style(index), "linestyle": _DASHES[index % len(_DASHES)]}
        own = axes[index if entries else 0]
        own.plot(t, np.interp(t, result.t, result.schedules[name]), label=labels[name], **style)
        own.update_datalim([(t[0], bound) for bound in result.bounds[name]])  # so that a level is seen in its range
        own.autoscale_view()
        own.set_ylabel(labels[name] if entries or len(controls) == 1 else "control")
    if entries:
        _draw_outputs(result, dict(zip(entries, axes[len(controls) :])), labels, has_own_figure=ax is None)
    elif len(controls) > 1:
        axes[0].legend(frameon=False, fontsize="small")
    return axes[0]


def _wholes(names: list[str]) -> list[str]:
    return [split(name)[0] for name in names]


def _label(spec: Spec, name: str, symbol: str, units: Mapping[str, str]) -> str:
    whole = split(name)[0]
    caption = spec.caption(name)
    period = calendar_unit(spec.time_unit)
    derived = f"per {period.removesuffix('s')}" if period and whole in spec.routes else ""
    unit = units.get(name, units.get(whole, caption.unit or derived))
    declared = spec.coefficients.get(whole)
    meaning = declared.doc if declared is not None else caption.label
    words = f"{literal(meaning)} ({literal(unit)})" if unit else literal(meaning)
    wrapped = textwrap.fill(words.strip(), _LABEL_LETTERS)
    if not meaning:
        return f"{symbol} {wrapped}".strip()
    return wrapped if declared is None else f"{symbol}, {wrapped}"


def _panels(given: Axes | Sequence[Axes] | None, count: int, time_label: str) -> list[Axes]:
    if count > _MOST_PANELS:
        raise InputError(
            f"That would be {count} panels, and {_MOST_PANELS} fit. Name fewer outputs, or single entries."
        )
    if given is None and count == 1:
        return [labelled_axes(None, time_label, "")]
    if isinstance(given, Axes):
        given = [given]
    axes = _grid(count) if given is None else list(given)
    if len(axes) != count:
        raise InputError(
            f"This figure has {count} panels, and `ax` has {len(axes)}. Give one for each, or leave it out."
        )
    return [labelled_axes(own, time_label, "") for own in axes]


def _grid(count: int) -> list[Axes]:
    import matplotlib.pyplot as plt

    rows = math.ceil(count / _COLUMNS)
    columns = math.ceil(count / rows)
    width, height = _PANEL_INCHES
    figure = plt.figure(figsize=(width * columns, height * rows + _LEGEND_INCHES), layout="constrained")
    return [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def _draw_outputs(result: "Control", axes: dict[str, Axes], labels: dict[str, str], has_own_figure: bool) -> None:
    t = np.linspace(result.model.start, result.until, _TIMES)
    controlled = simulate(result.model, times=t, outputs=list(axes))
    uncontrolled = simulate(result.uncontrolled_model, times=t, outputs=list(axes))
    for name, ax in axes.items():
        _draw_run(ax, controlled, name, "with control", COLOURS[1], "-")
        _draw_run(ax, uncontrolled, name, literal(f"without control ({result.unused})"), _GREY, "--")
        if name in result.limits:
            ax.axhline(result.limits[name], color="black", linestyle=":", linewidth=1, label="limit")
        ax.set_ylabel(labels[name])
    lines = {str(line.get_label()): line for ax in axes.values() for line in ax.lines}
    first = next(iter(axes.values()))
    title = "mean, and 95% of members" if np.ndim(controlled.ok) else None
    if not has_own_figure:
        first.legend(lines.values(), lines, title=title, frameon=False, fontsize="small")
        return
    figure = figure_of(first)
    fits_one_row = len("".join(lines)) <= _LEGEND_LETTERS_PER_INCH * figure.get_figwidth()
    columns = len(lines) if fits_one_row else 1
    figure.legend(lines.values(), lines, title=title, loc="outside upper center", ncols=columns, frameon=False)


def _draw_run(ax: Axes, run: Solution, name: str, label: str, colour: str, dashes: str) -> None:
    values = np.atleast_2d(run[name])
    if len(values) > 1:
        lower, upper = np.quantile(values, _BAND, axis=0)
        ax.fill_between(run.t, lower, upper, color=colour, alpha=0.2, lw=0)
    ax.plot(run.t, values.mean(0), color=colour, linestyle=dashes, label=label)
