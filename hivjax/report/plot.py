"""Figures. Each function draws on `ax`, or on new axes, and returns the axes.

>>> ax = hj.plot.trajectories(hj.simulate(hj.load_model("sica")), "I")
>>> hj.plot.save(ax, "infected.svg")
"""

from hivjax.report.figures.canvas import save
from hivjax.report.figures.controls import frontier
from hivjax.report.figures.dynamics import bifurcation, r0_map
from hivjax.report.figures.fits import fit
from hivjax.report.figures.schedules import control
from hivjax.report.figures.sensitivities import indices, over_time, tornado
from hivjax.report.figures.solutions import heatmap, trajectories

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
