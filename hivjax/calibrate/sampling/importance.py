"""Adaptive importance sampling of a fit's posterior.

A proposal is fitted to the draws so far, and the likelihood's power is raised from near 0 to 1 as the proposal gets
better. The result comes from fresh draws alone. Each run of the model is then an independent draw, and the weights
say what the draws are worth.
"""

from collections import Counter
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from hivjax.calibrate.sampling.density import Density
from hivjax.calibrate.sampling.mixture import FREEDOM, Mixture
from hivjax.calibrate.sampling.particles import Particles, effective, resampled
from hivjax.calibrate.sampling.tempering import temper
from hivjax.calibrate.sampling.transport import Form, Transport
from hivjax.calibrate.uncertainty.gaussian import UNIFORM_PRECISION, Gaussian
from hivjax.errors import InputError
from hivjax.runtime.progress import Progress

_BATCH = 2048  # runs, which fill the cores
_FIRST_POWER = 0.02  # of the likelihood: the first draws lie about seven times as wide as the posterior
_POOLED = 5  # the latest batches, to which a proposal is fitted
_ESS_PER_DIMENSION = 25  # effective draws for each coordinate that a rise in power must leave
_NEGLIGIBLE = 1e-3  # of the mean weight; lighter draws would only slow the fitting of a proposal
_GOOD_SHARE = 0.3  # of a batch's runs. With an effective size this large, the proposal is good enough
_MOST_AT_TARGET = 5  # rounds of fitting it to the posterior itself
_MOST_RUNS_A_DRAW = 8  # after which the effective size is left as it is
_ADAPTATION_PERCENT = 30  # of the work, about
_REFIT_EVERY = 4  # batches of the final draws
_LOG_RANGE = 10.0  # a positive parameter whose range spans more than this factor is drawn on the log scale
_BULK = 2.0  # standard deviations, beyond which a draw counts for more when a proposal is fitted
_EMPHASIS = 4.0  # the extra weight, for each squared deviation beyond that
_MOST_EMPHASIS = 20.0  # more than this would waste over half of the runs on the tails
MOST_CUT = 0.05  # of the total weight, that truncation may take before the draws are in doubt
_TAIL = 3  # times the root of the number of weights: how many of the largest show their tail
_DEGREE = 3  # higher powers swing wide beyond the draws
# Heavy tails waste more runs the more coordinates there are. With 27, those that suit a few wasted half of the rest.
_FEW_COORDINATES = 16
_BULK_OF_MANY = 3.0
HEAVY_TAIL = 0.7  # beyond this index of the weights' tail, no practical number of draws settles an estimate


def _form(coordinates: int) -> Form:
    freedom = FREEDOM if coordinates <= _FEW_COORDINATES else float(coordinates)
    return Form(uses_principal_axes=False, curving=None, degree=_DEGREE, freedom=freedom)


class _Batch(NamedTuple):
    proposal: Mixture | Transport
    x: Float[np.ndarray, "members size"]  # those of its draws that lie in the box
    log_prior: Float[np.ndarray, " members"]
    log_likelihood: Float[np.ndarray, " members"]  # NaN where the run fails

    def log_weights(self) -> np.ndarray:
        return self.log_prior + self.log_likelihood - self.proposal.log_density(self.x)


