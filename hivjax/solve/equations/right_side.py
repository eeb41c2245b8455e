"""One member's equations at one instant, plainly or with their switches held."""

from functools import lru_cache
from typing import NamedTuple, cast

import jax
from jaxtyping import Bool, Float

from hivjax.model.coefficients.forms import OfTime
from hivjax.model.parts import Cohorts
from hivjax.model.spec import Spec
from hivjax.model.values import Names
from hivjax.numerics.arrays import Array, Values
from hivjax.solve.records import TOTAL
from hivjax.solve.switches import modes
from hivjax.solve.switches.modes import Findings, Held, Readings, Turn


class Instant(NamedTuple):
    t: Array
    ages: Values  # of the cohorts in each age-structured compartment
    state: Values  # for an age-structured compartment, the people in each cohort
    coefficients: Values  # those that were computed beforehand
    past: Values
    values: Values

    def arguments(self, spec: Spec) -> tuple[Array, Values, Names, Values]:
        """Time, state, parameters and past, as the model's functions take them."""
        aged = {name: Cohorts(age, self.state[name]) for name, age in self.ages.items()}
        state = {name: aged.get(name, self.state[name]) for name in spec.initial}
        return self.t, cast(Values, state), spec.values_at(self.t, {**self.values, **self.coefficients}), self.past


class RightSide(NamedTuple):
    change: dict[str, Array]  # of each compartment and running total
    inflow: dict[str, Array]  # at age zero
    conditions: list[Bool[Array, ""]]  # of each event
    signals: list[Array]  # what the delays remember. A switch in one is located now, so its return is expected
    lengths: list[Array]  # of the delays that vary

    @classmethod
    def at(cls, spec: Spec, totals: tuple[str, ...], instant: Instant) -> "RightSide":
        t, state, p, past = instant.arguments(spec)
        change, inflow = spec.balance(spec.rates(t, state, p, past), state)
        if totals:
            seen = spec.observe(t, state, p, past)
            change |= {name: seen[name.removeprefix(TOTAL)] for name in totals}
        conditions = [spec.condition(spec.pulses[name], t, state, p, past) for name in spec.events]
        plain = {name: state[name] for name in spec.shapes}
        signals = [spec.signal(delay, t, plain, p) for delay in spec.delays.values()]
        return cls(change, inflow, conditions, signals, spec.lengths(t, state, p))


def right_side(
    spec: Spec,
    totals: tuple[str, ...],
    instant: Instant,
    held: Held | None = None,
    turn: Turn | None = None,
    nearness: Float[Array, " switches"] | None = None,
) -> tuple[RightSide, Readings, Findings]:
    """`held`, `turn` and `nearness` are as in `modes.run`."""
    return _right_side(
        spec, totals, instant, bool(spec.events and findings(spec, totals).meetings), held, turn, nearness
    )


def _right_side(
    spec: Spec,
    totals: tuple[str, ...],
    instant: Instant,
    meets: bool,
    held: Held | None = None,
    turn: Turn | None = None,
    nearness: Array | None = None,
) -> tuple[RightSide, Readings, Findings]:
    def function(
        ages: Values, t: Array, state: Values, coefficients: Values, past: Values, values: Values
    ) -> RightSide:
        return RightSide.at(spec, totals, Instant(t, ages, state, coefficients, past, values))

    moving = (instant.t, instant.state, instant.coefficients, instant.past)
    drifting: tuple[object, ...] = ()
    if meets:  # a compartment that no flow reaches, such as a flag, changes only by pulses
        flowing = {end for route in spec.routes.values() for end in (route.source, route.target)}
        state = {name: name in flowing for name in instant.state}
        drifting = (True, state, dict.fromkeys(instant.coefficients, True), dict.fromkeys(instant.past, True))
    return modes.run(
        function, moving, (instant.values,), instant.ages, held, turn, drifting=drifting, nearness=nearness
    )


@lru_cache(maxsize=256)
def findings(spec: Spec, totals: tuple[str, ...]) -> Findings:
    """What the model's equations hold that the solver must look after.

    If there are meetings, no coefficient is computed beforehand, since all switches must then read one clock.
    """
    if spec.events and (found := _findings(spec, totals, meets=True)).meetings:
        return found
    return _findings(spec, totals, meets=False)


def _findings(spec: Spec, totals: tuple[str, ...], meets: bool) -> Findings:
    found: list[Findings] = []

    def inspect(t: Array, state: Values, values: Values, past: Values) -> None:
        declared = {
            name: value
            for name, value in spec.coefficients_at(t, values).items()
            if not meets and not isinstance(spec.coefficients[name].value, OfTime)
        }
        aged = {name: cast(Cohorts, state[name]) for name in spec.ages}
        ages = {name: cohorts.age for name, cohorts in aged.items()}
        people = {**state, **{name: cohorts.people for name, cohorts in aged.items()}}
        found.append(_right_side(spec, totals, Instant(t, ages, people, declared, past, values), meets)[2])

    jax.eval_shape(inspect, *spec.probe())
    return found[0]
