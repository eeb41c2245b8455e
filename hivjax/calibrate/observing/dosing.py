"""A patient's doses as part of a model: each bolus is a pulse, and infusions are a flow.

Their times and amounts are parameters, so patients with different doses share one compiled model and one batch.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from itertools import compress
from typing import ClassVar, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np

from hivjax.calibrate.observing.observations import Link
from hivjax.errors import InputError, require_known
from hivjax.model.coefficients.forms import Coefficient
from hivjax.model.flows import Flow
from hivjax.model.model import Model, assemble
from hivjax.model.parameters import Default, flatten
from hivjax.model.parts import Pulse
from hivjax.model.spec import Spec
from hivjax.model.tracing.validation import validate
from hivjax.model.values import Names, Value, call_with
from hivjax.numerics.arrays import Array, Values

_NEVER = -1e30  # the time of a dose that only fills a place: it is before any start
_MOMENT = 1e-8  # of the time scale. The solver keeps events this far apart in order, and no value can tell the delay
_MOST_DOSES = 2000  # for one patient and compartment. Each is compiled in, and this many take about a minute

Targets: TypeAlias = str | Mapping[str, str] | bool | None  # the `doses` of a fit


class Route(NamedTuple):
    """A compartment that takes doses, and the most of each kind that any patient has."""

    compartment: str
    boluses: int
    infusions: int


class Dosing(NamedTuple):
    plain: Spec  # the model without them
    routes: tuple[Route, ...]


class _Dose(NamedTuple):
    compartment: str
    t: float  # in the model's time
    end: float
    amount: float


class _Boluses(Pulse):
    opens_any_run: ClassVar[bool] = True


@dataclass(frozen=True, eq=False)
class _Infusions(Coefficient):
    """The summed rate of those that are running."""

    starts: np.ndarray
    ends: np.ndarray
    rates: np.ndarray

    def form(self) -> object:
        return _Infusions, len(self.rates)

    def evaluate(self, t: Array, own: Values, p: Names) -> Array:
        return jnp.sum(jnp.where((t >= own["starts"]) & (t < own["ends"]), own["rates"], 0))

    def breaks(self, name: str) -> tuple[Value, ...]:
        return _entries(f"{name}.starts", len(self.rates)) + _entries(f"{name}.ends", len(self.rates))


def _entry(name: str, index: int, p: Names) -> Array:
    return p[name][index]


@lru_cache(maxsize=256)
def _entries(name: str, count: int) -> tuple[Value, ...]:
    return tuple(partial(_entry, name, index) for index in range(count))


def _after_bolus(compartment: str, t: Array, y: Names, p: Names) -> dict[str, Array]:
    which = jnp.argmin(jnp.abs(p[f"{compartment}.bolus_times"] - t))
    return {compartment: y[compartment] + jnp.asarray(p[f"{compartment}.bolus_amounts"])[which]}


def _with_infusions(dosing: Dosing, t: Array, y: Names, p: Names, past: Names) -> dict[str, Flow]:
    infused = [route.compartment for route in dosing.routes if route.infusions]
    added = {f"{name}.infusion": Flow(None, name, p[f"{name}.infusions"]) for name in infused}
    return {**call_with(dosing.plain.flows, t, y, p, past), **added}


@lru_cache(maxsize=64)
def _dosed_spec(dosing: Dosing) -> Spec:
    plain = dosing.plain
    declared: dict[str, Default] = {}
    pulses = dict(plain.pulses)
    for name, boluses, infusions in dosing.routes:
        if boluses:
            declared |= {f"{name}.bolus_times": np.full(boluses, _NEVER), f"{name}.bolus_amounts": np.zeros(boluses)}
            times = _entries(f"{name}.bolus_times", boluses)
            pulses[f"{name}.boluses"] = _Boluses(partial(_after_bolus, name), at=times)
        if infusions:
            never = np.full(infusions, _NEVER)
            declared[f"{name}.infusions"] = _Infusions(never, never, np.zeros(infusions))
    added = flatten(declared, plain.strata)
    spec = replace(
        plain,
        flows=partial(_with_infusions, dosing),
        parameters={**plain.parameters, **added.numbers},
        coefficients={**plain.coefficients, **added.coefficients},
        pulses=pulses,
        origin=None,
    )
    validate(spec)
    return spec


def dosed(model: Model, routes: Sequence[Route]) -> tuple[Model, Dosing]:
    """The model with room for doses, of which it has none yet."""
    dosing = Dosing(model._spec, tuple(routes))
    spec = _dosed_spec(dosing)
    return assemble(spec, {**spec.defaults, **model._values}), dosing


def with_doses(
    model: Model, data_sets: Sequence[Sequence[Link]], targets: Targets
) -> tuple[Model, Dosing | None, list[list[Link]]]:
    """The model that takes the data's doses, and the links with each location's own among its fixed values."""
    if not (targets is None or targets is False or isinstance(targets, str | Mapping)):
        raise InputError(f"`doses` is a compartment's name, a dict of them by label, or False; not {targets!r}.")
    doses = [link.series.doses for links in data_sets for link in links if link.series.doses is not None]
    labels = sorted({label for own in doses for label in own.into})
    by_label = {} if targets is False or not labels else _compartments(model._spec, labels, targets)
    given = [_doses_of(links, by_label) if by_label else [] for links in data_sets]
    compartments = sorted({dose.compartment for doses in given for dose in doses})
    if not compartments:
        if targets not in (None, False):
            raise InputError("`doses` (--doses) is given, but no series has any doses.")
        return model, None, [list(links) for links in data_sets]
    if model._spec.dynamics.discrete:
        raise InputError(f"{model.name!r} is a map, which takes no doses from data. Declare them as its pulses.")
    if model._spec.is_fractional:
        raise InputError(
            f"{model.name!r} has a `fractional_order`, so it takes no doses from data: it allows no pulse, and an "
            "infusion would not add its amount. Give doses=False to fit without them."
        )
    by_compartment = {name: [_split(doses, name) for doses in given] for name in compartments}
    routes = [
        Route(name, max(len(boluses) for boluses, _ in each), max(len(infusions) for _, infusions in each))
        for name, each in by_compartment.items()
    ]
    if (most := max(route.boluses + route.infusions for route in routes)) > _MOST_DOSES:
        raise InputError(f"A patient has {most} doses, and a fit takes {_MOST_DOSES}. Give them as a steady infusion.")
    linked = []
    for index, links in enumerate(data_sets):
        values: dict[str, np.ndarray] = {}
        for route in routes:
            values |= _as_values(route, *by_compartment[route.compartment][index])
        linked.append([replace(link, fixed={**link.fixed, **values}) for link in links])
    return *dosed(model, routes), linked


def _doses_of(links: Sequence[Link], compartments: Mapping[str, str]) -> list[_Dose]:
    """Several series from one table each carry its doses, which count once."""
    found = {}
    after_values = set()
    before_values = set()
    for link in links:
        if (doses := link.series.doses) is not None and len(doses):
            starts, ends = link.clock.model_times([doses.t, doses.t + doses.duration]).tolist()
            own = list(map(_Dose, [compartments[label] for label in doses.into], starts, ends, doses.amount.tolist()))
            found[link.label] = tuple(sorted(own))
            meets_value = np.isin(doses.t, link.series.t)
            after_values |= set(compress(own, meets_value & doses.after_values))
            before_values |= set(compress(own, meets_value & ~doses.after_values))
    where = f" of {links[0].series.location}" if links[0].series.location else ""
    if len(set(found.values())) > 1:
        raise InputError(f"The series {' and '.join(found)}{where} have different doses. Give all of them to one.")
    if both := after_values & before_values:
        raise InputError(f"The dose{where} at {min(both).t:g} has values both before and after it. Move one a little.")
    moment = _MOMENT * _time_scale(links)
    doses_given = next(iter(found.values()), ())
    return [d._replace(t=d.t + moment, end=d.end + moment) if d in after_values else d for d in doses_given]


def _time_scale(links: Sequence[Link]) -> float:
    times = [link.clock.model_times([link.t0, *link.series.t]) for link in links]
    return float(np.abs(np.concatenate(times)).max()) or 1.0


def _compartments(spec: Spec, labels: Sequence[str], targets: Targets) -> dict[str, str]:
    """The one that takes the doses of each label. A label that is a compartment's name needs no declaring."""
    declared = {}
    if isinstance(targets, Mapping):
        declared = {str(label): name for label, name in targets.items()}
    elif isinstance(targets, str) and len(labels) == 1:
        declared = {labels[0]: targets}
    missing = [label for label in labels if label not in declared and label not in spec.initial]
    if missing or (isinstance(targets, str) and len(labels) > 1):
        label = (missing or labels)[0]
        into = f" into {' and '.join(map(repr, labels))}" if any(labels) else ""
        example = f'doses={{"{label}": "NAME"}} (--doses {label}=NAME)' if into else 'doses="NAME" (--doses NAME)'
        raise InputError(
            f"The data come with doses{into}. Say which compartment takes them with {example}, or leave them out with "
            "doses=False (--doses none)."
        )
    if unused := [label for label in declared if label not in labels]:
        raise InputError(f"`doses` names the label {unused[0]!r}, and the data's are {', '.join(map(repr, labels))}.")
    found = {label: declared.get(label, label) for label in labels}
    for name in found.values():
        require_known("compartment (in `doses`)", name, spec.initial)
        if spec.shapes.get(name) != ():
            raise InputError(f"{name!r} has groups or ages, so it cannot take doses. Give them to a plain compartment.")
    return found


