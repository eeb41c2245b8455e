"""The likelihood of data under a model that runs with chance."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp

from hivjax.calibrate.filtering.bootstrap import Filter, Filtering, Pass
from hivjax.calibrate.filtering.stages import FilteredLink, checked_links, stages_of
from hivjax.calibrate.likelihoods.base import Likelihood
from hivjax.calibrate.likelihoods.counts import Thinned
from hivjax.calibrate.observing.observations import Data
from hivjax.data.series import Moment
from hivjax.errors import InputError, ModelError, require_count, warn
from hivjax.model.batch import Batch
from hivjax.model.entries import located
from hivjax.model.model import Model, Params, resolve
from hivjax.model.spec import Spec
from hivjax.model.structure.reduced import split
from hivjax.model.structure.streams import require_plain_memory
from hivjax.numerics.arrays import Array
from hivjax.runtime.progress import Progress
from hivjax.solve import arguments
from hivjax.stochastic.derivatives import require_differentiable
from hivjax.stochastic.methods import job_for
from hivjax.stochastic.plan import SDE
from hivjax.stochastic.results.estimates import MonteCarlo

MOST_EVENTS_OF_A_PARTICLE = 10**5  # by default. There are many, and a search tries values at which they explode
MOST_PARTICLES = 10**6
_FEW_EFFECTIVE = 5  # particles of a filter, at any stage


@dataclass(frozen=True, eq=False)
class Filtered:
    """What `particle_filter` found. Each estimate has a `value` and a Monte Carlo `error`, after any axis of members.

    Attributes:
        log_likelihood: the logarithm of the mean of the filters' likelihoods.
        derivatives: of that, for each parameter in `by`.
        t: the times at which the particles stopped, in the model's time.
        means: for each compartment, its mean at those times, given the data until then.
        effective: the effective number of a filter's particles at each of them.
        method, reason: as in `simulate_stochastic`.
    """

    log_likelihood: MonteCarlo
    derivatives: dict[str, MonteCarlo]
    t: Float[np.ndarray, " stages"]
    means: dict[str, MonteCarlo]
    effective: Float[np.ndarray, "*members stages"]
    method: str
    reason: str

    def __repr__(self) -> str:
        value, error = (np.round(own, 4) for own in self.log_likelihood)
        return f"Filtered(log-likelihood {value} ± {error}; {len(self.t)} stages; {self.method})"


def prepared(
    spec: Spec,
    batch: Batch,
    links: Sequence[FilteredLink],
    *,
    particles: int,
    seed: int,
    method: str,
    dt: float | None,
    max_events: int,
) -> tuple[Filter, str]:
    """With the reason for its method."""
    if batch.traced:
        raise InputError("JAX cannot trace a particle filter. For derivatives, name the parameters in `by`.")
    require_plain_memory(spec, "A particle filter")
    if spec.delays:
        raise ModelError(
            "A particle filter cannot take a delay, since its particles hold no past. Use a chain of stages."
        )
    stages, readers = stages_of(links)
    start = float(links[0].clock.model_times(links[0].t0))
    times = arguments.output_times(spec, stages.ends, start)
    job, reason = job_for(
        spec, batch, times, t0=start, runs=1, seed=seed, method=method, dt=dt, rtol=None, max_events=max_events
    )
    if job.plan.method == SDE and any(isinstance(link.likelihood, Thinned) for link in links):
        raise InputError("A binomial without `trials` needs whole counts, which method='sde' lacks. Use 'poisson'.")
    plan = job.recording([reader.recorded for reader in readers]).plan
    count = require_count("particles", particles, 2, MOST_PARTICLES)
    return Filter(Filtering(plan, readers, count), job.frame, stages), reason


def particle_filter(
    model: Model,
    data: Data,
    params: Params | None = None,
    *,
    likelihood: str | Likelihood = "poisson",
    particles: int = 1000,
    filters: int = 20,
    by: Sequence[str] = (),
    seed: int = 0,
    method: str = "auto",
    t0: Moment | None = None,
    dt: float | None = None,
    max_events: int = MOST_EVENTS_OF_A_PARTICLE,
    progress: Progress | None = None,
) -> Filtered:
    """The likelihood of data when the model runs with chance, by a bootstrap particle filter.

    Args:
        model, data, t0, progress: as in `fit`. A count of a flow is of its events. Any spread must be given.
        params: values that replace the model's. An array gives one value for each member.
        likelihood: for the series that do not name their own; any of `fit`'s whose errors are independent. "binomial"
            without `trials` counts each of the output's individuals with the chance `scale`.
        particles: in each filter.
        filters: how many are run. Their likelihoods are averaged, and their scatter gives the errors.
        by: the parameters, or entries, to differentiate the log-likelihood by. They need a jump process.
        seed, method, dt, max_events: as in `simulate_stochastic`.

    >>> def flows(t, y, p):
    ...     return {"new": hj.Flow(None, "I", p.beta * y.I * (20 - y.I) / 20), "cured": hj.Flow("I", None, y.I)}
    >>> model = hj.Model(flows, initial={"I": 3}, parameters={"beta": 1.5})
    >>> half = hj.Observed(hj.Series(np.arange(1, 9), [2, 3, 5, 4, 6, 3, 4, 2]), likelihood="binomial", scale=0.5)
    >>> print(f"{hj.particle_filter(model, {'I': half}, method='exact').log_likelihood.value:.1f}")
    -15.2
    """
    spec, batch = resolve(model, params)
    links = checked_links(spec, data, likelihood, t0)
    for link in links:
        if link.estimates_spread:
            raise InputError(f"Give {link.label!r} a `spread` in hj.Observed, or estimate it with hj.fit_stochastic.")
    own, reason = prepared(
        spec, batch, links, particles=particles, seed=seed, method=method, dt=dt, max_events=max_events
    )
    entries = {name: located(spec, name) for name in ([by] if isinstance(by, str) else by)}
    plan = replace(own.filtering.plan, by=tuple(dict.fromkeys(whole for whole, _ in entries.values())))
    if plan.by and plan.method == SDE:
        raise InputError("With method='sde', the filter's likelihood has no derivative. Leave out `by`.")
    if plan.by:
        require_differentiable(spec, plan.method, plan.by)
    count = require_count("filters", filters, 2, 10**6)
    repeated = with_observing(batch.take(np.repeat(np.arange(batch.size), count)), links)
    own = replace(own, filtering=own.filtering._replace(plan=plan))
    passes = own.run(repeated, np.tile(np.arange(count), batch.size), progress)

    def by_member(array: np.ndarray) -> np.ndarray:
        return np.reshape(array, (batch.size, count, *array.shape[1:]))

    logs_so_far = np.cumsum(by_member(np.asarray(passes.gains)), axis=-1)
    log_means = logsumexp(logs_so_far, axis=1) - np.log(count)
    log_likelihood = log_means[:, -1]
    effective = by_member(np.asarray(passes.effective)).mean(axis=1)
    _warn_of(passes, log_likelihood, effective, own.stages.ends)
    with np.errstate(invalid="ignore"):
        weights_so_far = np.exp(logs_so_far - log_means[:, None])
    weights = weights_so_far[..., -1]
    slopes = _weighted(by_member(np.asarray(passes.slopes)), weights)
    if np.isnan(slopes.value[np.isfinite(log_likelihood)]).any():
        raise InputError(
            f"There is no derivative by {' or '.join(map(repr, plan.by))}: a rate that it changes is zero."
        )
    means = _weighted(by_member(np.asarray(passes.means)), weights_so_far)
    return Filtered(
        log_likelihood=batch.unbatch(MonteCarlo(log_likelihood, weights.std(axis=1, ddof=1) / np.sqrt(count))),
        derivatives={
            name: batch.unbatch(MonteCarlo(*(split(plan.parameters, part)[whole][:, *position] for part in slopes)))
            for name, (whole, position) in entries.items()
        },
        t=np.asarray(own.stages.ends),
        means={
            name: batch.unbatch(MonteCarlo(*(split(plan.state, part)[name] for part in means))) for name in spec.shapes
        },
        effective=batch.unbatch(effective),
        method=plan.method,
        reason=reason,
    )


def with_observing(batch: Batch, links: Sequence[FilteredLink]) -> Batch:
    """With the scales, and the first values of anything else that describes the observations, where it lacks them."""
    usual = {link.scale_name: np.array(float(link.scale)) for link in links}
    usual |= {name: np.array(float(own.value)) for link in links for name, own in link.parameters.items()}
    return Batch({**usual, **batch.values}, batch.varying)


def _weighted(values: np.ndarray, weights: Float[np.ndarray, "members filters ..."]) -> MonteCarlo:
    """The mean over filters, each by its likelihood, with the error of such a ratio."""
    count = weights.shape[1]
    weights = weights.reshape(*weights.shape, *[1] * (values.ndim - weights.ndim))
    values = np.where(weights == 0, 0, values)
    mean = np.mean(weights * values, axis=1)
    return MonteCarlo(mean, np.sqrt(np.sum((weights * (values - mean[:, None])) ** 2, axis=1) / (count * (count - 1))))


def _warn_of(
    passes: Pass, log_likelihood: np.ndarray, effective: Float[np.ndarray, "members stages"], t: Array
) -> None:
    if lost := int(np.sum(passes.lost)):
        warn(
            f"{lost} particles had no weight, so the likelihood may be too low. They reached max_events or gave NaN, "
            "as a binomial without `trials` does for an output that is no whole number."
        )
    member, stage = np.unravel_index(np.argmin(effective), effective.shape)
    which = f" of member {member}" if len(effective) > 1 else ""
    if np.isinf(log_likelihood).any():
        warn(
            f"In no filter{which} did a particle fit all the data, so the likelihood is given as zero, which it need "
            f"not be. See the data at t = {t[stage]:g}, or use more particles."
        )
    elif effective[member, stage] < _FEW_EFFECTIVE:
        warn(
            f"At t = {t[stage]:g}, a filter{which} rests on about {effective[member, stage]:.1f} particles, "
            "so the likelihood is likely too low, by more than its error says. Use more particles."
        )
