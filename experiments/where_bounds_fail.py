"""Where the Samanta bounds leave the outcome undecided, and where Liu and Li's criterion gives the wrong one."""

import numpy as np
from common import panels, save
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

import hivjax as hj

COLOURS = ["#0072B2", "#56B4E9", "#E69F00", "#D55E00"]


def draw(ax, title, axes, classes, labels):
    ax.pcolormesh(*axes.values(), classes.T, cmap=ListedColormap(COLOURS), vmin=0, vmax=3, shading="nearest")
    ax.set(title=title, **dict(zip(("xlabel", "ylabel"), axes)))
    used = np.unique(classes)
    ax.legend(
        handles=[Patch(color=COLOURS[i], label=labels[i]) for i in used],
        fontsize="x-small",
        frameon=True,
        loc="upper right",
    )
    print(f"\n{title}, {classes.size} sets")
    for i in used:
        print(f"  {labels[i]:<48}{np.mean(classes == i):.1%}")


def over_grid(name, axes, names):
    x, y = np.meshgrid(*axes.values(), indexing="ij")
    found = hj.thresholds(hj.load_model(name), dict(zip(axes, (x.ravel(), y.ravel()))), names=["R0", *names])
    return {key: values.reshape(x.shape) for key, values in found.items()}


plots = panels(1, 3)
for ax, (name, axes) in zip(plots, {
    "staged_vertical": {"beta1.mean": np.linspace(0.0015, 0.04, 48), "Lambda.mean": np.linspace(10, 60, 48)},
    "vaccine": {"beta1.mean": np.linspace(0.0025, 0.008, 48), "Lambda.mean": np.linspace(5.5, 60, 48)},
}.items()):  # fmt: skip
    found = over_grid(name, axes, ["R_star", "R0_permanence"])
    classes = np.where(found["R0"] < 1, 1 - (found["R_star"] < 1), 2 + (found["R0_permanence"] > 1))
    draw(
        ax,
        name,
        axes,
        classes,
        ["dies out, as R_star shows", "dies out, undecided", "persists, undecided", "persists, as R0_permanence shows"],
    )
axes = {"p": np.linspace(0.02, 0.98, 45), "T": np.linspace(0.25, 10, 45)}
found = over_grid("pulse_art", axes, ["R_published"])
classes = np.where(found["R0"] < 1, 1 - (found["R_published"] < 1), 3 - (found["R_published"] < 1))
draw(
    plots[2],
    "pulse_art",
    axes,
    classes,
    [
        "dies out, R_published < 1",
        "dies out, R_published > 1",
        "grows, though R_published < 1",
        "grows, R_published > 1",
    ],
)
plots[2].set(ylabel="T (years)")
save(plots, "where_bounds_fail")
