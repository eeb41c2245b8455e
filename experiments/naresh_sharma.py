"""Naresh and Sharma (2011), "An HIV/AIDS model with vertical transmission and time delay"."""

import numpy as np
from common import beside, panels, save

import hivjax as hj

model = hj.load_model("vertical_delay")
times = np.linspace(0, 300, 601)
state = hj.equilibrium(model)
beside(
    "vertical_delay (the paper truncates)",
    {"N": 44873, "I": 37849, "A": 5393, "R0": None},
    {"N": sum(state.values()), **state, "R0": hj.r0(model)},
)

axes = panels(3, 2)
N, I, A = np.array([[46000, 39000, 5000], [43500, 38000, 6000], [44000, 35000, 3000]], float).T
# The paper's second start has I + A above N, so S is negative there. It is drawn with S = 0.
paths = hj.simulate(model, times=times, initial={"S": np.maximum(N - I - A, 0), "I": I, "A": A})
endemic = [found for found in hj.equilibria(model) if found.endemic]
for ax, name in zip(axes, "IA"):
    hj.plot.phase(paths, ["S", "I", "A"], name, ax, unit="persons", equilibria=endemic)
for pair, (parameter, values) in zip((axes[2:4], axes[4:]), {"tau": [7, 14, 21], "gamma": [0.1, 0.15, 0.18]}.items()):
    runs = hj.simulate(model, {parameter: values}, times)
    for ax, name in zip(pair, "IA"):
        hj.plot.trajectories(runs, name, ax, unit="persons", by=parameter)
save(axes, "vertical_delay")
