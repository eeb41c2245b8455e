"""The entry point for simulation."""

from collections.abc import Sequence

from jax.typing import DTypeLike

from hivjax.errors import InputError, warn
from hivjax.model.changes.checks import require_within, warn_if_between_steps
from hivjax.model.model import Histories, InitialValues, Model, Params, resolve
from hivjax.model.strata import split
from hivjax.numerics.arrays import Numbers, concrete
from hivjax.runtime.progress import Progress
from hivjax.solve import arguments
from hivjax.solve.job import Job
from hivjax.solve.resuming import Checkpoint
from hivjax.solve.solution import Solution


def simulate(
    model: Model,
    params: Params | None = None,
    times: Numbers | None = None,
    *,
    t0: float | None = None,
    dt: float | None = None,
    rtol: float | None = None,
    initial: InitialValues | Solution | None = None,
    history: Histories | None = None,
    outputs: Sequence[str] | None = None,
    ages: Numbers | None = None,
    dtype: DTypeLike | None = None,
    method: str = "auto",
    progress: Progress | None = None,
) -> Solution:
    """Solve the model for one set of parameters, or for an ensemble when some of them are arrays.

    Args:
        model: from `load_model` or `Model`.
        params: values that replace the model's. An array gives one value for each member.
        times: the output times, as a list or NumPy array. At a pulse, the value is the one after it.
        t0: the time of the initial state; by default the model's start.
        dt: the largest step. Without it the steps are chosen to meet `rtol`; under a JAX transformation the
            model's default step is used, unless `rtol` is given.
        rtol: the error allowed, relative to each compartment's largest value; 1e-6 by default.
        initial: values by compartment that replace the model's. Or a solution, whose run is then resumed from its
            latest time, each member from its own state. Pass its `params` again, since a solution does not hold
            them. Running totals start again from zero.
        history: values before the start, by compartment. Each may be a function of time.
        outputs: the names to record; by default the compartments and the declared outputs.
        ages: the ages at which to record the profiles of age-structured compartments.
        dtype: "float32" for GPUs.
        method: "explicit" (Dormand-Prince), "implicit" (Rosenbrock, for stiff models), or "euler" to run the
            flows as a map with the step `dt`. "auto" changes from explicit to implicit for the members that need it.
        progress: called with the members done and the members in all.

    A model that declares `discrete` is solved as that map, and refuses another `method` or `dt`.
    A member that fails is flagged in `ok` and `status`, with one warning for the call, and spoils no other.

    >>> sol = hj.simulate(hj.load_model("vertical_delay"), {"tau": [7.31, 14.0]}, times=[100])
    >>> sol["I"].round()
    array([[44058.],
           [35711.]])
    """
    resumed = isinstance(initial, Solution)
    if isinstance(initial, Solution):
        checkpoint = Checkpoint.at_end(resolve(model)[0], initial)
        if t0 is not None and arguments.number("t0", t0) != checkpoint.t:
            raise InputError(f"The run is resumed at {checkpoint.t:g}, so t0 cannot be {t0}. Leave it out.")
        if clashing := [name for name in params or {} if split(name)[0].endswith(".initial")]:
            raise InputError(f"The run is resumed from a solution's state, so {clashing[0]!r} cannot be set too.")
        t0 = checkpoint.t
        initial = checkpoint.state
    spec, batch = resolve(model, params, initial=initial, history=history)
    job = Job.of(spec, batch, times, t0=t0, dt=dt, rtol=rtol, outputs=outputs, ages=ages, dtype=dtype, method=method)
    if not resumed:  # a run may end before a change, but no change lies beyond the model's whole horizon
        first = min(spec.start, job.request.t0)
        last = max(job.times.max(), spec.start + spec.horizon)
        require_within(spec, batch, first, last, besides=model._spec)
    warn_if_between_steps(spec, batch, job.request.t0, besides=model._spec)
    solution = (job.resumed() if resumed else job).solve(batch, progress)
    if concrete(solution.error) is not None and solution.message:
        warn(solution.message)
    return solution
