"""Programmes: spending buys coverage, with diminishing returns."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias, TypeVar, cast

import jax.numpy as jnp
import numpy as np

from hivjax.errors import ModelError, require_known
from hivjax.model.economics.quantities import Quantity, checked_quantity, checked_strata, quantity_at
from hivjax.model.parameters import Default
from hivjax.model.parts import Output
from hivjax.model.values import Names, Parameter, call_with
from hivjax.numerics.arrays import Array

# Added to a divisor, so that coverage is defined where no one is eligible. It is lost in the rounding of any other.
NO_ONE = 1e-30
_LEAST_UNIT_COST = 1e-30

Function = TypeVar("Function", bound=Callable[..., object])


@dataclass(frozen=True, eq=False, kw_only=True)
class Programme:
    """A programme whose spending buys coverage of the people who are eligible for it.

        coverage = saturation * tanh(spend / (unit_cost * saturation * eligible))

    Each of the first people costs `unit_cost`, and the rest ever more. A model with `programmes={"prep": ...}` has the
    parameters `prep.spend`, `prep.unit_cost` and `prep.saturation`, and the output `prep.coverage`. Its functions read
    that as `p.prep.coverage` or `p["prep.coverage"]`.

    Args:
        spend: money a year, whatever the model's unit of time.
        unit_cost: that of covering one person for a year.
        saturation: the most coverage that any spending buys. Each of these three may be a coefficient or a `Parameter`.
        eligible: the number of people: a compartment's or a parameter's name, or a function of `(t, y, p)`. An array
            is summed.
        strata: the axes of that array, so that results can share the spending out among them.

    >>> prep = hj.Programme(spend=2e6, unit_cost=90, saturation=0.5, eligible=lambda t, y, p: 0.1 * y.S)
    >>> def flows(t, y, p):
    ...     return {"infection": hj.Flow("S", "I", 0.01 * (1 - 0.09 * p.prep.coverage) * y.S)}
    >>> model = hj.Model(flows, initial={"S": 1e6, "I": 0}, programmes={"prep": prep})
    >>> hj.simulate(model, times=[0])["prep.coverage"].round(3)
    array([0.209])
    """

    spend: Default | Parameter[Default]
    unit_cost: Default | Parameter[Default]
    eligible: Quantity
    saturation: Default | Parameter[Default] = 1.0
    strata: Sequence[str] = ()

    def __post_init__(self) -> None:
        object.__setattr__(self, "eligible", checked_quantity("A programme's `eligible`", self.eligible))
        object.__setattr__(self, "strata", checked_strata(self.strata))


Programmes: TypeAlias = Mapping[str, Programme]

_NUMBERS = {
    "spend": Parameter(0.0, 0.0, doc="spending a year on {}"),
    "unit_cost": Parameter(0.0, _LEAST_UNIT_COST, doc="cost of covering one person for a year by {}"),
    "saturation": Parameter(0.0, 0.0, 1.0, doc="most coverage of {}"),
}
NUMBERS = tuple(_NUMBERS)


def coverage(spend: Array, unit_cost: Array, saturation: Array, eligible: Array) -> Array:
    return saturation * jnp.tanh(spend / (unit_cost * saturation * eligible + NO_ONE))


def parameters_of(programmes: Programmes) -> dict[str, Parameter[Default]]:
    """A range of the user's own narrows the one that the number has by its meaning."""
    found = {}
    for name, programme in programmes.items():
        if not isinstance(programme, Programme):
            raise ModelError(f"The programme {name!r} must be a hj.Programme, not {repr(programme)[:40]}.")
        if not isinstance(name, str) or not name.isidentifier() or name.startswith("_"):
            raise ModelError(f"The name of programme {name!r} must start with a letter, and have no spaces or signs.")
        for number, usual in _NUMBERS.items():
            given = getattr(programme, number)
            own = given if isinstance(given, Parameter) else Parameter(given)
            if isinstance(own.value, list | tuple | np.ndarray) and np.ndim(own.value):
                raise ModelError(f"'{name}.{number}' must be one number. Declare a programme for each group.")
            found[f"{name}.{number}"] = replace(
                own, min=max(own.min, usual.min), max=min(own.max, usual.max), doc=own.doc or usual.doc.format(name)
            )
    return found


def outputs_of(programmes: Programmes) -> dict[str, Output]:
    def output(name: str) -> Output:
        return Output(lambda t, y, p, now: p[f"{name}.coverage"], unit="share", label=f"Coverage of {name}")

    return {f"{name}.coverage": output(name) for name in programmes}


def reading_coverage(function: Function, programmes: Programmes) -> Function:
    """A function of `(t, y, p)` and perhaps more, whose `p` now has each programme's coverage too."""
    return cast(Function, _ReadingCoverage(function, programmes)) if programmes else function


@dataclass(frozen=True, eq=False)
class _ReadingCoverage:
    function: Callable[..., object]
    programmes: Programmes

    def __call__(self, *arguments: Array | Names) -> object:
        t, y, p, *rest = cast(tuple[Array, Names, Names, Names], arguments)
        now = rest[0] if rest else Names("delay", {})
        return call_with(self.function, t, y, _WithCoverage(self.programmes, t, y, p, now), *rest)


class _WithCoverage(Names):
    """Coverage is computed when it is read, since a delay or a pulse cannot see all that `eligible` may need."""

    def __init__(self, programmes: Programmes, t: Array, y: Names, p: Names, now: Names) -> None:
        super().__init__(p._kind, p._values)
        self._programmes = programmes
        self._instant = (t, y, self, now)
        self._found: dict[str, Array | None] = {}  # None while it is being computed

    def __getitem__(self, name: str) -> Array:
        programme, _, part = name.partition(".")
        if name in self._values or programme not in self._programmes:
            return super().__getitem__(name)
        if not part:
            return cast(Array, _OfProgramme(self, programme))
        require_known(f"number of the programme {programme!r}", part, [*NUMBERS, "coverage"])
        if name not in self._found:
            self._found[name] = None
            eligible = jnp.sum(quantity_at(self._programmes[programme].eligible, *self._instant))
            spend, unit_cost, saturation = (self[f"{programme}.{number}"] for number in NUMBERS)
            self._found[name] = coverage(spend, unit_cost, saturation, eligible)
        if (found := self._found[name]) is None:
            raise ModelError(f"Those who are eligible for {programme!r} depend on its own coverage, which is a circle.")
        return found


class _OfProgramme:
    """`p.prep`, whose attributes are `p["prep.coverage"]` and so on."""

    def __init__(self, p: Names, programme: str) -> None:
        self._p = p
        self._programme = programme

    def __getattr__(self, part: str) -> Array:
        if part.startswith("_"):
            raise AttributeError(part)
        return self._p[f"{self._programme}.{part}"]
