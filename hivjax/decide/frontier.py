"""The efficient frontier of options that each have a cost and an effect, with their incremental ratios."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hivjax.errors import InputError

EFFICIENT = "efficient"
DOMINATED = "dominated"  # another option costs no more and does no less
EXTENDED = "extendedly dominated"  # a mix of two others does
TIED = "tied"  # an option that is listed earlier has the same cost and effect


class Frontier(NamedTuple):
    """For each option, in the order given."""

    status: tuple[str, ...]
    icer: Float[np.ndarray, " options"]  # against the next cheaper efficient option; NaN where there is none to give

    @property
    def dominated(self) -> Bool[np.ndarray, " options"]:
        return np.array([status in (DOMINATED, EXTENDED) for status in self.status], bool)


def efficient_frontier(
    cost: Float[np.ndarray, " options"],
    effect: Float[np.ndarray, " options"],
    *,
    cost_error: float = 0.0,
    effect_error: float = 0.0,
) -> Frontier:
    """Two costs or effects that differ by no more than their error count as equal, so that noise makes no ratio.

    >>> efficient_frontier(np.array([0.0, 4, 6, 7]), np.array([0.0, 1, 3, 2])).status
    ('efficient', 'extendedly dominated', 'efficient', 'dominated')
    """
    if not (np.isfinite(cost).all() and np.isfinite(effect).all()):
        raise InputError("Options can be ranked only if every cost and effect is a finite number.")
    status = [EFFICIENT] * len(cost)
    for option in reversed(range(len(cost))):
        rivals = np.array([other != option and own != TIED for other, own in enumerate(status)])
        as_good = rivals & (cost <= cost[option] + cost_error) & (effect >= effect[option] - effect_error)
        better = as_good & ((cost < cost[option] - cost_error) | (effect > effect[option] + effect_error))
        if better.any():
            status[option] = DOMINATED
        elif as_good[:option].any():
            status[option] = TIED

    def ratio(cheaper: int, dearer: int) -> float:
        return float((cost[dearer] - cost[cheaper]) / (effect[dearer] - effect[cheaper]))

    def is_above_the_mix(cheaper: int, middle: int, dearer: int) -> bool:
        slope = ratio(cheaper, dearer)
        of_the_mix = cost[cheaper] + slope * (effect[middle] - effect[cheaper])
        return bool(cost[middle] > of_the_mix + cost_error + slope * effect_error)

    hull: list[int] = []
    for option in np.argsort(cost, kind="stable").tolist():
        if status[option] != EFFICIENT:
            continue
        while len(hull) > 1 and is_above_the_mix(hull[-2], hull[-1], option):
            status[hull.pop()] = EXTENDED
        hull.append(option)
    icer = np.full(len(cost), np.nan)
    icer[hull[1:]] = [ratio(cheaper, dearer) for cheaper, dearer in zip(hull, hull[1:])]
    return Frontier(status=tuple(status), icer=icer)
