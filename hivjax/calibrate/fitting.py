"""Fitting a model to data, from many starts in one batch."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from hivjax.calibrate.likelihoods.base import Likelihood
from hivjax.calibrate.problem.observations import Data, Link, linked
from hivjax.calibrate.problem.problem import posed
from hivjax.calibrate.problem.timing import on_one_clock
from hivjax.calibrate.problem.units import in_unit_of_data
from hivjax.calibrate.result import Fit
from hivjax.calibrate.search.multistart import Effort, Search
from hivjax.calibrate.uncertainty.assessment import assessed
from hivjax.data.series import Moment
from hivjax.errors import InputError, warn
from hivjax.model.model import Model, Params, with_values
from hivjax.model.spec import Spec
from hivjax.runtime.progress import Progress

if TYPE_CHECKING:
    import optax


def fit(
    model: Model,
    data: Data,
    free: Sequence[str] | None = None,
    start: Mapping[str, ArrayLike] | None = None,
    *,
    params: Params | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    likelihood: str | Likelihood = "normal",
    streaks: bool | float = False,
    priors: Mapping[str, tuple] | None = None,
    starts: int = 32,
    seed: int = 0,
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int | None = None,
    t0: Moment | None = None,
    dt: float | None = None,
    method: str = "auto",
    dtype: DTypeLike | None = None,
    progress: Progress | None = None,
) -> Fit:
    """Estimate parameters by maximum likelihood, or by the posterior mode when there are priors.

    It minimises -log L(data | x) - log prior(x) over the free parameters x, by Levenberg-Marquardt from many starts.

    Args:
        model: from `load_model` or `Model`.
        data: for each output's name, a `Series`, an `Observed`, or a list of them. Dated series are converted to the
            model's `time_unit`.
        free: the parameters to estimate; by default the model's own list. "I.initial" is an initial value.
        start: the first starting point. The other `starts` fill the bounds evenly.
        params: values for the parameters that stay fixed.
        bounds: (low, high) by name, in place of the declared range.
        likelihood: for the series that do not name their own; see `Observed`.
        streaks: whether neighbouring errors are correlated. True estimates the correlation, and a number gives it.
        priors: distributions by name, written as in `sample`. They win over those that the model declares.
        starts, seed: how many starting points to try, and the seed of every random choice.
        optimizer: an optax optimiser, run from every start for `steps` steps before Levenberg-Marquardt.
        steps: by default 50 with an `optimizer`. Without one, this many steps of Adam come first.
        t0: the time of the initial state. With dated data it is a decimal year or a date, whatever the model's unit.
        dt: the step to search with. It is checked at the optimum, and refined there if it matters.
        method: the stepper, as in `simulate`. With "euler", `dt` is the model's own step and is never refined.
        dtype: "float32" runs the many starts in that precision, for GPUs. The best few go on in full precision.
        progress: called with the work done and the work planned.

    >>> model = hj.load_model("sica")
    >>> data = hj.synthesize(model, "I", np.arange(1, 30), params={"beta": 0.003}, spread=0.05)
    >>> result = hj.fit(model, {"I": data}, free=["beta"])
    >>> print(f"{result.params['beta']:.4f}", result.converged)
    0.0030 True
    """
    model = with_values(model, params)
    timed = on_one_clock(model._spec, [links_of(model._spec, data, likelihood, streaks)], t0)
    (links,) = timed.data_sets
    problem = posed(model, timed, free, start, bounds, priors, dt=dt, method=method, seed=seed)
    problem.check_data(links)
    (optimum,) = Search(problem, [links], Effort.of(starts, optimizer, steps, progress, dtype)).run()
    if isinstance(optimum, str):
        raise InputError(f"The fit failed: {optimum}")
    result = assessed(Fit, optimum, links)
    if result.missed:
        warn(result._miss_notes[0])
    if not result.converged:
        warn(f"The fit did not converge. {result.notes[len(result.missed)]}")
    return result


def links_of(spec: Spec, data: Data, likelihood: str | Likelihood, streaks: bool | float) -> list[Link]:
    return [in_unit_of_data(spec, link) for link in linked(spec, data, likelihood, streaks)]
