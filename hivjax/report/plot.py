"""Figures. Each function draws on `ax`, or on new axes, and returns the axes.

>>> ax = hj.plot.trajectories(hj.simulate(hj.load_model("sica")), "I")
>>> hj.plot.save(ax, "infected.svg")
"""

from hivjax.report.diagram.drawing import diagram
from hivjax.report.figures.controls import frontier
from hivjax.report.figures.decisions import acceptability, plane, spending
from hivjax.report.figures.dynamics import bifurcation, r0_map, thresholds
from hivjax.report.figures.fits import fit, profile
from hivjax.report.figures.phases import phase
from hivjax.report.figures.schedules import control
from hivjax.report.figures.sensitivities import indices, over_time, tornado
from hivjax.report.figures.solutions import heatmap, trajectories
from hivjax.report.saving import save

__all__ = [
    "acceptability",
    "bifurcation",
    "control",
    "diagram",
    "fit",
    "frontier",
    "heatmap",
    "indices",
    "over_time",
    "phase",
    "plane",
    "profile",
    "r0_map",
    "save",
    "spending",
    "thresholds",
    "tornado",
    "trajectories",
]