@dataclass(frozen=True, eq=False)
class _Target:
    """The posterior over the parameters or their logarithms, where ridges are straighter than over the box's logits."""

    density: Density

    @cached_property
    def _is_logged(self) -> Bool[np.ndarray, " free"]:
        space = self.density.objective.space
        return (space.low >= 0) & (space.high > _LOG_RANGE * space.low)

    def unbounded(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The density's own coordinates, which are not finite outside the box, and the logarithm of their slopes."""
        space = self.density.objective.space
        own = x[:, : space.size]
        with np.errstate(over="ignore", divide="ignore", invalid="ignore"):
            u = space.coordinates(np.where(self._is_logged, np.exp(own), own))
            log_slopes = np.where(self._is_logged, own, 0) - np.log(space.slopes(u) * u * (1 - u))
            return np.hstack([np.log(u / (1 - u)), x[:, space.size :]]), log_slopes.sum(1)

    def batch(self, proposal: Mixture | Transport, rng: np.random.Generator) -> _Batch:
        x = proposal.draw(rng, _BATCH)
        x = x[np.isfinite(self.unbounded(x)[0]).all(1)]
        if not len(x):
            return _Batch(proposal, x, np.zeros(0), np.zeros(0))
        z, log_slopes = self.unbounded(x)
        log_prior = np.asarray(self.density.log_prior(z)) + log_slopes
        return _Batch(proposal, x, log_prior, self.density.log_likelihood(z))

    def first_proposal(self) -> Mixture:
        """From the curvature at the estimates, with the likelihood at its first power."""
        fit = self.density.fit
        objective = self.density.objective
        space = objective.space
        of_prior = objective.prior(fit._u[None], np.zeros(1, int)).curvature[0]
        in_box = Gaussian.of(fit._u, of_prior + _FIRST_POWER * (fit._point.curvature - of_prior), UNIFORM_PRECISION)
        # A value near zero is moved off it, or its logarithm would have no useful size.
        values = space.values(np.where(self._is_logged, np.maximum(fit._u, in_box.deviations), fit._u))
        slopes = space.slopes(space.coordinates(values)) / np.where(self._is_logged, values, 1)
        centre = np.log(values, out=values.copy(), where=self._is_logged)
        like = self.density.with_spreads(in_box.mapped(centre, slopes), _FIRST_POWER)
        return Mixture.single(like, _form(len(like.centre)).freedom)


class _Pool:
    """The draws of several batches, as if they came from the mixture of their proposals."""

    def __init__(self, batches: list[_Batch]) -> None:
        self.x = np.concatenate([batch.x for batch in batches])
        self.log_likelihood = np.concatenate([batch.log_likelihood for batch in batches])
        uses = Counter(batch.proposal for batch in batches)
        log_drawn = np.logaddexp.reduce([proposal.log_density(self.x) + np.log(n) for proposal, n in uses.items()])
        self.log_prior_weights = np.concatenate([batch.log_prior for batch in batches]) - log_drawn

    def weights(self, power: float) -> Float[np.ndarray, " members"]:
        """With the largest cut down, so that a few draws do not set the proposal."""
        weights = _weights(self.log_prior_weights + power * self.log_likelihood)
        capped = int(np.sqrt(np.count_nonzero(weights)))
        least_of_those = np.sort(weights)[-capped]
        return np.minimum(weights, least_of_those)

    def proposal(self, power: float, rng: np.random.Generator) -> Transport:
        weights = self.weights(power)
        if power == 1:
            weights = _with_heavier_tails(self.x, weights)
        is_kept = weights > _NEGLIGIBLE * weights.mean()
        return Transport.fitted(rng, self.x[is_kept], weights[is_kept], _form(self.x.shape[1]))


class _Adaptation:
    """Fits a proposal to the latest draws, and draws from it."""

    def __init__(self, target: _Target, rng: np.random.Generator) -> None:
        self.target = target
        self.rng = rng
        self.power = _FIRST_POWER
        self.rounds_at_target = 0
        self.batches = [target.batch(target.first_proposal(), rng)]
        if not np.isfinite(self.batches[0].log_likelihood).any():
            raise InputError("Every run near the estimates failed, so the posterior cannot be sampled.")
        self.pool = _Pool(self.batches)

    def can_reach(self, power: float) -> bool:
        return effective(self.pool.weights(power)) > _ESS_PER_DIMENSION * self.pool.x.shape[1]

    def advance(self, power: float) -> bool:
        self.power = power
        self.rounds_at_target += power == 1
        batch = self.target.batch(self.pool.proposal(power, self.rng), self.rng)
        self.batches.append(batch)
        is_good = power == 1 and effective(_weights(batch.log_weights())) > _GOOD_SHARE * len(batch.x)
        if is_good or self.rounds_at_target == _MOST_AT_TARGET:
            return True
        self.pool = _Pool(self.batches[-_POOLED:])
        return False


def importance_sample(density: Density, count: int, rng: np.random.Generator, progress: Progress | None) -> Particles:
    """`count` equally weighted draws, from proposals whose weights are worth about as many."""
    target = _Target(density)
    adaptation = _Adaptation(target, rng)
    temper(adaptation, progress, percent=_ADAPTATION_PERCENT)
    batches = adaptation.batches

    # Each batch is weighed against a proposal that was fitted before it was drawn, so refitting brings no bias.
    first_final = len(batches)
    log_weights = np.zeros(0)
    while True:
        if (len(batches) - first_final) % _REFIT_EVERY == 0:
            proposal = _Pool(batches[-2 * _POOLED :]).proposal(adaptation.power, rng)
        batches.append(target.batch(proposal, rng))
        log_weights = np.append(log_weights, batches[-1].log_weights())
        raw = _weights(log_weights)
        drawn = _BATCH * (len(batches) - first_final)
        # One stray draw could outweigh thousands. This cap rises with their number, so its bias vanishes.
        weights = np.minimum(raw, np.sqrt(len(raw)) * raw.mean())
        cut_share = 1 - weights.sum() / raw.sum()
        if progress:
            done = min(effective(weights) / count, 1)
            progress(_ADAPTATION_PERCENT + int((100 - _ADAPTATION_PERCENT) * done), 100)
        is_enough = effective(weights) >= count and cut_share <= MOST_CUT and _tail_index(raw) <= HEAVY_TAIL
        if is_enough or drawn >= _MOST_RUNS_A_DRAW * max(count, _BATCH):
            break
    chosen = resampled(rng, weights, count)
    return Particles(
        z=target.unbounded(np.concatenate([batch.x for batch in batches[first_final:]])[chosen])[0],
        ess=min(effective(np.bincount(chosen).astype(float)), effective(weights)),  # copies of a draw count as one
        power=adaptation.power,
        is_mixed=True,
        evaluations=sum(len(batch.x) for batch in batches),
        failed_share=float(np.mean(np.isnan(log_weights))),
        tail_index=_tail_index(raw),
        cut_share=float(cut_share),
    )


def _with_heavier_tails(x: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """More weight for draws far out in any coordinate. Few lie there, and a ridge fitted without them strays."""
    offsets = x - np.average(x, 0, weights)
    bulk = _BULK if x.shape[1] <= _FEW_COORDINATES else _BULK_OF_MANY
    beyond = np.abs(offsets) / np.sqrt(np.average(offsets**2, 0, weights)) - bulk
    return weights * (1 + np.minimum(_EMPHASIS * np.maximum(beyond.max(1), 0) ** 2, _MOST_EMPHASIS))


def _weights(log_weights: np.ndarray) -> np.ndarray:
    known = np.where(np.isnan(log_weights), -np.inf, log_weights)
    return np.exp(known - known.max(initial=-1e300))


def _tail_index(weights: np.ndarray) -> float:
    """Hill's estimate. Above 1/2 the weights have no variance, and near 1 no mean: the proposal misses a part."""
    largest = np.sort(weights)[-int(_TAIL * np.sqrt(len(weights))) :]
    return float(np.mean(np.log(largest[1:] / largest[0]))) if largest[0] > 0 else np.inf
