"""The cheapest pulsed treatment that controls the infection, and the best schedules of treatment and vaccination."""

from common import panels, save

import hivjax as hj

axes = panels(1, 3)
# The last people are the hardest to reach, so coverage gets dearer as it nears 1.
campaign = hj.least_cost_pulse(hj.load_model("pulse_art"), 1, lambda p: 5 * p / (1 - p))
print(campaign.message)
hj.plot.frontier(campaign, axes[0]).set(title="pulse_art")
uncertain = hj.sample({"beta": (0.0015, 0.0025)}, 32)
for ax, name, control, options in (
    (axes[1], "sica", "phi", {"cost": 20, "burden": ["I", "A"], "params": uncertain}),
    (axes[2], "vaccine", "xi", {"cost": 400}),
):
    best = hj.optimal_control(hj.load_model(name), control, (0, 1), 20, **options)
    print(name, best)
    hj.plot.control(best, ax).set(title=name)
save(axes, "least_cost")
