"""What drives R0 (elasticities) and the infected at the end (Sobol indices, ±20%) in the five published models."""

from common import panels, save

import hivjax as hj

STUDIES = {  # the parameters, the output and the last time
    "sica": (["beta", "Lambda", "mu", "phi", "omega", "rho"], "I", 100),
    "vertical_delay": (["beta", "d", "delta", "tau", "gamma", "epsilon"], "I", 100),
    "staged_vertical": (["beta1.mean", "Lambda.mean", "mu.mean", "mu.amplitude", "p1.mean", "h"], "I", 50),
    "vaccine": (["beta1.mean", "beta2", "Lambda.mean", "xi", "k", "sigma2"], "I2", 50),
    "pulse_art": (["beta1", "beta2", "eta", "gamma1", "p", "T"], "I", 12),
}

axes = panels(5, 2)
for (local, wide), (name, (names, output, end)) in zip(axes.reshape(5, 2), STUDIES.items()):
    model = hj.load_model(name)
    elasticities = hj.elasticities(model, "R0", wrt=names)
    ranges = {key: (0.8 * model.parameters[key].value, 1.2 * model.parameters[key].value) for key in names}
    indices = hj.sobol(model, f"final:{output}", ranges, 512, times=[end], rtol=1e-4)
    hj.plot.tornado(elasticities, local).set(title=name)
    hj.plot.indices(indices, wide).set(title=f"{name}, at {end} years")
    print(f"\n{name}: elasticity of R0, and total Sobol index of {output} at {end} years")
    for key in names:
        print(f"  {key:<14}{elasticities[key]:>8.3f}{indices['total'][key]:>8.3f}")
save(axes, "sensitivity")
