"""The result of a fit, and what can be done with it."""

import html
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hivjax.analysis.thresholds import r0
from hivjax.calibrate import uncertainty
from hivjax.calibrate.objective import Objective
from hivjax.calibrate.observations import Link
from hivjax.calibrate.optimise import Point
from hivjax.calibrate.problem import Problem
from hivjax.errors import InputError, require_count, require_known, warn
from hivjax.model.model import Model
from hivjax.solve.simulate import output_times, simulate
from hivjax.solve.tiles import Progress

_NOT_CONVERGED = {
    "iterations": (
        "The optimiser was still moving when it stopped, usually along a ridge. Fix a parameter or add a prior."
    ),
    "step": "The solver's step still mattered at the optimum after four halvings. Pass a smaller dt.",
}


class Band(NamedTuple):
    """The value at the fitted parameters, and the 95% interval over the bootstrap."""

    value: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@dataclass(frozen=True, eq=False)
class Fit:
    """A fitted model.

    Attributes:
        params: the estimates by name.
        intervals: 95% intervals from the Gauss-Newton Hessian; NaN for a parameter that the data do not determine.
        undetermined: those parameters. `notes` says why in words, and whatever else needs saying.
        rmse: of the first series, over the values that are not limits. `rmse_by_series` has each.
        spreads: the estimated standard deviation or dispersion of each series that has one.
        failed_starts: how many starting points gave no usable run, and were dropped.

    >>> model = hj.load_model("sica")
    >>> result = hj.fit(model, {"I": hj.synthesize(model, "I", np.arange(1, 30), spread=0.05)}, free=["beta"])
    >>> forecast = result.band("I", times=[40, 50])
    >>> bool((forecast.lower < forecast.value).all()), result.undetermined
    (True, ())
    """

    params: dict[str, Any]
    intervals: dict[str, tuple[Any, Any]]
    converged: bool
    undetermined: tuple[str, ...]
    notes: tuple[str, ...]
    rmse_by_series: dict[str, float]
    spreads: dict[str, float]
    log_likelihood: float
    aic: float
    failed_starts: int
    location: str | None
    _problem: Problem
    _links: tuple[Link, ...]
    _fitted: tuple[np.ndarray, ...]  # the expected value of each observation
    _halvings: int
    _draws: dict[int, dict[str, np.ndarray]] = field(default_factory=dict)

    @property
    def rmse(self) -> float:
        return next(iter(self.rmse_by_series.values()))

    @property
    def seed(self) -> int:
        return self._problem.seed

    @property
    def t0(self) -> float:
        return self._problem.t0

    @cached_property
    def model(self) -> Model:
        """The model with the estimates as its values, for scenarios."""
        return self._problem.model.replace(self._of_model(self.params))

    def _of_model(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in values.items() if all(name != link.scale_name for link in self._links)}

    @cached_property
    def _objective(self) -> Objective:
        objective = self._problem.objective([self._links])
        for _ in range(self._halvings):
            objective = objective.finer()
        return objective

    @property
    def _u(self) -> np.ndarray:
        return self._problem.space.coordinates(
            np.concatenate([np.ravel(self.params[n]) for n in self._problem.space.names])
        )

    def profile(self, names: Sequence[str] | None = None) -> dict[str, tuple[float, float]]:
        """95% intervals from the profile likelihood. An end is NaN if the likelihood stays high up to the bound."""
        labels = self._problem.space.labels
        names = labels if names is None else [names] if isinstance(names, str) else list(names)
        for name in names:
            require_known("free parameter", name, labels)
        t, inflation = _small_sample(self._problem, self._links)
        values = sum(len(link.series) for link in self._links)
        rise = t**2 / 2 if inflation == 1 else values / 2 * np.log1p((t * inflation) ** 2 / values)
        half = uncertainty.half_widths(self._objective(self._u[None], np.zeros(1, int)).curvature[0], t * inflation)
        ends = uncertainty.profile_intervals(
            self._objective, self._u, half, [labels.index(name) for name in names], rise
        )
        return {name: (float(low), float(high)) for name, low, high in zip(names, *ends)}

    def _refits(self, count: int, progress: Progress | None = None) -> dict[str, np.ndarray]:
        if require_count("count", count, 2, 10**6) not in self._draws:
            inflation = _small_sample(self._problem, self._links)[1]
            u = uncertainty.bootstrap(self._objective, self._u, inflation, count, self.seed, progress)
            lost = np.isnan(u).any(1)
            if lost.all():
                raise InputError("No bootstrap data set could be fitted.")
            if lost.any():
                warn(f"{lost.sum()} of {count} bootstrap data sets could not be fitted, and are left out.")
            self._draws[count] = self._problem.space.named(self._problem.space.values(u[~lost]))
        return self._draws[count]

    def draws(self, count: int = 200, progress: Progress | None = None) -> dict[str, np.ndarray]:
        """The model's parameters refitted to `count` data sets drawn from the fit, to pass as `params` with `model`."""
        return self._of_model(self._refits(count, progress))

    def bootstrap(self, count: int = 200) -> dict[str, tuple[Any, Any]]:
        """95% percentile intervals over those refits."""
        return {
            name: tuple(np.quantile(values, [0.025, 0.975], axis=0)) for name, values in self._refits(count).items()
        }

    def band(self, name: str, times: Any = None, *, params: Mapping[str, Any] | None = None, count: int = 200) -> Band:
        """An output with its 95% band from the parameters' uncertainty, at any times, with `params` changed.

        The name of a fitted series gives it as it is observed: scaled, and per period if it is a count.
        """
        link = next((link for link in self._links if link.label == name), None)
        times = output_times(self.model._spec, (link or self._links[0]).series.t if times is None else times, self.t0)
        sets = {n: np.concatenate([[self.params[n]], values]) for n, values in self._refits(count).items()}
        recorded, at = (name, times) if link is None else (link.recorded, np.concatenate([times, link.ends(times)]))
        changed = self.model.replace(self._of_model(sets)).replace(params)
        solution = simulate(changed, times=at, t0=self.t0, outputs=[recorded])
        values, ok = solution[recorded], solution.ok
        if not np.ndim(ok):
            values, ok = (
                np.tile(values, (len(next(iter(sets.values()))), 1)),
                np.tile(ok, len(next(iter(sets.values())))),
            )
        if link is not None:
            starts, ends = np.split(values, 2, axis=1)
            scale = sets[link.scale_name][:, None] if link.scale_name in sets else link.observed.scale
            values = scale * (ends - starts if link.observed.kind == "count" else ends)
        return _band(values, ok)

    def r0(self, *, at: float | None = None, count: int = 200) -> Band:
        """R0 with its 95% interval. `at` freezes the coefficients of a model that has no threshold."""
        sets = {name: np.concatenate([[self.params[name]], values]) for name, values in self.draws(count).items()}
        numbers = np.atleast_1d(r0(self.model, sets, at=at))
        numbers = numbers if sets else np.repeat(numbers, 2)
        return _band(numbers, np.isfinite(numbers))

    def posterior(self, draws: int = 1000, *, warmup: int = 500, chains: int = 4) -> Any:
        """NUTS samples for ArviZ, with divergences and tree depths. It needs the `bayes` extra.

        A parameter without a prior is uniform between its bounds, and an estimated spread is log-uniform.
        """
        from hivjax.calibrate.posterior import sample_posterior

        return sample_posterior(
            self._objective, self._u, [k.label for k in self._links], self.spreads, draws, warmup, chains, self.seed
        )

    def residuals(self) -> Any:
        """A DataFrame of every observation beside its fitted value."""
        import pandas as pd

        tables = [
            k.series.to_pandas().assign(fitted=m, residual=k.series.value - m)
            for k, m in zip(self._links, self._fitted)
        ]
        return pd.concat(tables, keys=[link.label for link in self._links], names=["series"])

    def to_pandas(self) -> Any:
        """A DataFrame of the estimates and their intervals."""
        import pandas as pd

        space = self._problem.space
        parts = [
            [self.params[n] for n in space.names],
            *([self.intervals[n][end] for n in space.names] for end in (0, 1)),
        ]
        columns = {
            key: np.concatenate([np.ravel(v) for v in part]) for key, part in zip(("value", "lower", "upper"), parts)
        }
        return pd.DataFrame(columns, pd.Index(space.labels, name="parameter"))

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the fit, with its model, data and seed, as JSON that `load_fit` reads."""
        from hivjax.calibrate.storage import fit_text
        from hivjax.data.writing import write_file

        write_file(path, fit_text(self), overwrite)

    def _headline(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return (
            f"Fit of {self._problem.model.name}{f' to {self.location}' if self.location else ''}: "
            f"RMSE {self.rmse:.4g}, AIC {self.aic:.1f}, {state}"
        )

    def __repr__(self) -> str:
        return "\n".join([self._headline(), self.to_pandas().to_string(float_format="{:.6g}".format), *self.notes])

    def _repr_html_(self) -> str:
        notes = "".join(f"<p>{html.escape(note)}</p>" for note in self.notes)
        return f"<p>{html.escape(self._headline())}</p>{self.to_pandas().to_html()}{notes}"


def _band(values: np.ndarray, ok: np.ndarray) -> Band:
    """From the fitted parameters' value first, and then the bootstrap's."""
    if not ok[1:].any():
        raise InputError("Every bootstrap run failed, so there is no band.")
    return Band(values[0], *np.quantile(values[1:][ok[1:]], [0.025, 0.975], axis=0))


def _small_sample(problem: Problem, links: Sequence[Link]) -> tuple[float, float]:
    values = sum(len(link.series) for link in links)
    return uncertainty.critical_t(values, len(problem.space.low), any(link.estimates_spread for link in links))


def fit_at(
    problem: Problem,
    links: Sequence[Link],
    objective: Objective,
    data_set: int,
    point: Point,
    scores: Mapping[str, np.ndarray],
    outcome: str,
    halvings: int,
    failed_starts: int,
) -> Fit:
    space = problem.space
    ends, reasons = uncertainty.curvature_intervals(
        space, point.u, uncertainty.half_widths(point.curvature, math.prod(_small_sample(problem, links)))
    )
    notes = [_NOT_CONVERGED[outcome]] if outcome in _NOT_CONVERGED else []
    fitted, rmse = [], {}
    spreads: dict[str, float] = {}
    for link, y, m, spread in zip(
        links, *map(objective.split, (objective.data[data_set, 0], scores["expected"], scores["spread"]))
    ):
        fitted.append(m[~np.isnan(y)])
        residuals = (link.series.value - fitted[-1])[~(link.series.below | link.series.above)]
        rmse[link.label] = float(np.sqrt(np.mean(residuals**2)))
        spreads |= {link.label: float(spread[0])} if link.estimates_spread else {}
        is_exact = rmse[link.label] < 1e-5 * np.abs(link.series.value).max()
        if len(residuals) >= 10 and not is_exact and residuals[1:] @ residuals[:-1] > 0.5 * residuals @ residuals:
            notes.append(
                f"The residuals of {link.label} run in streaks, so the intervals, "
                "which assume independent errors, are too narrow."
            )
    lower, upper = ({name: v[()].item() if not v.ndim else v for name, v in space.named(end).items()} for end in ends)
    return Fit(
        params={name: v.item() if not v.ndim else v for name, v in space.named(space.values(point.u)).items()},
        intervals={name: (lower[name], upper[name]) for name in space.names},
        converged=outcome == "converged",
        undetermined=tuple(reasons),
        notes=(*notes, *reasons.values()),
        rmse_by_series=rmse,
        spreads=spreads,
        log_likelihood=-float(scores["misfit"]),
        aic=2 * float(scores["misfit"]) + 2 * (len(space.low) + len(spreads)),
        failed_starts=failed_starts,
        location=links[0].series.location,
        _problem=problem,
        _links=tuple(links),
        _fitted=tuple(fitted),
        _halvings=halvings,
    )
