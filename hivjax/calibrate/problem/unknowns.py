"""The free parameters of a fit, with their starts, ranges and priors."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from hivjax.calibrate.observing.observations import Link
from hivjax.calibrate.problem.space import Space
from hivjax.data.times.dates import are_years
from hivjax.errors import InputError, require_known
from hivjax.model.coefficients.random_walk import RandomWalk
from hivjax.model.entries import labelled, located
from hivjax.model.model import Model, current_value, resolve
from hivjax.model.spec import Spec
from hivjax.model.strata import split
from hivjax.model.structure.signs import is_rate
from hivjax.model.structure.timing import timing_parameters
from hivjax.model.values import Parameter
from hivjax.numerics.arrays import as_numbers
from hivjax.numerics.distributions import Range, distribution

_NEAR_YEARS = 50  # a parameter that starts this near to the data's years is taken for a year too
_LEAST_ORDER = 0.01  # a box includes its ends, and there is no derivative of the order 0


@dataclass(frozen=True, eq=False)
class Unknowns:
    """The free parameters with their starts, ranges and priors, from which a search makes its boxes."""

    declared: dict[str, Parameter]
    forms: dict[str, tuple]
    timing: frozenset[str]  # the delays, periods and switch times whose range nobody chose
    walks: frozenset[str]
    years: dict[str, tuple[float, float]]
    of_time: frozenset[str]  # all delays, periods and switch times
    kept_positive: frozenset[str] = frozenset()  # the rates that nobody gave a lower bound

    @classmethod
    def of(
        cls,
        model: Model,
        links: Sequence[Link],
        span: tuple[float, float],
        free: Sequence[str] | None,
        start: Mapping[str, ArrayLike],
        bounds: Mapping[str, tuple[float, float]],
        priors: Mapping[str, tuple],
    ) -> "Unknowns":
        """`span` is from the model's start to the last of the data, in the model's time."""
        spec, batch = resolve(model)
        if batch.varying or batch.traced:
            raise InputError("A fit needs one concrete value for each parameter that is not free.")
        observing = {name: declared for link in links for name, declared in link.parameters.items()}
        declared = {}
        for name in _free_names(spec, free):
            if name not in observing:
                whole, position = located(spec, name)
                batch = current_value(spec, batch, whole)
                declared[name] = replace(spec.declaration(name), value=np.asarray(batch.values[whole][position]))
        declared |= observing
        if not declared:
            raise InputError(f"Say which parameters to estimate with `free` (--free): {', '.join(spec.parameters)}.")
        start = {entry: value for name in start for entry, value in _by_entry(spec, name, start[name])}
        bounds = {entry: bounds[name] for name in bounds for entry in labelled(spec, name)}
        priors = {entry: priors[name] for name in priors for entry in labelled(spec, name)}
        for label, given in (("start", start), ("bounds", bounds), ("priors", priors)):
            for name in given:
                require_known(f"free parameter (in `{label}`)", name, declared)
        of_observing = {name: prior for link in links for name, prior in link.priors.items()}
        of_the_model = {entry: prior for name, prior in spec.priors.items() for entry in labelled(spec, name)}
        believed = {**of_the_model, **of_observing, **priors}
        forms = {name: _form(name, believed[name]) for name in declared if name in believed}
        for name, parameter in declared.items():
            narrowed = _narrowed(name, parameter, bounds.get(name), forms.get(name))
            if name == spec.dynamics.fractional_order and narrowed.min <= 0:
                narrowed = replace(narrowed, min=_LEAST_ORDER)
            declared[name] = _started(name, narrowed, start.get(name))
        kept_positive = frozenset(name for name in declared if _stays_positive(spec, name, declared[name], forms))
        declared |= {name: replace(declared[name], min=0.0) for name in kept_positive}
        unbounded = [name for name in declared if name not in bounds and name not in forms]
        years = {name: _years(span) for name in unbounded if _is_year(declared[name], span)}
        of_time = _of_time(spec, declared)
        return cls(declared, forms, of_time - set(bounds), frozenset(walks_of(spec)), years, of_time, kept_positive)

    @classmethod
    def in_box(cls, spec: Spec, space: Space, forms: dict[str, tuple]) -> "Unknowns":
        """For a saved fit, of which only the box is known."""
        low, high = np.where(space.open_ends, [[-np.inf], [np.inf]], [space.low, space.high])
        timing = _of_time(spec, space.names)
        declared = {}
        for name, start in space.named(space.start).items():
            least, most = (space.low, space.high) if name in timing else (low, high)
            declared[name] = Parameter(start, least[space.spans[name]].min(), most[space.spans[name]].max())
        return cls(declared, forms, frozenset(), frozenset(walks_of(spec)), {}, timing)

    def space(self) -> Space:
        return Space.of(self.declared, timing=self.timing, walks=self.walks, years=self.years)

    def wide_space(self) -> Space:
        """For a second search. A parameter that was taken for a year may have been a size, so it is set free too."""
        switch_years = {name: window for name, window in self.years.items() if name in self.timing}
        return Space.of(self.declared, timing=self.timing, walks=self.walks, years=switch_years, wide=True)

    def around(self, values: Mapping[str, np.ndarray]) -> "Unknowns":
        """The same with other starts."""
        moved = {n: replace(self.declared[n], value=value) for n, value in values.items() if n not in self.timing}
        years = {name: window for name, window in self.years.items() if name not in moved}
        return replace(self, declared=self.declared | moved, years=years)


def _of_time(spec: Spec, names: Iterable[str]) -> frozenset[str]:
    timing = timing_parameters(spec)
    return frozenset(name for name in names if name in timing or split(name)[0] in timing)


def walks_of(spec: Spec) -> dict[str, tuple[str, RandomWalk]]:
    """The random walks, by the name of their values."""
    forms = {name: declared.value for name, declared in spec.coefficients.items()}
    return {f"{name}.values": (name, form) for name, form in forms.items() if isinstance(form, RandomWalk)}


def _free_names(spec: Spec, free: Sequence[str] | None) -> list[str]:
    """A random walk is free by default, and its name stands for its values."""
    walks = walks_of(spec)
    names = [*spec.free, *walks] if free is None else [free] if isinstance(free, str) else free
    entries = [entry for name in names for entry in labelled(spec, name)]
    return list(dict.fromkeys(f"{name}.values" if f"{name}.values" in walks else name for name in entries))


def _by_entry(spec: Spec, name: str, value: ArrayLike) -> Iterable[tuple[str, ArrayLike]]:
    entries = labelled(spec, name)
    if len(entries) == 1:
        return [(entries[0], value)]
    return zip(entries, spec.all_strata.filled(name, as_numbers(f"The start of {name!r}", value)).flatten())


def _form(name: str, prior: Range) -> tuple:
    if not isinstance(prior, tuple | list):
        raise InputError(f"Write the prior of {name!r} as a tuple, such as ('normal', mean, sd).")
    distribution(name, prior)
    if isinstance(prior[0], str):
        return (prior[0].lower().replace("-", ""), *map(float, prior[1:]))
    return ("uniform", *map(float, prior))


def _narrowed(name: str, declared: Parameter, bounds: tuple[float, float] | None, prior: tuple | None) -> Parameter:
    """The range that the declaration, the bounds and the prior all allow."""
    least = declared.min
    most = declared.max
    if bounds is not None:
        if not _is_pair(bounds) or not least <= bounds[0] < bounds[1] <= most:
            raise InputError(f"The bounds of {name!r} must be (low, high) within its range [{least:g}, {most:g}].")
        least, most = map(float, bounds)
    if prior is not None:
        lowest, highest = distribution(name, prior).support()
        if lowest >= most or highest <= least:
            raise InputError(
                f"The prior of {name!r} allows only [{lowest:g}, {highest:g}], outside its range [{least:g}, {most:g}]."
            )
        least = max(least, lowest)
        most = min(most, highest)
    return replace(declared, min=least, max=most)


def _is_pair(value: object) -> bool:
    return (
        isinstance(value, tuple | list | np.ndarray)
        and len(value) == 2
        and all(isinstance(end, int | float | np.number) for end in value)
    )


def _started(name: str, declared: Parameter, start: ArrayLike | None) -> Parameter:
    """With the given start; or with the model's value, unless that is outside a narrowed range."""
    value = as_numbers(f"The start of {name!r}", declared.value if start is None else start)
    if value.shape != np.shape(declared.value):
        raise InputError(f"The start of {name!r} must have shape {np.shape(declared.value)}.")
    middle = (declared.min + declared.max) / 2
    if start is None:
        outside = (value < declared.min) | (value > declared.max)
        value = np.where(outside, middle if np.isfinite(middle) else np.clip(value, declared.min, declared.max), value)
    return replace(declared, value=value)


