"""Samanta, "Analysis of a nonautonomous HIV/AIDS model". It has no numerical example: the presets are ours."""

import numpy as np
from common import beside, panels, save

import hivjax as hj

axes = panels(1, 3)
names = ["R0", "R0_permanence", "R_star"]
for ax, preset in zip(axes, ("endemic", "extinct", "permanent")):
    model = hj.load_model("vaccine", preset)
    beside(f"vaccine, {preset}", dict.fromkeys(names), hj.thresholds(model, names=names))
    run = hj.simulate(model, times=np.linspace(0, 50, 501))
    hj.plot.trajectories(run, model.compartments, ax, unit="persons").set(title=preset)
save(axes, "vaccine")
