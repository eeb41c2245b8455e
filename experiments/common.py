"""What the experiments share: where figures go, and how values are compared."""

from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
from cycler import cycler

import hivjax as hj

RESULTS = Path(__file__).parent / "results"
COLOURS = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00"]
matplotlib.use("Agg")
plt.rcParams.update(
    {
        "axes.prop_cycle": cycler(color=COLOURS),
        "axes.spines.top": False,
        "axes.spines.right": False,
        "legend.frameon": False,
    }
)


def panels(rows: int, columns: int):
    return plt.subplots(rows, columns, figsize=(4.2 * columns, 3.1 * rows), layout="constrained", squeeze=False)[
        1
    ].ravel()


def save(axes, name: str) -> None:
    hj.plot.save(axes[0], RESULTS / f"{name}.png", overwrite=True)
    plt.close(axes[0].figure)


def beside(title: str, published: dict, computed: dict) -> None:
    """Print each published value beside the computed one; None stands for one that the paper does not give."""
    print(f"\n{title}\n  {'':<18}{'published':>14}{'computed':>14}")
    for name, value in published.items():
        print(f"  {name:<18}{'-' if value is None else value:>14}{float(computed[name]):>14.6g}")
