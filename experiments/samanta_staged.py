"""Samanta (2010), "Analysis of a nonautonomous HIV/AIDS epidemic model with distributed time delay"."""

import numpy as np
from common import beside, panels, save

import hivjax as hj

axes = panels(2, 4)
starts = {"S": [30, 60, 10], "I": [10, 2, 30], "J": [2, 5, 1], "A": [1, 0.2, 3]}
for row, (preset, claim) in zip(
    axes.reshape(2, 4), {"permanent": {"R0_permanence": "above 1"}, "extinct": {"R_star": "below 1"}}.items()
):
    model = hj.load_model("staged_vertical", preset)
    published = {"R0_permanence": None, "R_star": None, "R0": None} | claim
    beside(f"staged_vertical, {preset}", published, hj.thresholds(model, names=["R0", "R0_permanence", "R_star"]))
    runs = hj.simulate(model, times=np.linspace(0, 40, 401), initial=starts)
    for ax, name in zip(row, "SIJA"):
        hj.plot.trajectories(runs, name, ax, unit="persons", by=f"{name}.initial").set(title=preset)
save(axes, "staged_vertical")
