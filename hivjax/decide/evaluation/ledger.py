"""Costs, DALYs, infections and deaths as outputs of a model, whole and by stratum, with their discounting."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from hivjax.decide.counting import Integrand, infection_flows, summed
from hivjax.errors import InputError
from hivjax.model import indexing
from hivjax.model.batch import Batch
from hivjax.model.changes.declaring import Additions
from hivjax.model.changes.variants import variant
from hivjax.model.coefficients.forms import Coefficient, Number
from hivjax.model.economics.economics import Economics, Terms
from hivjax.model.economics.programmes import NO_ONE
from hivjax.model.economics.validation import axes_of, units_per_year
from hivjax.model.parts import Cohorts
from hivjax.model.spec import Spec
from hivjax.model.values import Names, Parameter, Value
from hivjax.numerics.arrays import Array, Values
from hivjax.solve.arguments import number

MEASURES = ("cost", "dalys", "infections", "deaths")
UNDISCOUNTED = ("infections", "deaths")
USUAL_DISCOUNT = 0.03  # a year
UNASSIGNED = "(none)"  # the label of what has no place in a stratum

# No model can use a name with a slash.
ENTRIES = "ledger/entries"
_WEIGHT = "ledger/weight"
_YEARLY_RATE = "ledger/rate"
_LEAST_RATE = 1e-30  # in place of zero, so that (1 - exp(-r x)) / r is x


@dataclass(frozen=True, eq=False)
class _Weight(Coefficient):
    """exp(-rate (t - since)), and 1 before then, where it would otherwise dwarf the totals that are wanted."""

    since: Number
    rate: Number  # in the model's time

    def evaluate(self, t: Array, own: Values, p: Names) -> Array:
        return jnp.exp(-own["rate"] * jnp.maximum(t - own["since"], 0))

    def breaks(self, name: str) -> tuple[Value, ...]:
        return (f"{name}.since",)


class Discounting(NamedTuple):
    """The weight (1 + d)^-t, with t in years from `since`."""

    discount: float
    since: float
    units_per_year: float

    @classmethod
    def of(cls, spec: Spec, discount: float, since: float) -> "Discounting":
        if not 0 <= (checked := number("discount", discount)) < 1:
            raise InputError(f"discount is a share a year, from 0 to below 1, such as 0.03; not {discount!r}.")
        return cls(checked, since, units_per_year(spec, "Discounting is") if checked else 1.0)

    @property
    def yearly_rate(self) -> float:
        return max(math.log1p(self.discount), _LEAST_RATE)

    def years(self, span: float) -> float:
        """The discounted length of a span of years from `since`."""
        return -math.expm1(-self.yearly_rate * span) / self.yearly_rate

    def added_to(self, spec: Spec, batch: Batch, outputs: Mapping[str, Integrand]) -> tuple[Spec, Batch]:
        """The model with these outputs, which may read the weight."""
        weight = _Weight(self.since, self.yearly_rate / self.units_per_year)
        added = Additions({_WEIGHT: Parameter(weight), _YEARLY_RATE: Parameter(self.yearly_rate)})
        extended, values = variant(spec, batch.values, added, outputs=outputs)
        return extended, Batch(values, batch.varying)


class _Part(NamedTuple):
    """A term of a measure, over the strata `axes`. Without any, it is summed."""

    array: Array
    axes: tuple[str, ...]


@dataclass(frozen=True)
class Ledger:
    """What a model counts. Equal ledgers give the very same functions, and so share compiled code."""

    spec: Spec
    infections: tuple[str, ...]

    @classmethod
    def of(cls, spec: Spec, batch: Batch) -> "Ledger":
        return _interned(cls(spec, tuple(infection_flows(spec, batch))))

    @property
    def deaths(self) -> tuple[str, ...]:
        return self.spec.hiv_deaths or ()

    @property
    def economics(self) -> Economics:
        return self.spec.economics or Economics()

    @cached_property
    def measures(self) -> tuple[str, ...]:
        """Those that the model declares anything for."""
        has_cost = bool(self.spec.programmes) or self.economics.cost is not None
        declared = (has_cost, self.economics.gives_dalys, bool(self.infections), bool(self.deaths))
        return tuple(measure for measure, is_declared in zip(MEASURES, declared) if is_declared)

    @cached_property
    def strata(self) -> dict[str, tuple[str, ...]]:
        """The labels of each stratum. They end with `UNASSIGNED` if something that is counted has no place in it."""
        axes: list[tuple[str, ...]] = []

        def record(t: Array, state: Values, values: Values, past: Values) -> None:
            p = self.spec.values_at(t, values)
            flow = Names("flow or delay", {**past, **self.spec.observe(t, state, p, past)})
            parts = (self._parts(measure, t, Names("compartment", state), p, flow) for measure in self.measures)
            axes.extend(part.axes for own in parts for part in own)

        jax.eval_shape(record, *self._probe())
        labels = {name: own for name, own in self.spec.strata.labels if any(part.count(name) == 1 for part in axes)}
        is_whole = {name: all(part.count(name) == 1 for part in axes) for name in labels}
        return {name: own if is_whole[name] else (*own, UNASSIGNED) for name, own in labels.items()}

    def _probe(self) -> tuple[Array, Values, Values, Values]:
        t, state, values, past = self.spec.probe()
        return t, state, {**values, _YEARLY_RATE: np.ones(())}, past

    @cached_property
    def entries(self) -> Integrand:
        """For each of `measures`, its total and then its share in each label of `strata`."""
        strata = self.strata

        def entries(t: Array, y: Names, p: Names, flow: Names) -> Array:
            found = []
            for measure in self.measures:
                parts = self._parts(measure, t, y, p, flow)
                shares = [_by_label(parts, stratum, labels) for stratum, labels in strata.items()]
                found.append(_weight(measure, p) * jnp.concatenate([_total(parts)[None], *shares]))
            return jnp.concatenate(found)

        return entries

    def read(self, entries: Float[np.ndarray, "*runs entries"]) -> dict[tuple[str, ...], dict[str, np.ndarray]]:
        """Every measure of the whole, under (), and of each (stratum, label). What the model lacks is zero."""
        groups = [(), *((stratum, label) for stratum, labels in self.strata.items() for label in labels)]
        table = entries.reshape(*entries.shape[:-1], len(self.measures), len(groups))
        nothing = {measure: np.zeros(entries.shape[:-1]) for measure in MEASURES}
        return {
            group: nothing | {measure: table[..., row, column] for row, measure in enumerate(self.measures)}
            for column, group in enumerate(groups)
        }

    @lru_cache(maxsize=64)  # noqa: B019 - ledgers are kept by `_interned` anyway
    def total(self, measure: str) -> Integrand:
        return lambda t, y, p, flow: _weight(measure, p) * _total(self._parts(measure, t, y, p, flow))

    @lru_cache(maxsize=64)  # noqa: B019
    def of_output(self, name: str) -> Integrand:
        integrand = summed(self.spec, name)
        return lambda t, y, p, flow: _weight(name, p) * integrand(t, y, p, flow)

    def _parts(self, measure: str, t: Array, y: Names, p: Names, flow: Names) -> list[_Part]:
        if measure == "infections":
            return [self._of_flow(name, flow, arriving=True) for name in self.infections]
        deaths = [self._of_flow(name, flow, arriving=False) for name in self.deaths]
        if measure == "deaths":
            return deaths
        terms = Terms.at(self.spec.programmes, self.economics, t, y, p, flow)
        return self._costs(terms, p) if measure == "cost" else self._disability(terms, y) + self._lost(terms, p, deaths)

    def _of_flow(self, name: str, flow: Names, arriving: bool) -> _Part:
        """By the strata of the compartment that it enters or leaves; if that has none, of its other end."""
        route = self.spec.routes[name]
        placement = route.placement
        ends = [(route.source, placement and placement.source), (route.target, placement and placement.target)]
        for end, indices in reversed(ends) if arriving else ends:
            if axes := self.spec.strata.axes_of.get(end or ""):
                return _Part(placement.at(indices, flow[name]) if placement and indices else flow[name], axes)
        return _Part(flow[name], ())

    def _costs(self, terms: Terms, p: Names) -> list[_Part]:
        """Coverage is the same for all who are eligible, so each group takes its share of the spending."""
        spec = self.spec
        per_year = units_per_year(spec, "Spending is")
        parts = []
        for name, eligible in terms.eligible.items():
            programme = spec.programmes[name]
            axes = axes_of(spec, programme.eligible, tuple(programme.strata))
            people = eligible + NO_ONE  # with no one eligible, the groups share alike
            share = people / jnp.sum(people) if axes else 1.0
            parts.append(_Part(p[f"{name}.spend"] / per_year * share, axes))
        if terms.cost is not None:
            parts.append(_Part(terms.cost, self._axes("cost")))
        return parts

    def _disability(self, terms: Terms, y: Names) -> list[_Part]:
        per_year = units_per_year(self.spec, "DALYs are")
        parts = []
        for name, weight in terms.disability.items():
            whole, position = self.spec.selected(name)
            people: Array | Cohorts = y[whole]
            people = people.total if isinstance(people, Cohorts) else people
            weights = jnp.zeros_like(people).at[position].set(weight) if position else weight
            parts.append(_Part(weights * people / per_year, self.spec.strata.axes_of.get(whole, ())))
        return parts

    def _lost(self, terms: Terms, p: Names, deaths: Sequence[_Part]) -> list[_Part]:
        if terms.years_lost is None:
            return []
        years = -jnp.expm1(-p[_YEARLY_RATE] * terms.years_lost) / p[_YEARLY_RATE]
        axes = self._axes("years_lost")
        return [_Part(own.array * indexing.aligned(years, axes, own.axes), own.axes) for own in deaths]

    def _axes(self, name: str) -> tuple[str, ...]:
        return axes_of(self.spec, getattr(self.economics, name), tuple(self.economics.strata.get(name, ())))


@lru_cache(maxsize=64)
def _interned(ledger: Ledger) -> Ledger:
    """The first ledger that was equal to this one, with all that it has worked out."""
    return ledger


def _weight(measure: str, p: Names) -> Array | float:
    return 1.0 if measure in UNDISCOUNTED else p[_WEIGHT]


def _total(parts: Sequence[_Part]) -> Array:
    return sum((jnp.sum(part.array) for part in parts), jnp.zeros(()))


def _by_label(parts: Sequence[_Part], stratum: str, labels: tuple[str, ...]) -> Float[Array, " labels"]:
    is_split = labels[-1] == UNASSIGNED
    shares = jnp.zeros(len(labels) - is_split)
    for part in parts:
        if part.axes.count(stratum) == 1:
            shares += jnp.sum(part.array, [axis for axis, own in enumerate(part.axes) if own != stratum])
    unassigned = _total([part for part in parts if part.axes.count(stratum) != 1])
    return jnp.concatenate([shares, unassigned[None]]) if is_split else shares