def _stays_positive(spec: Spec, name: str, declared: Parameter, forms: Mapping[str, tuple]) -> bool:
    """A rate that starts positive does, unless its range, its prior or a `signed` model says otherwise."""
    is_open = declared.min == -np.inf and bool(np.all(declared.value > 0)) and not spec.signed
    if not is_open or (name in forms and distribution(name, forms[name]).median() <= 0):
        return False
    whole = split(name)[0]
    coefficient, _, number = whole.rpartition(".")
    if coefficient in spec.coefficients:  # its other numbers say how it changes, as an amplitude does
        return number in spec.coefficients[coefficient].value.levels and is_rate(spec, coefficient)
    return whole in spec.parameters and is_rate(spec, whole)


def _is_year(declared: Parameter, span: tuple[float, float]) -> bool:
    """Whether it looks like a calendar time whose range says little about where it lies."""
    first, last = span
    starts_near = np.all((declared.value >= first - _NEAR_YEARS) & (declared.value <= last + _NEAR_YEARS))
    return bool(are_years(span) and starts_near and declared.max - declared.min > last - first + 2 * _NEAR_YEARS)


def _years(span: tuple[float, float]) -> tuple[float, float]:
    """A gradual change can be centred somewhat outside the data and still show in them."""
    margin = max((span[1] - span[0]) / 3, 1.0)
    return span[0] - margin, span[1] + margin
