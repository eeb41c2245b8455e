"""Whether the size of a population matters, or its flows are all in proportion to it."""

import numpy as np

from hivjax.model.structure.probing import ROUNDING, Prober
from hivjax.model.structure.reduced import split
from hivjax.numerics.linear import attainable

_ENLARGED = 1024.0  # a power of 2, so that scaling by it rounds nothing
_PROPORTIONAL = 1e-6  # rates that scale to this relative error are in proportion
_LEAST_PROBES = 3  # one could agree by chance


def signal_degrees(prober: Prober) -> tuple[float, ...] | None:
    """The degree of each delayed signal, or None unless every flow and pulse is in proportion to the population."""
    for member in range(max(_LEAST_PROBES, len(prober.callers))):
        x = prober.state()
        moment = prober.random.uniform()
        small = prober.at(x, member, moment)
        large = prober.at(_ENLARGED * x, member, moment)
        pairs = [(small.all_rates, large.all_rates), (small.jumps, large.jumps)]
        if not all(np.allclose(_ENLARGED * before, after, rtol=_PROPORTIONAL, atol=0) for before, after in pairs):
            return None
    before, after = (split(prober.reduced.signals, np.abs(probe.signal)) for probe in (small, large))
    ratios = [after[name].sum() / before[name].sum() if before[name].any() else _ENLARGED for name in before]
    return tuple(round(float(np.log(ratio) / np.log(_ENLARGED)), 4) for ratio in ratios)


def lengths_ignore_size(prober: Prober) -> bool:
    """Whether the delays that vary are as long in a larger population of the same composition."""
    for member in range(max(_LEAST_PROBES, len(prober.callers)) if prober.spec.varying else 0):
        x = prober.state()
        small, large = (prober.at(factor * x, member).lengths for factor in (1, _ENLARGED))
        if not np.allclose(small, large, rtol=_PROPORTIONAL, atol=0):
            return False
    return True


def is_unchecked(prober: Prober, healthy: np.ndarray) -> bool:
    x = prober.state(healthy)
    small = prober.at(x).change
    large = prober.at(_ENLARGED * x).change
    return np.allclose(_ENLARGED * small, large, rtol=_PROPORTIONAL, atol=0) and not keeps_its_size(
        prober, healthy, healthy
    )


def keeps_its_size(prober: Prober, counted: np.ndarray, present: np.ndarray | bool = True) -> bool:
    totals = prober.reduced.holding(counted)
    return all(
        abs(probe.change[totals].sum()) <= attainable(ROUNDING) * probe.turnover.sum()
        and np.abs(probe.jumps[:, totals].sum(1)).sum() <= attainable(ROUNDING) * prober.population
        for probe in prober.many(max(_LEAST_PROBES, len(prober.callers)), present)
    )
