"""The method and its accuracy: as they were asked for, or chosen by trial runs."""

from dataclasses import replace

import numpy as np

from hivjax.errors import InputError, require_count, require_known
from hivjax.model.batch import Batch
from hivjax.model.spec import Spec
from hivjax.model.structure.roles import counters_of
from hivjax.model.structure.streams import require_plain_memory
from hivjax.solve import arguments
from hivjax.solve.memory import extents
from hivjax.stochastic import draws, faults
from hivjax.stochastic.job import Job, Outcome, step_cost
from hivjax.stochastic.plan import EXACT, METHODS, SDE, TAU_LEAP, Frame, Plan, Status
from hivjax.stochastic.sde import step_size

MOST_EVENTS = 10**7  # by default: a few seconds for a tile of a small model's runs
_LEAP_RTOL = 1e-3
_SWING_PER_ROOT_RTOL = 3.0  # the share by which a rate may change in a leap. The error of a mean goes as its square
_TRIAL_WORK = 1e6  # steps of a small model, up to which a run is always exact: some milliseconds
_TRIAL_RUNS = 64  # of each of
_TRIAL_MEMBERS = 4


def job_for(
    spec: Spec,
    batch: Batch,
    times: np.ndarray,
    *,
    t0: float,
    runs: int,
    seed: int,
    method: str,
    dt: float | None,
    rtol: float | None,
    max_events: int,
    stop_at: float | None = None,
) -> tuple[Job, str]:
    """With the reason for its method, if that was left open. The arguments are those of `simulate_stochastic`."""
    require_known("method", method, (*METHODS, "auto"))
    require_plain_memory(spec, "A random run")
    dt = arguments.step(dt)
    rtol = arguments.tolerance(rtol, "float64")
    extents.measure(spec, batch)  # for its checks of the periods and the delays
    known = extents.nominal(spec, batch)
    first_method = method if method != "auto" else SDE if spec.noisy else EXACT
    would_drop_noise = first_method != SDE and bool(spec.noisy) and (batch.traced or faults.has_noise(spec, known))
    faults.require_suitable(spec, first_method, would_drop_noise)
    _require_used(method, first_method, dt, rtol)
    watched = tuple(name for name in spec.infected if name not in counters_of(spec))
    if stop_at is not None and not (watched and arguments.number("stop_at", stop_at) > 0):
        raise InputError("stop_at must be a positive number, of the compartments that the model lists in `infected`.")
    frame = Frame(
        t0=np.array(t0),
        times=times,
        used=np.array(len(times)),
        seed=draws.seed_halves(require_count("seed", seed, 0, 2**63)),
        most_steps=np.array(float(require_count("max_events", max_events, most=10**12))),
        stop_at=np.array(np.inf if stop_at is None else float(stop_at)),
        absent_at=np.zeros(()),
        swing=np.array(_SWING_PER_ROOT_RTOL * np.sqrt(rtol or _LEAP_RTOL)),
    )
    job = Job(Plan(spec, first_method, watched=watched), frame, times, np.arange(len(times)), runs).at_times(times)
    if first_method != SDE:
        return _by_trial(job, known) if method == "auto" else (job, "")
    reason = f"flow {spec.noisy[0]!r} declares noise" if method == "auto" else ""
    if dt is not None:
        return step_size.with_step(job, batch, dt), reason
    return step_size.with_chosen_step(job, batch, rtol or step_size.DEFAULT_RTOL), reason


def _by_trial(job: Job, known: Batch) -> tuple[Job, str]:
    """The trials have their own seed, so the choice is the same for any seed and any number of runs."""
    if faults.unbounded_by(job.plan.spec, TAU_LEAP):
        return job, "the rates cannot be bounded for leaps"
    members = known.take(known.sample(_TRIAL_MEMBERS)) if known.varying else known

    def tried(job: Job) -> tuple[Outcome, float]:
        """With the time by which a run had used up its share of the work; infinite if none did."""
        most = min(np.ceil(_TRIAL_WORK / step_cost(job.plan)), job.frame.most_steps)
        frame = job.frame._replace(seed=draws.seed_halves(0), most_steps=np.array(most))
        outcome = replace(job, frame=frame, runs=_TRIAL_RUNS).outcome(members)
        return outcome, float(np.where(outcome.status == Status.TOO_MANY_EVENTS, outcome.failed_at, np.inf).min())

    exact, exact_reach = tried(job)
    events = f"{np.max(exact.events):,.0f} events"
    if np.isinf(exact_reach):
        return job, f"trial runs had at most {events}"
    leaping = replace(job, plan=replace(job.plan, method=TAU_LEAP))
    if tried(leaping)[1] > exact_reach:
        return leaping, f"a trial run had over {events}, and leaps were faster"
    return job, f"leaps were no faster in trial runs of {events}, as when some counts are small"


def _require_used(method: str, chosen: str, dt: float | None, rtol: float | None) -> None:
    if dt is not None and (chosen != SDE or rtol is not None):
        raise InputError("dt is the step of method='sde', in place of rtol. Events have no step, and leaps take rtol.")
    if rtol is not None and method == EXACT:
        raise InputError("method='exact' has no error to control, so it takes no rtol.")
