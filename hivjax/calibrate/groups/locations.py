"""Fits, forecasts and backtests of many locations, each in one batch."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jax.typing import DTypeLike
from numpy.typing import ArrayLike

from hivjax.calibrate.fitting import links_of
from hivjax.calibrate.forecasting.backtest import Backtest, backtests, joined
from hivjax.calibrate.forecasting.forecast import forecasts, times_until
from hivjax.calibrate.likelihoods.base import Likelihood
from hivjax.calibrate.problem.observations import Data, Link
from hivjax.calibrate.problem.problem import posed
from hivjax.calibrate.problem.timing import on_one_clock
from hivjax.calibrate.result import Fit
from hivjax.calibrate.search.multistart import Effort, Search
from hivjax.calibrate.uncertainty.assessment import assessed
from hivjax.data.series import Moment, Series
from hivjax.errors import DataError, InputError, require_known
from hivjax.model.model import Model, Params, with_values
from hivjax.runtime.progress import Progress

if TYPE_CHECKING:
    import optax


class Fits(NamedTuple):
    """The fits by location, and for each location that has none, why."""

    fits: dict[str, Fit]
    skipped: dict[str, str]

    def forecast(
        self, output: str, times: ArrayLike | None = None, *, until: Moment | None = None
    ) -> dict[str, Series]:
        """`Fit.forecast` by location. Where a fitted model cannot be run so far, the series is empty.

        Args:
            output: a fitted series.
            times: when to forecast, the same everywhere.
            until: instead of `times`, go on from each location's last value to this time, at its own spacing.
        """
        if (times is None) == (until is None):
            raise InputError("Give either `times` or `until`.")
        fits = self._fitted()
        require_known("fitted series", output, fits[0].rmse_by_series)
        if times is not None:
            each = [np.unique(fit._problem.asked_times(times)) for fit in fits]
        if until is not None:
            each = [times_until(fit._link(output), until) for fit in fits]
        return dict(zip(self.fits, forecasts(fits, output, each)))

    def backtest(
        self, origins: int | Sequence[float] = 5, horizon: int = 5, *, progress: Progress | None = None
    ) -> Backtest:
        """`Fit.backtest` everywhere, scored together. Its `rows` begin with the location, as the keys of `skipped` do.

        Args:
            origins, horizon, progress: as in `Fit.backtest`.
        """
        return joined(dict(zip(self.fits, backtests(self._fitted(), origins, horizon, progress))))

    def _fitted(self) -> list[Fit]:
        if not self.fits:
            place = max(self.skipped, key=lambda place: len(self.skipped[place]))  # the longest reason says the most
            raise DataError(f"No location could be fitted. For {place}: {self.skipped[place]}")
        return list(self.fits.values())


def fit_locations(
    model: Model,
    data: Mapping[str, Data],
    free: Sequence[str] | None = None,
    start: Mapping[str, ArrayLike] | None = None,
    *,
    params: Params | None = None,
    bounds: Mapping[str, tuple[float, float]] | None = None,
    likelihood: str | Likelihood = "normal",
    streaks: bool | float = False,
    priors: Mapping[str, tuple] | None = None,
    starts: int = 16,
    seed: int = 0,
    optimizer: "optax.GradientTransformation | None" = None,
    steps: int | None = None,
    t0: Moment | None = None,
    dt: float | None = None,
    method: str = "auto",
    dtype: DTypeLike | None = None,
    progress: Progress | None = None,
) -> Fits:
    """`fit` for many locations in one batch.

    Args:
        model: from `load_model` or `Model`.
        data: for each location, its data as `fit` takes them. All must be observed in the same way.
        free, start, params, bounds, likelihood, streaks, priors, starts, seed, optimizer, steps, t0, dt, method,
            dtype, progress: as in `fit`.

    Returns `fits` by location, and `skipped`, which says why a location has none.

    >>> model, times = hj.load_model("sica"), np.arange(1, 30)
    >>> data = {name: {"I": hj.synthesize(model, "I", times, spread=0.05, seed=seed)} for seed, name in enumerate("AB")}
    >>> fits, skipped = hj.fit_locations(model, data | {"C": {"I": hj.Series([], [])}}, free=["beta"])
    >>> list(fits), skipped
    (['A', 'B'], {'C': 'no data'})
    """
    model = with_values(model, params)
    if not isinstance(data, Mapping) or not data:
        raise InputError("The data must be a dict from each location to its own dict of outputs and series.")
    timed = on_one_clock(model._spec, [links_of(model._spec, own, likelihood, streaks) for own in data.values()], t0)
    sets = dict(zip(data, timed.data_sets))
    _require_one_form(timed.data_sets)
    problem = posed(model, timed, free, start, bounds, priors, dt=dt, method=method, seed=seed)
    effort = Effort.of(starts, optimizer, steps, progress, dtype)
    fits = {}
    skipped = {}
    for place, links in sets.items():
        try:
            problem.check_data(links)
        except DataError as error:
            skipped[place] = str(error)
    usable = {place: links for place, links in sets.items() if place not in skipped}
    for place, optimum in zip(usable, Search(problem, list(usable.values()), effort).run() if usable else []):
        if isinstance(optimum, str):
            skipped[place] = optimum
        else:
            fits[place] = replace(assessed(Fit, optimum, usable[place]), location=place)
    return Fits(fits, skipped)


def _require_one_form(data_sets: Sequence[Sequence[Link]]) -> None:
    def form(link: Link) -> tuple[object, ...]:
        return link.label, link.observed.kind, link.likelihood, link.estimates_spread, repr(link.observed.scale)

    # A location that lacks a series is skipped, and that series has no unit to set its scale.
    complete = [links for links in data_sets if all(len(link.series) for link in links)]
    labels = {tuple(link.label for link in links) for links in data_sets}
    if len(labels) > 1 or len({tuple(map(form, links)) for links in complete}) > 1:
        raise InputError("Every location must observe the same outputs, with the same kind, scale and likelihood.")
