"""The result of a fit, and what can be done with it."""

import html
import os
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from hivjax.calibrate import storage
from hivjax.calibrate.estimate import Estimate, Number
from hivjax.calibrate.forecasting.backtest import Backtest, backtests
from hivjax.calibrate.forecasting.forecast import forecasts, why_no_forecast
from hivjax.calibrate.observing.observations import of_model
from hivjax.calibrate.problem.curves import TAILS_95, Band, ensemble_curves, ensemble_r0
from hivjax.calibrate.sampling.nuts import sample_by_nuts
from hivjax.calibrate.sampling.posterior import Posterior, sample_posterior
from hivjax.calibrate.uncertainty.bootstrap import bootstrap
from hivjax.calibrate.uncertainty.profiles import ProfileCurve, profile_curve, widened
from hivjax.calibrate.uncertainty.ridges import Ridge, Tangents
from hivjax.data.series import Series
from hivjax.data.writing import write_file
from hivjax.errors import InputError, require_count, require_known, warn
from hivjax.model.model import Model, Params
from hivjax.model.strata import split
from hivjax.runtime.progress import Progress

if TYPE_CHECKING:
    import pandas as pd
    import xarray


class Fit(Estimate):
    """A fitted model.

    Attributes:
        params: the estimates by name.
        intervals: 95% intervals from the Gauss-Newton Hessian; NaN for a parameter that the data do not determine.
        undetermined: those parameters. `notes` says why in words, and whatever else needs saying.
        missed: the series that the curve plainly misses.
        rmse: of the first series, over the values that are not limits. `rmse_by_series` has each.
        spreads: the estimated standard deviation or dispersion of each series that has one.
        volatilities: that of each random walk, given or estimated.
        failed_starts: how many starting points gave no usable run, and were dropped.

    >>> model = hj.load_model("sica")
    >>> result = hj.fit(model, {"I": hj.synthesize(model, "I", np.arange(1, 30), spread=0.05)}, free=["beta"])
    >>> forecast = result.forecast("I", times=[40, 50])
    >>> bool((forecast.lower < forecast.value).all()), result.undetermined
    (True, ())
    """

    @cached_property
    def _refits_by_count(self) -> dict[int, dict[str, np.ndarray]]:
        return {}

    def profile(self, names: Sequence[str] | None = None) -> dict[str, tuple[float, float]]:
        """95% intervals from the profile likelihood.

        An interval holds the values x of one parameter for which the log-likelihood, maximised over the others, is
        within 1.92 of its greatest; a little more if a spread is estimated. An end is NaN if that holds up to the
        bound.

        Args:
            names: the parameters; by default all that are free.
        """
        self._require_apart("A profile likelihood")
        labels = self._free_labels
        names = labels if names is None else [names] if isinstance(names, str) else list(names)
        for name in names:
            require_known("free parameter", name, labels)
        ends = self._profiles([labels.index(name) for name in names]).ends
        return {name: (float(low), float(high)) for name, low, high in zip(names, *ends)}

    @property
    def _free_labels(self) -> list[str]:
        return self._problem.space.labels

    @property
    def _has_priors(self) -> bool:
        return bool(self._problem.priors.forms or self._problem.priors.walks)

    def _profile_curve(self, name: str) -> ProfileCurve:
        self._require_apart("A profile likelihood")
        objective = widened(self._objective, self._small_sample)
        return profile_curve(objective.space, objective, self._point, self._small_sample, self._free_labels.index(name))

    @cached_property
    def _ridge(self) -> Ridge | Tangents:
        if (shrunken := self._shrunken) is None:
            return Ridge.of(self)
        return Tangents.of(shrunken.scales, shrunken.working.centre, shrunken.held(self._undetermined_coordinates)[1])

    def _bootstrapped(self, count: int, progress: Progress | None) -> np.ndarray:
        u = bootstrap(self._objective, self._u, self._small_sample, self._ridge.points, count, progress)
        lost = np.isnan(u).any(1)
        if lost.all():
            raise InputError("No bootstrap data set could be fitted.")
        if lost.any():
            warn(f"{lost.sum()} of {count} bootstrap data sets could not be fitted, and are left out.")
        return self._problem.space.values(u[~lost])

    def _refits(self, count: int, progress: Progress | None = None) -> dict[str, np.ndarray]:
        """The bootstrap's parameter sets, each with its own future for every random walk."""
        if require_count("count", count, 2, 10**6) not in self._refits_by_count:
            rng = np.random.default_rng([self.seed, 1])
            if self._shrunken is None:
                x = self._bootstrapped(count, progress)
            else:
                x = self._shrunken.drawn(rng, count, self._undetermined_coordinates)
            sets = self._problem.space.named(x)
            for walk in self._problem.priors.walks:
                sets[f"{walk.name}.future"] = walk.future(rng, np.full(len(x), self.volatilities[walk.name]))
            self._refits_by_count[count] = sets | self._problem.drawn_futures(rng, len(x))
        return self._refits_by_count[count]

    def _drawn(self, count: int, progress: Progress | None = None) -> dict[str, np.ndarray]:
        """The same for a user, who will not ask the ridge what they leave out."""
        if isinstance(self._ridge, Tangents):
            self._ridge.warn_of_draws()
        return self._refits(count, progress)

    def _ridge_and_refits(self, count: int) -> dict[str, np.ndarray]:
        """The estimates come first, as the ridge's first point."""
        space = self._problem.space
        ridge = space.named(np.vstack([space.joined(self.params), space.values(self._ridge.points[1:])]))
        size = len(self._ridge.points)
        usual = self._problem.model._values
        return {
            name: np.concatenate([ridge[name] if name in ridge else [usual[name]] * size, values])
            for name, values in self._refits(count).items()
        }

    def draws(self, count: int = 200, progress: Progress | None = None) -> dict[str, np.ndarray]:
        """The model's parameters refitted to data sets drawn from the fit, to pass as `params` with `model`.

        Args:
            count: how many data sets.
            progress: called with the work done and the work in all.
        """
        return of_model(self._links, self._drawn(count, progress))

    def bootstrap(self, count: int = 200) -> dict[str, tuple[Number, Number]]:
        """95% percentile intervals over the refits of `draws`.

        Args:
            count: how many data sets to draw from the fit.
        """
        drawn = self._drawn(count)
        ends = {name: np.quantile(drawn[name], TAILS_95, axis=0) for name in self.params}
        return {name: (lower, upper) for name, (lower, upper) in ends.items()}

    def band(
        self, name: str, times: ArrayLike | None = None, *, params: Params | None = None, count: int = 200
    ) -> Band:
        """An output with its 95% band from the parameters' uncertainty.

        Along an undetermined parameter it takes in all that the likelihood allows.

        Args:
            name: an output. A fitted series is given as it is observed: scaled, and per period if it is a count.
            times: on the data's clock; by default those of the data.
            params: values to change, for a scenario.
            count: how many refits make the band.
        """
        values, ok = ensemble_curves(self._problem, self._links, self._ridge_and_refits(count), name, times, params)
        return self._ridge.band(f"The band of {name}", values, ok)

    def r0(self, *, at: float | None = None, count: int = 200) -> Band:
        """R0 with its 95% interval.

        Args:
            at: a time at which to freeze the coefficients, for a model that is neither constant nor periodic. It is on
                the data's clock.
            count: how many refits make the interval.
        """
        numbers = ensemble_r0(self._problem, self._links, self._ridge_and_refits(count), at)
        return self._ridge.band("The interval of R0", numbers, np.isfinite(numbers))

    def forecast(self, output: str, times: ArrayLike) -> Series:
        """What will be observed of a fitted series, with a 95% band.

        The band holds the uncertainty of the parameters, of the model's discrepancy from the data, and of the
        observation itself. If an undetermined parameter could take the forecast outside it, a warning names that.

        Args:
            output: the name of a fitted series.
            times: on the data's clock: decimal years or dates, if the data are dated.
        """
        t = np.unique(self._problem.asked_times(times))
        if output in self.rmse_by_series and not (why := why_no_forecast(self)):
            return forecasts([self], output, [t])[0]
        known = [*self.rmse_by_series, *self._problem.model._spec.output_shapes]
        require_known("fitted series or output", output if output in known else split(output)[0], known)
        why = why if output in self.rmse_by_series else f"{output!r} is not a fitted series"
        warn(f"{why}, so the band has only the parameters' uncertainty, as in `band`.")
        return Series(
            t,
            *self.band(output, t),
            name=output,
            location=self.location,
            unit=self._caption(output).unit,
            time_unit=self._links[0].series.time_unit,
        )

    def backtest(
        self, origins: int | Sequence[float] = 5, horizon: int = 5, *, progress: Progress | None = None
    ) -> Backtest:
        """Fit again to the data up to each origin, forecast the next values, and compare with what came.

        Args:
            origins: times; or how many to take, which are the last ones that leave a value to forecast.
            horizon: how many values to forecast from each.
            progress: called with the work done and the work in all.
        """
        self._require_apart("A backtest")
        return backtests([self], origins, horizon, progress)[0]

    def sample(
        self, draws: int = 2000, *, seed: int | None = None, method: str = "smc", progress: Progress | None = None
    ) -> Posterior:
        """Draws from the posterior, which is the likelihood times the priors. All are run in one batch.

        A parameter without a prior is uniform between its bounds, and an estimated spread is log-uniform.

        Args:
            draws: how many.
            seed: by default the fit's.
            method: "smc" is sequential Monte Carlo. "importance" is adaptive importance sampling, which follows a thin
                curved ridge better, and whose effective sample size is that of independent draws. It needs one mode,
                and a few dozen parameters at most.
            progress: called with the work done and the work in all.
        """
        self._require_apart("A posterior")
        return sample_posterior(self, draws, self.seed if seed is None else seed, method, progress)

    def posterior(self, draws: int = 1000, *, warmup: int = 500, chains: int = 4) -> "xarray.DataTree":
        """The same posterior by NUTS, for ArviZ, with divergences and tree depths. It needs the `bayes` extra.

        Args:
            draws, warmup: how many steps of each chain to keep, and how many to tune on before them.
            chains: how many.
        """
        self._require_apart("A posterior")
        return sample_by_nuts(self, draws, warmup, chains)

    def residuals(self) -> "pd.DataFrame":
        """Every observation beside its fitted value."""
        import pandas as pd

        tables = [
            link.series.to_pandas().assign(fitted=m, residual=link.series.value - m)
            for link, m in zip(self._links, self._fitted)
        ]
        return pd.concat(tables, keys=[link.label for link in self._links], names=["series"])

    def to_pandas(self) -> "pd.DataFrame":
        """The estimates and their intervals."""
        return self._problem.space.table(self.params, self.intervals)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the fit, with its model, data and seed, as JSON that `load_fit` reads.

        Args:
            path: the file to write.
            overwrite: whether to replace one that exists.
        """
        write_file(path, storage.fit_text(self), overwrite)

    def _headline(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        miss = f"the curve MISSES the data of {', '.join(self.missed)}; " if self.missed else ""
        errors = self.rmse_by_series
        rmse = ", ".join(f"{error:.4g} for {label}" for label, error in errors.items())
        aic = "" if self._shrunken else f", AIC {self.aic:.1f}"
        return (
            f"Fit of {self._problem.model.name}{f' to {self.location}' if self.location else ''}: "
            f"{miss}RMSE {rmse if len(errors) > 1 else f'{self.rmse:.4g}'}{aic}, {state}"
        )

    def __repr__(self) -> str:
        table = self.to_pandas().to_string(float_format="{:.6g}".format)
        return "\n".join([self._headline(), table, *self._remarks])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self._remarks)
        return f"<p>{html.escape(self._headline())}</p>{self.to_pandas().to_html()}{notes}"


def load_fit(path: str | os.PathLike[str], model: Model | None = None) -> Fit:
    """A fit that `Fit.save` wrote.

    Args:
        path: the JSON file.
        model: needed only if it was written in Python and no file could hold it.

    >>> model = hj.load_model("sica")
    >>> result = hj.fit(model, {"I": hj.synthesize(model, "I", np.arange(1, 30), spread=0.05)}, free=["beta"])
    >>> result.save("fit.json")
    >>> hj.load_fit("fit.json").params == result.params
    True
    """
    return storage.read_fit(Fit, path, model)
