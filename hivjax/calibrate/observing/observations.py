"""The observation model: how a reported series relates to a model's output."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from hivjax.calibrate.likelihoods import likelihood_named
from hivjax.calibrate.likelihoods.base import Likelihood, Reported
from hivjax.calibrate.observing.clock import UNCONVERTED, Clock
from hivjax.calibrate.observing.totals import increments
from hivjax.data.series import SAME_TIME, Series
from hivjax.errors import DataError, InputError
from hivjax.model.values import Parameter
from hivjax.numerics.arrays import Array, Values, as_numbers
from hivjax.numerics.distributions import Range

KINDS = ("level", "count", "cumulative")
Z_95 = 1.959963984540054  # the normal distribution's 97.5% point


@dataclass(frozen=True)
class Observed:
    """A series, and what it is an observation of.

    Args:
        series: the values.
        kind: "level" is the output at each time. "count" is its total over the `period` that starts at each time,
            by default the series' own periods. "cumulative" is its total since the model's start, and is scored by
            its increments, which `spread` then describes.
        scale: multiplies the output, such as a population size or a reporting fraction. A `Parameter` is estimated.
        likelihood: "normal", "lognormal", "poisson", "negative_binomial" or "binomial"; or for a prevalence in percent,
            "probit" (surveys), "sites" or "split_sites" (clinics), and "census" or "unbiased_census" (routine testing
            everywhere). By default the fit's.
        spread: the standard deviation (of the logarithm, for "lognormal") or the negative binomial's dispersion.
            "bounds" takes it from the series' 95% bounds. By default it is the series' `standard_error` for
            "normal" and "probit", and is otherwise estimated.
        trials: the numbers tested, for "binomial", "sites" and "census"; by default the series' `tested`. For
            "binomial" the values are positives, and the scaled output a probability.
        period: how long each count lasts, in the unit of the series' times: years, if it is dated.
        streaks: whether neighbouring errors are correlated; by default as in the fit. A number gives that
            correlation, and True estimates it.

    >>> cases = hj.Observed(hj.Series([0, 1, 2], [12, 14, 33]), kind="count", scale=hj.Parameter(0.5, 0, 1))
    """

    series: Series
    kind: str = "level"
    scale: float | Parameter = 1.0
    likelihood: str | Likelihood | None = None
    spread: ArrayLike | None = None
    trials: ArrayLike | None = None
    period: float | None = None
    streaks: bool | float | None = None


Data: TypeAlias = Mapping[str, Series | Observed | Sequence[Series | Observed]]  # by the name of the output


def expected_values(
    likelihood: Likelihood, at_ends: Array, at_starts: Array | None, scale: Array | float, given: Array
) -> Array:
    """The observation model, for NumPy and JAX: from what a run recorded to the mean of what is reported.

    A count is the rise of a running total over its period. A level or a total has no `at_starts`.
    """
    recorded = at_ends if at_starts is None else at_ends - at_starts
    return likelihood.expected(scale * recorded, given)


@dataclass(frozen=True)
class Link:
    """A checked `Observed`, tied to an output."""

    label: str  # the output's name, with a number if several series observe it
    output: str
    observed: Observed
    clock: Clock = UNCONVERTED  # from the times of the series to the model's
    t0: float = 0.0  # when the model starts for this location, on the series' clock
    fixed: Values = field(default_factory=dict)  # this location's own values of parameters that are not free
    as_totals: bool = False  # an older saved fit scored its running totals as if they were independent

    @property
    def series(self) -> Series:
        return self.observed.series

    def has_setting_of(self, other: "Link") -> bool:
        """Whether their locations start together, and have the same fixed values."""
        same_values = all(np.array_equal(value, other.fixed.get(name, np.nan)) for name, value in self.fixed.items())
        return (self.t0, self.clock) == (other.t0, other.clock) and same_values

    @property
    def has_increments(self) -> bool:
        """Whether it is a running total that is scored by its increments.

        It is not if its trials, its errors or its replicates belong to the totals themselves.
        """
        observed = self.observed
        form = self.likelihood
        own_errors = isinstance(observed.spread, str) or np.ndim(observed.spread) > 0  # type: ignore[arg-type]
        of_totals = own_errors or form.takes_trials or form.in_percent or self.series.repeats_times
        return observed.kind == "cumulative" and not (self.as_totals or of_totals)

    @cached_property
    def scored(self) -> "Link":
        """What the likelihood sees: the link itself, or the counts between its running totals."""
        if not self.has_increments:
            return self
        counts = increments(self.series, self.t0, must_rise=self.likelihood.relative)
        return replace(self, observed=replace(self.observed, series=counts, kind="count", period=None))

    @cached_property
    def likelihood(self) -> Likelihood:
        form = likelihood_named(self.observed.likelihood or "normal")
        streaks = self.observed.streaks
        if not streaks:
            return form
        return form.with_streaks(None if streaks is True else float(streaks))

    @property
    def is_count(self) -> bool:
        return self.observed.kind == "count"

    @property
    def recorded(self) -> str:
        return self.output if self.observed.kind == "level" else f"cumulative_{self.output}"

    @property
    def scale_name(self) -> str:
        return f"{self.label}.scale"

    @property
    def scale(self) -> float:
        """The fixed scale, or the first value of a free one."""
        return self.observed.scale.value if isinstance(self.observed.scale, Parameter) else self.observed.scale

    @property
    def parameters(self) -> dict[str, Parameter]:
        """What is estimated about the observation itself: a free scale, and the likelihood's own parameters."""
        found = {f"{self.label}.{name}": declared for name, declared in self.likelihood.parameters().items()}
        scale = self.observed.scale
        if isinstance(scale, Parameter):
            return {self.scale_name: replace(scale, min=max(scale.min, 0)), **found}
        return found

    @property
    def priors(self) -> dict[str, Range]:
        """Of those parameters, where they have one."""
        found: dict[str, Range] = {f"{self.label}.{name}": prior for name, prior in self.likelihood.priors().items()}
        return found | {name: one.prior for name, one in self.parameters.items() if one.prior is not None}

    def own(self, values: Values) -> Values:
        """The likelihood's parameters among a fit's, under its own names for them."""
        return {name: values[f"{self.label}.{name}"] for name in self.likelihood.parameters()}

    @property
    def estimates_spread(self) -> bool:
        return self.likelihood.has_spread and self.observed.spread is None

    @property
    def exact(self) -> np.ndarray:
        """Which values are not only limits."""
        return ~(self.series.below | self.series.above)

    def latest(self, t: np.ndarray) -> np.ndarray:
        """For each time, the index of the last value at or before it, whose period and trials apply there."""
        return np.maximum(np.searchsorted(self.series.t, t + SAME_TIME) - 1, 0)

    def periods(self, t: np.ndarray) -> np.ndarray:
        """How long a value that is reported at each time `t` covers."""
        if self.observed.period is not None:
            return np.full(len(t), float(self.observed.period))
        return self.series.period[self.latest(t)]

    def exposure(self, t: np.ndarray) -> np.ndarray:
        """What a value at each time is proportional to: its period if it is a count, and the number tested."""
        trials = np.asarray(self.likelihood.expected(np.ones(len(t)), self.given[self.latest(t)]))
        return trials * self.periods(t) if self.is_count else trials

    def ends(self, t: np.ndarray) -> np.ndarray:
        """When the output is read, for values reported at the times `t`."""
        if not self.is_count:
            return t
        if np.isnan(self.periods(t)).any():
            raise DataError(f"The count {self.label!r} has one value, so give its `period`.")
        ends = self.clock.later(t, self.periods(t))
        # A period that ends where the next begins must end on the very same number, or the solver takes a tiny step.
        next_start = self.series.t[self.latest(ends)]
        return np.where(np.abs(ends - next_start) < SAME_TIME, next_start, ends)

    def reported(self, t: np.ndarray | None = None) -> Reported:
        """The series as its likelihood sees it; or, with no values, as it would be reported at the times `t`."""
        series = self.series
        gaps = np.diff(np.unique(series.t))
        usual_gap = np.median(gaps) if len(gaps) else 1.0
        if t is not None:
            given = self.given[self.latest(t)] if len(series) else np.ones(len(t))
            return Reported(np.full(len(t), np.nan), None, given, t / usual_gap, 0 * t, 0 * t)
        side = series.above * 1.0 - series.below
        zeros = np.zeros(len(series))
        value = np.where(series.inclusive, self.likelihood.strict_limit(series.value, side), series.value)
        site = zeros if series.site is None else np.unique(series.site, return_inverse=True)[1]
        routine = zeros if series.routine is None else series.routine * 1.0
        sites = int(site.max(initial=0)) + 1
        return Reported(value, side, self.given, series.t / usual_gap, site, routine, sites, self._far_ends(side))

    def _far_ends(self, side: np.ndarray) -> np.ndarray | None:
        """Of the values that are censored to an interval. Each is allowed, so it is made strict like a `≤`."""
        limit = self.series.limit
        return None if limit is None or np.isnan(limit).all() else self.likelihood.strict_limit(limit, -side)

    @cached_property
    def given(self) -> np.ndarray:
        """For each value, the spread that was given or the number of trials; otherwise 1."""
        given = self.observed.trials if self.likelihood.takes_trials else self.observed.spread
        if isinstance(given, str):
            given = self._spreads_from_bounds()
        numbers = as_numbers(f"The spread or trials of {self.label!r}", 1.0 if given is None else given)
        if numbers.shape not in ((), self.series.t.shape) or (numbers <= 0).any():
            raise InputError(
                f"The spread or trials of {self.label!r} must be one positive number, or one for each value."
            )
        return np.broadcast_to(numbers, self.series.t.shape)

    def _spreads_from_bounds(self) -> np.ndarray:
        series = self.series
        form = self.likelihood
        ones = np.ones(len(series))
        lower, value, upper = (form.to_working(v, ones) for v in (series.lower, series.value, series.upper))
        has_lower = np.isfinite(series.lower) & ~(form.relative & (series.lower <= 0))
        width = np.where(has_lower, upper - lower, 2 * (upper - value))
        # A value known only as a limit has no width of its own: it gets that of the range below the limit.
        below_limit = series.value / 10 if form.relative else 0 * series.value
        limit_width = np.abs(value - form.to_working(below_limit, ones))
        width = np.where(~(width > 0) & ~self.exact, limit_width, width)
        if not (width > 0).all():
            raise DataError(
                f"{self.label!r} has no usable bounds at {series.t[~(width > 0)][0]:g} to weight by. "
                "Leave that time out, or do not use bounds."
            )
        return form.spread_from(width / (2 * Z_95), series.value)

    def through(self, last: float) -> "Link":
        """The same without the values after the time `last`."""
        kept = self.series.t <= last
        observed = self.observed
        spread, trials = (v if not np.ndim(v) else np.asarray(v)[kept] for v in (observed.spread, observed.trials))  # type: ignore[arg-type]
        series = self.series.between(last=last)
        return replace(self, observed=replace(observed, series=series, spread=spread, trials=trials))

    def check_values(self, needs_exact: bool = True) -> None:
        series = self.series
        start = self.t0
        if not len(series):
            raise DataError("no data")
        if series.t[0] < start:
            raise DataError(
                f"{self.label!r} has data from {series.t[0]:g}, before the model's start at {start:g}. "
                "Start the model earlier with t0 (--t0), or leave those times out (--since)."
            )
        if self.fixed and series.doses is not None and (series.doses.t < start - SAME_TIME).any():
            raise DataError(
                f"{self.label!r} has a dose at {series.doses.t[0]:g}, before the model's start at {start:g}. "
                'Start the model earlier with t0 (--t0), or at each location\'s first record with t0="first".'
            )
        if self.observed.kind == "cumulative" and (fall := series.first_fall()) is not None:
            raise DataError(
                f"{self.label!r} is a running total, but it falls at {fall:g}. Correct it, or fit counts per period."
            )
        if self.has_increments and self.exact.any():
            self.scored.check_values(needs_exact)
            return
        for fault, where in self.likelihood.faults(series.value, self.given).items():
            if where.any():
                value = series.value[where][0]
                time = series.t[where][0]
                raise DataError(
                    f"{self.label!r}: {value:g} at {time:g} {fault}, as the {self.likelihood.name} likelihood needs."
                )
        if not self.likelihood.takes_limits and not self.exact.all():
            raise DataError(
                f"{self.label!r} has only a limit at {series.t[~self.exact][0]:g}, which the {self.likelihood.name} "
                "likelihood cannot use. Leave that value out."
            )
        if needs_exact and not self.exact.any():
            raise DataError(f"every value of {self.label!r} is only a limit (such as <200), which determines nothing.")
        self.ends(series.t)


def of_model(links: Sequence[Link], values: Values) -> dict[str, np.ndarray]:
    """A fit's values without those that describe the observations."""
    observing = {name for link in links for name in (link.scale_name, *link.parameters)}
    return {name: np.asarray(value) for name, value in values.items() if name not in observing}
