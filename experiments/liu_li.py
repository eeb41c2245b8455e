"""Liu and Li (2010), "A class age-structured HIV/AIDS model with impulsive drug-treatment strategy"."""

import numpy as np
from common import beside, panels, save

import hivjax as hj

names = ["R0", "R0_untreated", "r_K1", "r_K2", "R_published", "R_upper"]
paper = hj.load_model("pulse_art", "paper")
persistent = hj.load_model("pulse_art", "persistent")
beside(
    "pulse_art, the values in the paper's captions",
    dict.fromkeys(names) | {"r_K1": "rises past 1", "R_published": "rises past 1"},
    hj.thresholds(paper, names=names),
)
beside("pulse_art, persistent", dict.fromkeys(names), hj.thresholds(persistent, names=names))

axes = panels(2, 3)
periods = np.linspace(0.25, 12, 32)
for row, (title, model) in zip(axes.reshape(2, 3), {"paper": paper, "persistent": persistent}.items()):
    for ax, (criterion, p) in zip(row, {"r_K1": 0.2, "R_published": 0.6}.items()):
        found = hj.thresholds(model, {"T": periods, "p": p}, names=["R0", criterion])
        hj.plot.thresholds(found, "T", periods, ax, unit="years").set(title=f"{title}, $p$ = {p}")
    run = hj.simulate(model, times=np.linspace(0, 20, 201), ages=np.linspace(0, 15, 151), dt=0.1)
    hj.plot.heatmap(run, "I", row[2], log=True).set(title=title)
save(axes, "pulse_art")
