"""What no flow or pulse changes: the null space of the changes at random states."""

from typing import NamedTuple

import numpy as np

from hivjax.model.structure.probing import IDENTITY, ROUNDING, SPARE_PROBES, Prober
from hivjax.numerics.linear import attainable


class Conserved(NamedTuple):
    """Combinations of the compartments' totals that no flow or pulse changes."""

    weights: tuple[tuple[float, ...], ...] = ()
    in_transit: bool = False  # whether they hold only when those waiting out a delay are counted


def conserved_among(prober: Prober, present: np.ndarray) -> Conserved:
    """What is conserved while only the rows `present` hold people."""
    totals = prober.reduced.holding(present)
    if not totals.any():
        return Conserved()
    probes = prober.many(max(totals.sum(), len(prober.callers)) + SPARE_PROBES, present)
    scale = np.max([probe.turnover + np.abs(probe.jumps).sum(0) for probe in probes], axis=0)[totals]
    scale = np.where(scale > 0, scale, 1)
    changes = np.concatenate([[probe.change, *probe.jumps] for probe in probes])[:, totals] / scale
    if not np.isfinite(changes).all():
        return Conserved()
    # The row of rounding errors gives the tolerance a scale, for when nothing changes at all.
    padded = np.block([[changes, np.zeros((len(changes), 1))], [np.zeros((1, len(scale))), np.ones((1, 1))]])
    _, sizes, directions = np.linalg.svd(padded, full_matrices=False)
    basis = directions[sizes <= attainable(ROUNDING) * sizes.max(), :-1]
    if not len(basis):
        return Conserved()
    from scipy.linalg import qr

    # In echelon form the weights are the same whichever states were tried, and mostly whole numbers.
    pivots = np.sort(qr(basis, pivoting=True)[2][: len(basis)])
    basis = np.linalg.solve(basis[:, pivots], basis) * scale[pivots, None] / scale
    weights = np.zeros((len(basis), totals.size))
    weights[:, totals] = np.where(np.abs(basis - basis.round()) < 10 * attainable(IDENTITY), basis.round(), basis)
    waiting = np.array([probe.delayed_change for probe in probes])
    in_transit = (np.abs(waiting @ weights.T) > attainable(IDENTITY) * np.abs(waiting) @ np.abs(weights.T)).any()
    return Conserved(tuple(sorted(map(tuple, (weights + 0.0).tolist()))), bool(in_transit))
