"""The result of fitting a PEtab problem."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from hivjax.calibrate.estimate import Number, plain_values
from hivjax.calibrate.observing.observations import Z_95
from hivjax.calibrate.petab.files import Files
from hivjax.calibrate.petab.search import Objective, Optimum
from hivjax.calibrate.petab.slopes import Sloped
from hivjax.calibrate.problem.space import Space
from hivjax.calibrate.uncertainty.assessment import AS_GOOD, rival_note
from hivjax.calibrate.uncertainty.gaussian import Gaussian
from hivjax.calibrate.uncertainty.intervals import SmallSample, intervals_in, on_bound_note
from hivjax.calibrate.uncertainty.profiles import RISE_95, ProfileCurve, profile_curve, profiles_in
from hivjax.errors import require_known
from hivjax.numerics.optimise import Point
from hivjax.solve.solution import OK

_EXCESS_CHANCE = 1e-3  # of a scatter that is reported, if the noise is as the problem states
_LEAST_EXCESS = 1.5  # times the stated noise; less is no cause for a note, however many measurements show it


@dataclass(frozen=True, eq=False, repr=False)
class PetabFit:
    """A fitted PEtab problem.

    Attributes:
        params: the estimates by id, on the linear scale.
        intervals: 95% intervals from Fisher's information; NaN for a parameter that the data do not determine.
        undetermined: those parameters. `notes` says why in words, and whatever else needs saying.
        log_likelihood, aic: at the estimates, without the priors.
        rmse: of the first observable, on the linear scale. `rmse_by_series` has each.
        failed_starts: how many starting points gave no likelihood, and were dropped.
    """

    params: dict[str, Number]
    intervals: dict[str, tuple[Number, Number]]
    log_likelihood: float
    aic: float
    converged: bool
    undetermined: tuple[str, ...]
    notes: tuple[str, ...]
    rmse_by_series: dict[str, float]
    failed_starts: int
    _files: Files
    _optimum: Optimum
    _point: Point  # with the expected curvature
    _small_sample: SmallSample

    @classmethod
    def of(cls, files: Files, optimum: Optimum) -> "PetabFit":
        measurements = optimum.objective.measurements
        parameters = optimum.objective.parameters
        space = parameters.space
        point, small = _information(optimum)
        ends, reasons = intervals_in(space, point, small, partial(_bound_note, space))
        lower, upper = (plain_values(space.named(end)) for end in ends)
        errors = measurements.values - optimum.accurate.values.value[0]
        log_likelihood = measurements.log_likelihood(optimum.accurate)
        troubles = list(_search_notes(optimum))
        notes = [*troubles, *_rival_notes(optimum, ends), *_scatter_notes(optimum), *reasons.values()]
        if parameters.priors.indices.size:
            notes.append("The estimates maximise the likelihood times the objective priors, which the AIC leaves out.")
        return cls(
            params=plain_values(space.named(space.values(point.u))),
            intervals={name: (lower[name], upper[name]) for name in space.names},
            log_likelihood=log_likelihood,
            aic=2 * space.size - 2 * log_likelihood,
            converged=not troubles,
            undetermined=tuple(reasons),
            notes=(*notes, *parameters.start_notes(), *files.notes),
            rmse_by_series={
                id_: float(np.sqrt(np.mean(errors[measurements.ids == id_] ** 2)))
                for id_ in dict.fromkeys(measurements.ids.tolist())
            },
            failed_starts=optimum.failed_starts,
            _files=files,
            _optimum=optimum,
            _point=point,
            _small_sample=small,
        )

    @property
    def rmse(self) -> float:
        return next(iter(self.rmse_by_series.values()))

    def profile(self, names: Sequence[str] | None = None) -> dict[str, tuple[float, float]]:
        """95% intervals from the profile likelihood, as in `Fit.profile`. An end is NaN if it is past the bound.

        Args:
            names: the parameters; by default all that are estimated.
        """
        known = self._free_labels
        names = known if names is None else [names] if isinstance(names, str) else list(names)
        for name in names:
            require_known("estimated parameter", name, known)
        objective = self._widened
        indices = [known.index(name) for name in names]
        ends = profiles_in(objective.parameters.space, objective, self._point, self._small_sample, indices).ends
        return {name: (float(low), float(high)) for name, low, high in zip(names, *ends)}

    @property
    def _free_labels(self) -> list[str]:
        return list(self.params)

    @property
    def _has_priors(self) -> bool:
        return bool(self._optimum.objective.parameters.priors.indices.size)

    @property
    def _widened(self) -> Objective:
        return replace(self._optimum.objective, weight=RISE_95 / self._small_sample.rise)

    def _profile_curve(self, name: str) -> ProfileCurve:
        objective = self._widened
        index = self._free_labels.index(name)
        return profile_curve(objective.parameters.space, objective, self._point, self._small_sample, index)

    def residuals(self) -> pd.DataFrame:
        """The measurement table with `fitted`, `residual`, and `standardised`: on the noise's scale, in units of it."""
        accurate = self._optimum.accurate
        measurements = self._optimum.objective.measurements
        fitted = accurate.values.value[0]
        standardised = -measurements.deviations(accurate).standardised[0]
        table = self._files.measurement_table()
        return table.assign(fitted=fitted, residual=measurements.values - fitted, standardised=standardised)

    def to_pandas(self) -> pd.DataFrame:
        """The estimates and their intervals."""
        return self._optimum.objective.parameters.space.table(self.params, self.intervals)

    def _curves(self, like: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The fitted values of rows that are as those with the indices `like`, but at these times."""
        objective = self._optimum.objective
        estimates = Sloped.plain(objective.parameters.at(self._point.u[None]).value)
        simulated = objective.measurements.at_other_times(like, times).accurately(estimates)
        return np.where(simulated.status == OK, simulated.values.value, np.nan)[0]

    def _headline(self) -> str:
        state = "converged" if self.converged else "NOT converged"
        return f"Fit of {self._files.name}: log-likelihood {self.log_likelihood:.7g}, AIC {self.aic:.1f}, {state}"

    def __repr__(self) -> str:
        return "\n".join([self._headline(), self.to_pandas().to_string(float_format="{:.6g}".format), *self.notes])


def _information(optimum: Optimum) -> tuple[Point, SmallSample]:
    from scipy.special import stdtrit

    objective = optimum.objective
    u = optimum.point.u[None]
    deviations = objective.measurements.deviations(objective.simulated(u))
    of_prior = objective.parameters.priors.deviations(objective.parameters.at(u)).information()[0]
    point = optimum.point._replace(curvature=deviations.information()[0] + of_prior)
    moves_values = (deviations.distance.slopes[0] != 0).any(0)
    moves_noise = deviations.spread.slopes[0] != 0
    if not (moves_noise & ~moves_values).any():
        return point, SmallSample(Z_95, of_prior)
    # The noise is estimated from the same values, so the intervals are Student's.
    owed_to_prior = np.sum(Gaussian.of(point.u, point.curvature).covariance * of_prior, axis=1)
    count = len(objective.measurements.rows)
    spare = max(count - np.sum((1 - owed_to_prior)[moves_values]), 1)
    return point, SmallSample(float(stdtrit(spare, 0.975)), of_prior, float(np.sqrt(count / spare)), count)


def _bound_note(space: Space, index: int, side: int) -> str:
    note = on_bound_note(space, index, side)
    if space.open_ends[side, index]:
        return f"{note} That is only the end of the range searched: give it finite bounds."
    return note


def _search_notes(optimum: Optimum) -> Iterator[str]:
    """Each is a reason not to call the fit converged."""
    if optimum.drifts:
        yield "The solver's error still mattered at the optimum after its tolerance was tightened."
    if not optimum.converged:
        yield (
            "The search stopped short of an optimum: it was still moving, usually along a ridge, or met runs that "
            "fail. Fix a parameter, narrow its bounds or add a prior."
        )


def _rival_notes(optimum: Optimum, ends: np.ndarray) -> Iterator[str]:
    space = optimum.objective.parameters.space
    finalists = optimum.finalists
    width = ends[1] - ends[0]
    for values in space.values(finalists.u[finalists.loss < finalists.loss.min() + AS_GOOD]):
        if (outside := np.flatnonzero((values < ends[0] - width / 2) | (values > ends[1] + width / 2))).size:
            yield rival_note(space.labels[outside[0]], values[outside[0]])
            return


def _scatter_notes(optimum: Optimum) -> Iterator[str]:
    from scipy import stats

    measurements = optimum.objective.measurements
    sizes = np.abs(measurements.deviations(optimum.accurate).standardised[0])
    for id_ in dict.fromkeys(measurements.ids.tolist()):
        own = sizes[measurements.ids == id_]
        if measurements.observables[id_].distribution == "laplace":
            factor = own.mean()
            chance = stats.gamma.sf(own.sum(), len(own))
        else:
            factor = np.sqrt(np.mean(own**2))
            chance = stats.chi2.sf(np.sum(own**2), len(own))
        if chance < _EXCESS_CHANCE and factor > _LEAST_EXCESS:
            yield (
                f"The values of {id_} lie {factor:.3g} times as far from the curve as their noise allows. Either the "
                "model misses them, or the noise is understated, and so the intervals are too narrow."
            )
