"""From the arguments of a fit to a checked problem, and each location's data."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from hivjax.calibrate.likelihoods.base import Likelihood
from hivjax.calibrate.observing.dosing import Targets, with_doses
from hivjax.calibrate.observing.linking import linked
from hivjax.calibrate.observing.observations import Data, Link, of_model
from hivjax.calibrate.observing.timing import FIRST, first_time, on_one_clock
from hivjax.calibrate.observing.units import in_unit_of_data
from hivjax.calibrate.problem.problem import Problem, Solving
from hivjax.calibrate.problem.unknowns import Unknowns
from hivjax.data.series import Moment
from hivjax.errors import InputError, require_count, require_known
from hivjax.model.changes.change import Change
from hivjax.model.model import Model, Params, resolve, with_values
from hivjax.model.parameters import Default
from hivjax.model.spec import Spec
from hivjax.model.strata import split
from hivjax.model.values import Parameter
from hivjax.numerics.arrays import as_numbers

Starts: TypeAlias = Moment | str | Mapping[str, Moment] | None  # the `t0` of a fit
ByLocation: TypeAlias = Mapping[str, ArrayLike]
OwnParams: TypeAlias = Mapping[str, Default | Parameter[Default] | Change | Sequence[Change] | ByLocation]


class Posed(NamedTuple):
    problem: Problem
    data_sets: dict[str, list[Link]]  # by location


def posed(
    model: Model,
    data: Mapping[str, Data],
    free: Sequence[str] | None,
    start: Mapping[str, ArrayLike] | None,
    *,
    params: OwnParams | None,
    bounds: Mapping[str, tuple[float, float]] | None,
    likelihood: str | Likelihood,
    streaks: bool | float,
    priors: Mapping[str, tuple] | None,
    seed: int,
    t0: Starts,
    dt: float | None,
    method: str,
    doses: Targets,
) -> Posed:
    """The arguments are those of `fit_locations`."""
    given = params.items() if isinstance(params, Mapping) else ()
    by_location = {name: value for name, value in given if isinstance(value, Mapping)}
    common = {name: value for name, value in given if name not in by_location} if by_location else params
    model = with_values(model, cast(Params, common))
    spec = model._spec
    sets = {
        place: [in_unit_of_data(spec, link) for link in linked(spec, own, likelihood, streaks)]
        for place, own in data.items()
    }
    _require_one_form(list(sets.values()))
    sets = _observed_alike(_with_own_values(model, _timed(spec, sets, t0), by_location))
    model, dosing, dosed_sets = with_doses(model, list(sets.values()), doses)

    links = next(filter(_has_data, dosed_sets), dosed_sets[0])
    solving = Solving.of(spec, links[0].t0, dt, method, links[0].clock)
    ends = [link.clock.model_times(link.series.t[-1]) for own in dosed_sets for link in own if len(link.series)]
    span = (solving.start, float(max(ends, default=solving.start)))
    unknowns = Unknowns.of(model, links, span, free, start or {}, bounds or {}, priors or {})
    for name in unknowns.declared:
        if split(name)[0] in links[0].fixed:
            raise InputError(f"{name!r} is free, so `params` cannot give it a value for each location.")
    space = unknowns.space()
    begun = model.replace(of_model(links, space.named(space.start)))
    problem = Problem(begun, space, unknowns.forms, solving, require_count("seed", seed, 0, 2**63), unknowns, dosing)
    return Posed(problem, dict(zip(sets, dosed_sets)))


def _has_data(links: Sequence[Link]) -> bool:
    return any(len(link.series) for link in links)


def _by_place(label: str, given: Mapping[str, object], sets: Mapping[str, Sequence[Link]]) -> dict[str, object]:
    """A value for every location. One that has no data at all will be skipped, so any value will do for it."""
    for place in given:
        require_known(f"location (in {label})", place, sets)
    for place, links in sets.items():
        if place not in given and (_has_data(links) or not given):
            raise InputError(f"{label} has no value for the location {place!r}.")
    return {place: given.get(place, next(iter(given.values()))) for place in sets}


def _timed(spec: Spec, sets: Mapping[str, Sequence[Link]], t0: Starts) -> dict[str, list[Link]]:
    if isinstance(t0, Mapping):
        starts = _by_place("`t0`", t0, sets)
    elif isinstance(t0, str) and t0 == FIRST:
        starts = {place: first_time(spec, links) for place, links in sets.items()}
    else:
        return dict(zip(sets, on_one_clock(spec, list(sets.values()), cast(Moment | None, t0))))
    return {place: on_one_clock(spec, [links], cast(Moment, starts[place]))[0] for place, links in sets.items()}


def _with_own_values(
    model: Model, sets: dict[str, list[Link]], by_location: Mapping[str, ByLocation]
) -> dict[str, list[Link]]:
    if not by_location:
        return sets
    columns = {
        name: as_numbers(f"Parameter {name!r}", list(_by_place(f"params[{name!r}]", given, sets).values()))
        for name, given in by_location.items()
    }
    batch = resolve(model, columns)[1]
    wholes = [split(name)[0] for name in columns]
    if strays := [name for name in wholes if name not in batch.varying]:
        raise InputError(f"Give each location the whole of {strays[0]!r}, or name one entry of it.")
    return {
        place: [replace(link, fixed={name: np.asarray(batch.values[name][index]) for name in wholes}) for link in links]
        for index, (place, links) in enumerate(sets.items())
    }


def _require_one_form(data_sets: Sequence[Sequence[Link]]) -> None:
    def form(link: Link) -> tuple[object, ...]:
        kinds = link.observed.kind, link.has_increments
        return kinds, link.likelihood, link.estimates_spread, repr(link.observed.scale)

    labels = {tuple(link.label for link in links) for links in data_sets}
    if len(labels) > 1 or any(len({form(link) for link in links if len(link.series)}) > 1 for links in zip(*data_sets)):
        raise InputError(
            "Every location must observe the same outputs, with the same kind, scale and likelihood, and either all "
            "or none with a given spread. A series that a location lacks is hj.Series([], [])."
        )


def _observed_alike(sets: Mapping[str, Sequence[Link]]) -> dict[str, list[Link]]:
    """A series that a location lacks has no unit to set its scale by, so it takes the form of another location's."""
    forms = [next((link for link in links if len(link.series)), links[0]) for links in zip(*sets.values())]

    def like(form: Link, lacking: Link) -> Link:
        observed = form.through(-np.inf).observed
        observed.series.doses = lacking.series.doses
        observed.series.location = lacking.series.location
        return replace(lacking, observed=observed)

    return {
        place: [link if len(link.series) else like(form, link) for link, form in zip(links, forms)]
        for place, links in sets.items()
    }
