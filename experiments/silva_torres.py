"""Silva and Torres, "Global stability for a HIV/AIDS model"."""

import numpy as np
from common import beside, panels, save

import hivjax as hj

healthy = hj.load_model("sica", "disease_free")
endemic = hj.load_model("sica", "endemic")
beside(
    "sica, disease_free",
    {"R0": 0.9141, "S": 140, "I": 0, "C": 0, "A": 0},
    {"R0": hj.r0(healthy), **hj.disease_free(healthy)},
)
beside(
    "sica, endemic",
    {"R0": 1.8281, "S": 76.5820, "I": 3.9959, "C": 38.3171, "A": 0.2973},
    {"R0": hj.r0(endemic), **hj.equilibrium(endemic)},
)

axes = panels(2, 2)
starts = {"S": [100, 60, 20, 120, 80], "I": [10, 30, 20, 5, 40], "C": [5, 20, 60, 10, 2], "A": [2, 10, 5, 4, 15]}
paths = hj.simulate(healthy, times=np.append(0, np.geomspace(0.01, 3000, 400)), initial=starts)
for ax, (x, y) in zip(axes, ("IS", "AC")):
    hj.plot.phase(paths, x, y, ax, unit="persons", equilibria=hj.equilibria(healthy))
    ax.set(title="disease_free, from five starts")
run = hj.simulate(endemic, times=np.linspace(0, 1000, 1001))
for ax, names in zip(axes[2:], (["S"], ["I", "C", "A"])):
    hj.plot.trajectories(run, names, ax, unit="persons").set(title="endemic")
save(axes, "sica")