def _split(doses: Sequence[_Dose], compartment: str) -> tuple[dict[float, float], list[_Dose]]:
    """The amount of bolus at each time, and the infusions."""
    boluses: dict[float, float] = {}
    own = [dose for dose in doses if dose.compartment == compartment]
    for dose in own:
        if dose.end == dose.t:
            boluses[dose.t] = boluses.get(dose.t, 0.0) + dose.amount
    return boluses, [dose for dose in own if dose.end > dose.t]


def _as_values(route: Route, boluses: Mapping[float, float], infusions: Sequence[_Dose]) -> dict[str, np.ndarray]:
    def padded(values: Sequence[float], count: int, filler: float) -> np.ndarray:
        return np.append(values, np.full(count - len(values), filler))

    values = {
        "bolus_times": padded(list(boluses), route.boluses, _NEVER),
        "bolus_amounts": padded(list(boluses.values()), route.boluses, 0),
        "infusions.starts": padded([dose.t for dose in infusions], route.infusions, _NEVER),
        "infusions.ends": padded([dose.end for dose in infusions], route.infusions, _NEVER),
        "infusions.rates": padded([dose.amount / (dose.end - dose.t) for dose in infusions], route.infusions, 0),
    }
    return {f"{route.compartment}.{name}": numbers for name, numbers in values.items() if len(numbers)}
