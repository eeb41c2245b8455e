"""How a reported series relates to a model's output."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from hivjax.calibrate.likelihoods import LIKELIHOODS
from hivjax.data.series import Series
from hivjax.errors import DataError, InputError, require_known
from hivjax.model.spec import Spec
from hivjax.model.values import Parameter, as_numbers

KINDS = ("level", "count", "cumulative")
_ALIASES = {
    "log_normal": "lognormal",
    "negbin": "negative_binomial",
    "negativebinomial": "negative_binomial",
    "gaussian": "normal",
}
_WIDTH_95 = 2 * 1.959964


@dataclass(frozen=True)
class Observed:
    """A series, and what it is an observation of.

    Args:
        kind: "level" is the output at each time. "count" is its total over the `period` that starts at each time,
            by default the spacing of the times. "cumulative" is its total since the model's start.
        scale: multiplies the output, such as a population size or a reporting fraction. A `Parameter` is estimated.
        likelihood: "normal", "lognormal", "poisson", "negative_binomial" or "binomial"; by default the fit's.
        spread: the standard deviation (of the logarithm, for "lognormal") or the negative binomial's dispersion.
            "bounds" takes it from the series' 95% bounds. By default it is estimated.
        trials: for "binomial", the numbers tested. The values are then positives, and the scaled output a probability.

    >>> cases = hj.Observed(hj.Series([0, 1, 2], [12, 14, 33]), kind="count", scale=hj.Parameter(0.5, 0, 1))
    """

    series: Series
    kind: str = "level"
    scale: float | Parameter = 1.0
    likelihood: str | None = None
    spread: Any = None
    trials: Any = None
    period: float | None = None


@dataclass(frozen=True)
class Link:
    """A checked `Observed`, tied to an output."""

    label: str  # the output's name, with a number if several series observe it
    output: str
    observed: Observed

    @property
    def series(self) -> Series:
        return self.observed.series

    @property
    def likelihood(self) -> str:
        return str(self.observed.likelihood)

    @property
    def recorded(self) -> str:
        return self.output if self.observed.kind == "level" else f"cumulative_{self.output}"

    @property
    def scale_name(self) -> str:
        return f"{self.label}.scale"

    @property
    def scale(self) -> Any:
        """The fixed scale, or the first value of a free one."""
        return self.observed.scale.value if isinstance(self.observed.scale, Parameter) else self.observed.scale

    @property
    def estimates_spread(self) -> bool:
        return LIKELIHOODS[self.likelihood].has_spread and self.observed.spread is None

    def ends(self, t: np.ndarray) -> np.ndarray:
        """When the output is read, for values reported at the times `t`."""
        if self.observed.kind != "count":
            return t
        gaps = np.diff(self.series.t)
        if self.observed.period is not None:
            return t + self.observed.period
        if not gaps.size:
            raise DataError(f"The count {self.label!r} has one value, so give its `period`.")
        # Months and calendar years differ a little in length, so a period ends at the next time where that is near.
        usual = np.median(gaps[gaps < 1.2 * gaps.min()])
        return t + np.where(
            np.diff(t, append=np.inf) < 1.2 * usual, np.maximum(np.diff(t, append=np.inf), 0.8 * usual), usual
        )

    def spreads(self) -> np.ndarray:
        """For each value, the spread that was given or the number of trials; otherwise 1."""
        series, given = self.series, self.observed.trials if self.likelihood == "binomial" else self.observed.spread
        if isinstance(given, str):
            scale = np.log if self.likelihood == "lognormal" else np.asarray
            with np.errstate(divide="ignore", invalid="ignore"):
                lower, value, upper = scale(series.lower), scale(series.value), scale(series.upper)
                width = np.where(np.isfinite(lower), upper - lower, 2 * (upper - value))
            # A value known only as a limit has no width of its own: it gets that of the range below the limit.
            limit = np.log(10) if self.likelihood == "lognormal" else np.abs(series.value)
            given = np.where(~(width > 0) & (series.below | series.above), limit, width) / _WIDTH_95
            if not (given > 0).all():
                time = series.t[~(given > 0)][0]
                raise DataError(
                    f"{self.label!r} has no usable bounds at {time:g} to weight by. "
                    "Leave that time out, or do not use bounds."
                )
        numbers = as_numbers(f"The spread or trials of {self.label!r}", 1.0 if given is None else given)
        if numbers.shape not in ((), series.t.shape) or (numbers <= 0).any():
            raise InputError(
                f"The spread or trials of {self.label!r} must be one positive number, or one for each value."
            )
        return np.broadcast_to(numbers, series.t.shape)

    def check_values(self, start: float) -> None:
        series, form = self.series, LIKELIHOODS[self.likelihood]
        if not len(series):
            raise DataError("no data")
        if series.t[0] < start:
            raise DataError(
                f"{self.label!r} has data from {series.t[0]:g}, before the model's start at {start:g}. "
                "Start the model earlier with t0 (--t0), or leave those times out (--since)."
            )
        wrong = {
            "is not positive": (series.value <= 0) & (self.likelihood == "lognormal"),
            "is not a count": form.counts & ((series.value < 0) | (np.abs(series.value - series.value.round()) > 1e-9)),
            "is more than its trials": (self.likelihood == "binomial") & (series.value > self.spreads()),
        }
        for problem, where in wrong.items():
            if where.any():
                value, time = series.value[where][0], series.t[where][0]
                raise DataError(
                    f"{self.label!r}: {value:g} at {time:g} {problem}, as the {self.likelihood} likelihood needs."
                )
        if self.observed.kind == "cumulative" and (fall := series.first_fall()) is not None:
            raise DataError(
                f"{self.label!r} is a running total, but it falls at {fall:g}. Correct it, or fit counts per period."
            )
        if (series.below | series.above).all():
            raise DataError(f"every value of {self.label!r} is only a limit (such as <200), which determines nothing.")
        self.ends(series.t)


def likelihood_name(name: Any) -> str:
    key = str(name).lower().replace("-", "_").replace(" ", "_")
    require_known("likelihood", _ALIASES.get(key, key), LIKELIHOODS)
    return _ALIASES.get(key, key)


def linked(spec: Spec, data: Mapping[str, Any], likelihood: str) -> list[Link]:
    if not isinstance(data, Mapping) or not data:
        raise InputError("The data must be a dict from an output's name to a hj.Series or a hj.Observed.")
    links = []
    for output, given in data.items():
        require_known("output", output, spec.output_shapes)
        if spec.output_shapes[output]:
            raise InputError(f"{output!r} has groups. Declare an output for the group or sum that was observed.")
        several = given if isinstance(given, list | tuple) else [given]
        for number, one in enumerate(several, 1):
            observed = Observed(one) if isinstance(one, Series) else one
            if not isinstance(observed, Observed) or not isinstance(observed.series, Series):
                raise InputError(
                    f"The data for {output!r} must be a hj.Series or a hj.Observed, not {type(one).__name__}."
                )
            observed = replace(observed, likelihood=likelihood_name(observed.likelihood or likelihood))
            links.append(Link(output if len(several) == 1 else f"{output}[{number}]", output, observed))
            _check_form(spec, links[-1])
    return links


def _check_form(spec: Spec, link: Link) -> None:
    observed = link.observed
    require_known("kind of observation", observed.kind, KINDS)
    if link.recorded not in spec.output_shapes:
        raise InputError(
            f"{link.output!r} is not a flow or an output, so it has no count. Flows: {', '.join(spec.routes)}."
        )
    if (link.likelihood == "binomial") != (observed.trials is not None):
        raise InputError(f"{link.label!r}: the binomial likelihood needs `trials` (--trials), and no other takes them.")
    if isinstance(observed.spread, str) and (
        observed.spread != "bounds" or link.likelihood not in ("normal", "lognormal")
    ):
        raise InputError(f'{link.label!r}: `spread` is a number, or "bounds" with the normal or log-normal likelihood.')
    if observed.spread is not None and not LIKELIHOODS[link.likelihood].has_spread:
        raise InputError(f"{link.label!r}: the {link.likelihood} likelihood has no spread to give.")
    for name, number in {"scale": link.scale, "period": 1.0 if observed.period is None else observed.period}.items():
        if np.ndim(number) or not as_numbers(f"The {name} of {link.label!r}", number) > 0:
            raise InputError(f"The {name} of {link.label!r} must be one positive number.")
